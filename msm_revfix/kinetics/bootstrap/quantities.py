"""What error bars are put on. Each quantity is measured on a fit, or projected without one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from deeptime.markov import PCCAModel
from scipy.sparse.csgraph import breadth_first_order

from msm_revfix.core.chains.dtrajs import labels_to_indices
from msm_revfix.core.chains.passage import fluxes
from msm_revfix.core.linalg import spectra
from msm_revfix.core.linalg.laplacian import Laplacian
from msm_revfix.kinetics.bootstrap.events import (
    Bounds,
    boundary_events,
    equivalent_events,
    share_interval,
    wait_interval,
)
from msm_revfix.kinetics.bootstrap.projection import MODE_ACCURACY, SPARE_MODES, Projection
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.macrostates import passage_frames
from msm_revfix.kinetics.partition import Partition
from msm_revfix.kinetics.paths import TransitionPaths
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.estimation import assemble
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.pcca import SetTransitions

PLAIN, CORRECTED = 0, 1


class Quantity(ABC):
    has_error_bars = True
    is_time: Any = False  # which of the values are times of the corrected model

    @abstractmethod
    def of(self, fit: Fit) -> np.ndarray:
        """The value for the largest set of a fit, which may have lost states."""

    @abstractmethod
    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        """The value in each row of the projection, given that of its fit."""

    def needs_refits(self, fit: Fit) -> bool:
        """Whether it rests on too few events for a first-order resample, however many the slowest
        process has."""
        return False

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        """What the number of events alone leaves open. Resamples of one event all agree."""
        return value, value


def model_of(fit: Fit) -> ReversibleMSM:
    return assemble(fit, fit.sets.tally, fit.settings.count_mode)


def never_arrives(fit: Fit, source: np.ndarray, target: np.ndarray) -> bool:
    """Whether the counts visit the labels `source`, but hold no way from there to `target`."""
    tally = fit.sets.tally
    starts, ends = (
        np.flatnonzero(np.isin(tally.labels, labels) & (tally.visits > 0))
        for labels in (source, target)
    )
    if not len(starts):
        return False
    start = starts[tally.visits[starts].argmax()]
    return not np.isin(ends, breadth_first_order(tally.pairs, start, True, False)).any()


def _on_rows(fit: Fit, labels: np.ndarray, values: np.ndarray, missing: float) -> np.ndarray:
    """`values`, which has a row for each of `labels`, on the rows of the fit."""
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), missing, values.dtype)])
    return padded[labels_to_indices([fit.labels], labels)[0]]


@dataclass(frozen=True, eq=False)
class Statistic(Quantity):
    """The user's own function, which only a refit can resample."""

    function: Callable[[ReversibleMSM], Any]

    def of(self, fit: Fit) -> np.ndarray:
        return np.asarray(self.function(model_of(fit)), dtype=float)

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        raise ValueError("A statistic needs a model of each resample. Use method='refit'.")


@dataclass(frozen=True, eq=False)
class Populations(Quantity):
    """Of each of `labels`; 0 where a fit lacks it."""

    labels: np.ndarray

    def of(self, fit: Fit) -> np.ndarray:
        return np.append(fit.chain().pi, 0.0)[labels_to_indices([self.labels], fit.labels)[0]]

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        return projection.populations


@dataclass(frozen=True, eq=False)
class _OfSets(Quantity):
    labels: np.ndarray
    assignment: np.ndarray  # the set of each label, or -1
    n_sets: int

    def _members(self, fit: Fit) -> np.ndarray:
        """Whether each row of the fit lies in each set."""
        return _on_rows(fit, self.labels, self.assignment, -1)[:, None] == np.arange(self.n_sets)

    def _never_arrives(self, fit: Fit, source: int, target: int) -> bool:
        return never_arrives(fit, *(self.labels[self.assignment == k] for k in (source, target)))


class SetPopulations(_OfSets):
    def of(self, fit: Fit) -> np.ndarray:
        return fit.chain().pi @ self._members(fit)

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        return projection.populations @ self._members(projection.fit)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        return share_interval(value, np.minimum(*boundary_events(fit, self._members(fit))), tail)


