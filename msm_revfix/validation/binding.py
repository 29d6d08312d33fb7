"""Error bars on the constants of binding, and the events that they rest on."""

from dataclasses import dataclass, replace

import numpy as np

from msm_revfix.analysis.binding import (
    BindingKinetics,
    BindingSetup,
    BindingStates,
    binding_terms,
)
from msm_revfix.chains.passage import committor
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.fit import Fit
from msm_revfix.presentation.units import FrameTime
from msm_revfix.validation.counted_passages import passages_in
from msm_revfix.validation.events import (
    FEW_EVENTS,
    Bounds,
    passage_events,
    ratio_interval,
    wait_interval,
)
from msm_revfix.validation.projection import Projection
from msm_revfix.validation.quantities import Quantity, never_arrives, projected_passage
from msm_revfix.validation.resampling import Estimate, frames_behind

_TAIL, _MORE_THAN_ONE = 0.025, 1.5


@dataclass(frozen=True, eq=False)
class MeasuredBinding:
    """The constants, with what the verdict needs.

    Attributes:
        terms: the `binding_terms`, whose intervals exist even where a constant lacks its unit.
        events: the independent bindings and unbindings that would fix each rate as well.
    """

    kinetics: BindingKinetics
    terms: Estimate
    events: np.ndarray


@dataclass(frozen=True, eq=False)
class Binding(Quantity):
    """The `binding_terms`, between states that are known by their labels."""

    unbound: np.ndarray
    core: np.ndarray
    setup: BindingSetup
    kinetics: BindingKinetics

    @classmethod
    def between(cls, chain: Chain, states: BindingStates, setup: BindingSetup) -> "Binding":
        unbound, core = (chain.labels[end.rows] for end in (states.unbound, states.core))
        return cls(unbound, core, setup, setup.kinetics(chain, states))

    def _members(self, fit: Fit) -> list[np.ndarray]:
        return [
            np.isin(fit.labels, part) for part in (self.unbound, self.core, self.kinetics.bound)
        ]

    def of(self, fit: Fit) -> np.ndarray:
        unbound, core, bound = map(np.flatnonzero, self._members(fit))
        if not len(unbound) or not len(core):
            return self._unconnected(fit)
        if fit.diagnostics["n_pieces"][0] > 1:
            return np.full(3, np.nan)
        return binding_terms(fit.chain(), unbound, core, bound, self.setup.knows_bulk)

    def _unconnected(self, fit: Fit) -> np.ndarray:
        """Of a resample that lacks a way there or back. The way that it has goes unmeasured."""
        never_binds = never_arrives(fit, self.unbound, self.core)
        never_leaves = never_arrives(fit, self.core, self.unbound)
        odds = np.nan if never_binds == never_leaves else np.inf if never_leaves else 0
        return np.r_[np.where([never_binds, never_leaves], np.inf, np.nan), odds]

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        (unbound, core, bound), populations = self._members(projection.fit), projection.populations
        wait = projected_passage(projection, unbound[:, None], core)[:, 0]
        stay = projected_passage(projection, core[:, None], unbound)[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.setup.knows_bulk:
                chain, ends = projection.fit.chain(), map(np.flatnonzero, (core, unbound))
                waiting = populations @ committor(chain.matrix, chain.pi, *ends)
                wait = wait * (populations @ unbound) / waiting
            odds = (populations @ bound) / (populations @ unbound)
            odds = np.select([np.isinf(stay), np.isinf(wait)], [np.inf, 0], odds)
            terms = np.column_stack([wait, stay, odds])
            return value * terms / terms[0]

    def needs_refits(self, fit: Fit) -> bool:
        return bool(self._events(fit).min() < FEW_EVENTS)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        events = self._events(fit)
        waits, odds = (
            wait_interval(value[:2], events, tail),
            ratio_interval(value[2], events[0], events[1], tail),
        )
        return np.append(waits[0], odds[0]), np.append(waits[1], odds[1])

    def _events(self, fit: Fit) -> np.ndarray:
        return passage_events(fit, *map(np.flatnonzero, self._members(fit)[:2]))

    def measured(self, fit: Fit, terms: Estimate) -> MeasuredBinding:
        # The bulk and the pocket lie too far apart to be recrossed by a mislabelled frame.
        counted = passages_in(frames_behind(fit), self.unbound, self.core, 1, FrameTime())
        terms = _closed(terms, events := self._events(fit))
        found = self.setup.with_intervals(self.kinetics, terms.low, terms.high)
        found = replace(found, n_bindings=counted.n_forward, n_unbindings=counted.n_backward)
        return MeasuredBinding(found, terms, events)


def _closed(terms: Estimate, events: np.ndarray) -> Estimate:
    """With finite ends where a rate rests on a few events, but on more than one.

    A share `exp(-n)` of the resamples lacks all of `n` events, and so has no rate. Yet the events
    were seen: the limit is that for `n` exponential waits, or the furthest resample with a rate.
    """
    if not np.isinf(terms.high[:2]).any():
        return terms
    with np.errstate(divide="ignore"):
        events = np.minimum(events, -np.log(np.isinf(terms.samples[:, :2]).mean(axis=0)))
    usable = np.where(np.isfinite(terms.samples) & (terms.samples > 0), terms.samples, terms.value)
    odds = ratio_interval(terms.value[2], events[0], events[1], _TAIL)
    waits = np.maximum(wait_interval(terms.value[:2], events, _TAIL)[1], usable[:, :2].max(axis=0))
    waits = np.where(np.isinf(terms.high[:2]) & (events >= _MORE_THAN_ONE), waits, terms.high[:2])
    least = 0 if np.isinf(waits[0]) else min(odds[0], usable[:, 2].min())
    most = np.inf if np.isinf(waits[1]) else max(odds[1], usable[:, 2].max())
    return replace(terms, low=np.append(terms.low[:2], least), high=np.append(waits, most))
