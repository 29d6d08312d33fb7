"""The error bars of the three terms behind the constants of binding, which `rates.py` defines."""

from dataclasses import dataclass, replace

import numpy as np

from msm_revfix.binding.rates import binding_terms
from msm_revfix.core.chains.passage import committor
from msm_revfix.kinetics.bootstrap.events import (
    FEW_EVENTS,
    Bounds,
    passage_events,
    ratio_interval,
    wait_interval,
)
from msm_revfix.kinetics.bootstrap.projection import Projection
from msm_revfix.kinetics.bootstrap.quantities import Quantity, never_arrives, projected_passage
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.msm.fit import Fit

# The probability on each side of a 95% interval.
_TAIL = 0.025
# The effective number of events is not a whole one. From here on it counts as more than one.
_MORE_THAN_ONE = 1.5


@dataclass(frozen=True, eq=False)
class BindingTerms(Quantity):
    """The `binding_terms` as a quantity to resample, between states known by their labels."""

    unbound: np.ndarray
    core: np.ndarray
    bound: np.ndarray
    in_bulk: bool

    def _members(self, fit: Fit) -> list[np.ndarray]:
        return [np.isin(fit.labels, part) for part in (self.unbound, self.core, self.bound)]

    def of(self, fit: Fit) -> np.ndarray:
        unbound, core, bound = map(np.flatnonzero, self._members(fit))
        if not len(unbound) or not len(core):
            return self._of_unconnected(fit)
        if fit.diagnostics["n_pieces"][0] > 1:
            return np.full(3, np.nan)
        return binding_terms(fit.chain(), unbound, core, bound, self.in_bulk)

    def _of_unconnected(self, fit: Fit) -> np.ndarray:
        """The terms of a resample that lacks a way in or out. The way that it has is unmeasured."""
        never_binds = never_arrives(fit, self.unbound, self.core)
        never_leaves = never_arrives(fit, self.core, self.unbound)
        odds = np.nan
        if never_binds != never_leaves:
            odds = np.inf if never_leaves else 0
        return np.r_[np.where([never_binds, never_leaves], np.inf, np.nan), odds]

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        unbound, core, bound = self._members(projection.fit)
        populations = projection.populations
        wait = projected_passage(projection, unbound[:, None], core)[:, 0]
        stay = projected_passage(projection, core[:, None], unbound)[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.in_bulk:  # only the unbound share of the wait counts
                chain = projection.fit.chain()
                was_unbound = committor(
                    chain.matrix, chain.pi, *map(np.flatnonzero, (core, unbound))
                )
                wait = wait * (populations @ unbound) / (populations @ was_unbound)
            odds = (populations @ bound) / (populations @ unbound)
            odds = np.select([np.isinf(stay), np.isinf(wait)], [np.inf, 0], odds)
            terms = np.column_stack([wait, stay, odds])
            return value * terms / terms[0]

    def needs_refits(self, fit: Fit) -> bool:
        return bool(self.events(fit).min() < FEW_EVENTS)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        return _interval_of_events(value, self.events(fit), tail)

    def events(self, fit: Fit) -> np.ndarray:
        """The independent bindings and unbindings that would fix each rate as well."""
        return passage_events(fit, *map(np.flatnonzero, self._members(fit)[:2]))


def _interval_of_events(terms: np.ndarray, events: np.ndarray, tail: float) -> Bounds:
    """The interval of the terms, if so many bindings and unbindings had exponential waits."""
    waits = wait_interval(terms[:2], events, tail)
    odds = ratio_interval(terms[2], events[0], events[1], tail)
    return np.append(waits[0], odds[0]), np.append(waits[1], odds[1])


def with_finite_limits(terms: Estimate, events: np.ndarray) -> Estimate:
    """Close the intervals where a rate rests on a few events, but on more than one.

    A share `exp(-n)` of the resamples lacks all of `n` events, and so has no rate. Yet the events
    were seen: the limit is that for `n` exponential waits, or the furthest resample with a rate.
    """
    is_open = np.isinf(terms.high[:2])
    if not is_open.any():
        return terms
    samples = terms.samples
    with np.errstate(divide="ignore"):
        events = np.minimum(events, -np.log(np.isinf(samples[:, :2]).mean(axis=0)))
    usable = np.where(np.isfinite(samples) & (samples > 0), samples, terms.value)
    low, high = _interval_of_events(terms.value, events, _TAIL)
    high = np.maximum(high, usable.max(axis=0))
    waits = np.where(is_open & (events >= _MORE_THAN_ONE), high[:2], terms.high[:2])
    least_odds = 0 if np.isinf(waits[0]) else min(low[2], usable[:, 2].min())
    most_odds = np.inf if np.isinf(waits[1]) else high[2]
    return replace(
        terms, low=np.append(terms.low[:2], least_odds), high=np.append(waits, most_odds)
    )