class PassageTimes(_OfSets):
    """In frames, from each set to each other; NaN where one of the two is empty."""

    is_time = True

    def of(self, fit: Fit) -> np.ndarray:
        members, rows = self._members(fit), _on_rows(fit, self.labels, self.assignment, -1)
        times = passage_frames(fit.chain(), Partition([""] * self.n_sets, fit.labels, rows))
        lost = np.isin(np.arange(self.n_sets), self.assignment) & ~members.any(axis=0)
        times[np.ix_(members.any(axis=0), lost)] = np.inf  # this resample never gets there
        for source, target in np.argwhere(np.outer(lost, members.any(axis=0))).tolist():
            times[source, target] = np.inf if self._never_arrives(fit, source, target) else np.nan
        return times

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        members = self._members(projection.fit)
        factors = np.ones((len(projection.populations), *value.shape))
        for target in np.flatnonzero(np.isfinite(value).any(axis=0)):
            sources = np.flatnonzero(np.isfinite(value[:, target]))
            times = projected_passage(projection, members[:, sources], members[:, target])
            factors[:, sources, target] = times / times[0]
        return value * factors

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        return wait_interval(
            value, np.minimum.outer(*boundary_events(fit, self._members(fit))), tail
        )


@dataclass(frozen=True, eq=False)
class Transition(_OfSets):
    """From set 0 to set 1, in frames: the mean first-passage time, and the inverse of the rate."""

    has_error_bars: bool = True
    is_time = True

    @classmethod
    def between(cls, paths: TransitionPaths, has_error_bars: bool = True) -> "Transition":
        side = np.select(
            [np.isin(paths.labels, end) for end in (paths.source, paths.target)], [0, 1], -1
        )
        return cls(paths.labels, side, 2, has_error_bars)

    def of(self, fit: Fit) -> np.ndarray:
        chain, (source, target) = fit.chain(), map(np.flatnonzero, self._members(fit).T)
        if not len(source):
            return np.full(2, np.inf if self._never_arrives(fit, 0, 1) else np.nan)
        if fit.diagnostics["n_pieces"][0] > 1:
            return np.full(2, np.nan)
        if not len(target):  # this resample never gets there
            return np.full(2, np.inf)
        backward, forward = chain.committors(source, target)
        flux = (chain.pi * (chain.matrix @ forward))[source].sum() / chain.lagtime
        mean = np.average(chain.passage_frames(target)[source], weights=chain.pi[source])
        return np.array([mean, chain.pi @ backward / flux])

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        members = self._members(projection.fit)
        times = projected_passage(projection, members[:, :1], members[:, 1])
        return value * times / times[0]

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        left, entered = boundary_events(fit, self._members(fit))
        return wait_interval(value, np.minimum(left[0], entered[1]), tail)

    @staticmethod
    def with_intervals(paths: TransitionPaths, found: Estimate) -> TransitionPaths:
        """The paths with the relative error bars of what was measured for them."""
        scale = np.array([paths.mfpt, 1 / paths.rate]) / found.value
        low, high = found.low * scale, found.high * scale
        with np.errstate(divide="ignore"):
            slow, fast = float(1 / high[1]), float(1 / low[1])
        return replace(
            paths, mfpt_low=float(low[0]), mfpt_high=float(high[0]), rate_low=slow, rate_high=fast
        )


def of_sets(sets: Partition | None, ends: Partition | None = None) -> dict[str, Quantity]:
    """The passage times are between the `ends`, which are by default the whole sets."""
    if sets is None:
        return {}
    ends = sets if ends is None else ends
    return {
        "set_populations": SetPopulations(sets.labels, sets.assignment, len(sets)),
        "passage_times": PassageTimes(ends.labels, ends.assignment, len(ends)),
    }


def projected_passage(
    projection: Projection, sources: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Up to a factor for each column of `sources`: the time spent on the way, over the arrivals."""
    chain, pi = projection.chain, projection.chain.pi
    laplacian = Laplacian(fluxes(chain.matrix, pi), np.flatnonzero(target))
    solved = laplacian.estimate(pi[:, None] * np.c_[np.ones(len(pi)), sources], 1e-4)
    steps, visits = solved[:, 0], solved[:, 1:]  # the visits on the way from each source, over pi
    time, arrivals = projection.forms(visits, np.c_[np.ones(len(pi)), steps])
    populations = projection.plain_populations
    with np.errstate(divide="ignore", invalid="ignore"):
        times = time[:, :, 0] / np.maximum(arrivals[:, :, 1], 0)
        times *= (populations * steps) @ sources / (populations @ sources)
        return times * _slowing(projection, chain, visits, steps)


def _slowing(
    projection: Projection, chain: Chain, visits: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """What the delay makes of a passage time: it stretches each corrected process's share.

    The time is the population that is on its way, over the flux. A process resists the flux by the
    inverse of its gap, and of the variance of its eigenvector, which the populations change.
    """
    right, plain, corrected = projection.corrected_modes
    weighted = visits.T * chain.pi
    shares = (weighted @ right) * plain[0] * ((steps * chain.pi) @ right)
    shares /= weighted.sum(axis=1, keepdims=True)
    stretch = np.maximum(plain, 1e-16) / np.maximum(corrected, 1e-16)
    before, after = projection.plain_populations, projection.populations
    stretch *= (before @ right**2 - (before @ right) ** 2) / (
        after @ right**2 - (after @ right) ** 2
    )
    resistance = np.maximum(
        1 + (stretch - 1) @ shares.T, stretch.min(axis=1, keepdims=True, initial=1)
    )
    return resistance * ((after @ steps) / (before @ steps))[:, None]


@dataclass(frozen=True, eq=False)
class SetMoves(Quantity):
    """The probability to be in each PCCA+ set one lag after starting in each."""

    labels: np.ndarray
    sets: PCCAModel

    @property
    def observable(self) -> SetTransitions:
        return SetTransitions(self.labels, self.sets)

    def of(self, fit: Fit) -> np.ndarray:
        return self.observable(model_of(fit))

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        fit, chain, n_sets = projection.fit, projection.chain, len(value)
        starts = _on_rows(fit, self.labels, self.sets.metastable_distributions.T, 0)
        starts /= np.maximum(starts.sum(axis=0), 1e-300)
        ends = _on_rows(fit, self.labels, self.sets.memberships, 1 / n_sets)
        fading = ends - chain.matrix @ ends
        columns = np.c_[ends, fading, np.ones(len(ends))]
        mass, energy = projection.forms(starts / chain.pi[:, None], columns)
        right, plain, corrected = projection.corrected_modes
        weights = (starts.T @ right, (ends.T * chain.pi) @ right)
        with np.errstate(divide="ignore", invalid="ignore"):
            # How much of each membership is lost over a lag: by the model, and beyond that.
            expected = starts.T @ fading
            excess = (energy[:, :, :n_sets] - mass[:, :, n_sets:-1]) / mass[:, :, -1:]
            loss = expected + excess - excess[0]
            delayed = np.einsum("sk,ik,jk->sij", (corrected / plain - 1) * plain[0], *weights)
            loss += delayed * np.clip(np.nan_to_num(loss / expected), 0, 3)
        return np.clip(value - (loss - loss[0]), 0, 1)


@dataclass(frozen=True, eq=False)
class SlowestTimes(Quantity):
    """In frames: a row of plain timescales, and one with the delay, if any. NaN marks none.

    Attributes:
        oscillations: order the eigenvalues by size, as deeptime does, and not by sign.
    """

    n: int
    oscillations: bool = False

    def of(self, fit: Fit) -> np.ndarray:
        times, lagtime = np.full((2, self.n), np.nan), fit.settings.lagtime
        rows = [self._values(fit.plain.chain(), SPARE_MODES)[0][1:]]
        rows.append(self._values(fit.chain())[0][1:] if fit.settings.delay else rows[PLAIN])
        for row, values in zip(times, rows, strict=False):
            row[: len(values)] = self._times(values[: self.n], lagtime)
        return times

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        fit, (values, right) = projection.fit, self._values(projection.chain, SPARE_MODES)
        found = projection.gaps(right)
        gaps = [np.sort(1 - values[1:]) * _relative(found)]
        moved = projection.two_lag_gaps()[:, : found.shape[1]]
        gaps.append(gaps[PLAIN].copy())
        np.copyto(gaps[CORRECTED][:, : moved.shape[1]], moved, where=~np.isnan(moved))
        times = np.full((len(found), 2, self.n), np.nan)
        for row, some in enumerate(gaps):
            some = self._times(1 - np.maximum(some, 0), fit.settings.lagtime)
            some = -_in_order(-some)[:, : self.n]
            times[:, row, : some.shape[1]] = some
        return np.where(np.isfinite(value) & (value > 0), value * _relative(times), times)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        return wait_interval(value, equivalent_events(fit, value), tail)

    is_time = np.array([[False], [True]])

    def _values(self, chain: Chain, spare: int = 0) -> tuple[np.ndarray, np.ndarray]:
        return (chain.leading if self.oscillations else chain.slow)(
            1 + self.n + spare, MODE_ACCURACY
        )

    def _times(self, values: np.ndarray, lagtime: int) -> np.ndarray:
        return (spectra.timescales if self.oscillations else relaxation_times)(values, lagtime)


def _in_order(values: np.ndarray) -> np.ndarray:
    """Sorted along the last axis, with the processes that the first row lacks left in place."""
    result, known = values.copy(), ~np.isnan(np.atleast_2d(values)[0])
    result[..., known] = np.sort(values[..., known], axis=-1)
    return result


def _relative(rows: np.ndarray) -> np.ndarray:
    """Each row over the first, where that is positive and finite."""
    usable = np.isfinite(rows[0]) & (rows[0] > 0)
    return np.divide(rows, rows[0], np.ones(rows.shape), where=usable)
