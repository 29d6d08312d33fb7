"""The quantities that get error bars: populations, passage times, timescales and a user's own.

Each can be measured on a fit, as the refits of resamples need, and projected without one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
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
from msm_revfix.kinetics.partition import Partition, macrostates_of
from msm_revfix.kinetics.paths import TransitionPaths, mean_passage_frames
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.estimation import assemble
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.model import ReversibleMSM

# The two rows of `SlowestTimes`: without the delay correction, and with it.
PLAIN = 0
CORRECTED = 1
# The accuracy of the Laplacian solve behind a projected passage time. That time is stationary in
# the solution, so a rough one is enough.
_PASSAGE_ACCURACY = 1e-4


class Quantity(ABC):
    """An array of fixed shape that is computed from a model.

    Attributes:
        has_error_bars: if False, it is only measured on all the data.
        is_time: whether its values are times of the corrected model; or a mask of those that are.
    """

    has_error_bars = True
    is_time: Any = False

    @abstractmethod
    def of(self, fit: Fit) -> np.ndarray:
        """The value for the largest connected set of a fit, which may have lost states."""

    @abstractmethod
    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        """The value in each row of the projection, given the `value` of its fit."""

    def needs_refits(self, fit: Fit) -> bool:
        """Whether projection cannot serve it, however often the slowest process was seen."""
        return False

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        """The interval that the number of events alone implies, with this probability in a tail.

        The bootstrap's interval is stretched to hold it, as resamples of a single event all agree.
        """
        return value, value


def model_of(fit: Fit) -> ReversibleMSM:
    """The deeptime model of a fit."""
    return assemble(fit, fit.sets.tally, fit.settings.count_mode)


def never_arrives(fit: Fit, source: np.ndarray, target: np.ndarray) -> bool:
    """Whether the counts visit the labels `source`, but hold no way from there to `target`."""
    tally = fit.sets.tally
    source_visits = np.where(np.isin(tally.labels, source), tally.visits, 0)
    if not source_visits.any():
        return False
    reached = breadth_first_order(tally.pairs, source_visits.argmax(), return_predecessors=False)
    # A resample can hold a pair without the block in which it ends, and so without that visit.
    return not tally.visits[reached][np.isin(tally.labels[reached], target)].any()


@dataclass(frozen=True, eq=False)
class Statistic(Quantity):
    """The user's own function of a model, which only refits can resample."""

    function: Callable[[ReversibleMSM], Any]

    def of(self, fit: Fit) -> np.ndarray:
        return np.asarray(self.function(model_of(fit)), dtype=float)

    def needs_refits(self, fit: Fit) -> bool:
        return True

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        raise ValueError(
            "A statistic needs a model of each resample, and method='projected' makes none. Use "
            "method='auto'; or for passage times, sets."
        )


@dataclass(frozen=True, eq=False)
class Populations(Quantity):
    """The population of each of `labels`. It is 0 where a fit lacks that state."""

    labels: np.ndarray

    def of(self, fit: Fit) -> np.ndarray:
        return np.append(fit.chain().pi, 0.0)[labels_to_indices([self.labels], fit.labels)[0]]

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        return projection.populations


@dataclass(frozen=True, eq=False)
class _OfMacrostates(Quantity):
    """A quantity of macrostates. They are given by label, so that every resample has the same."""

    sets: Partition

    def _members(self, fit: Fit) -> np.ndarray:
        """Whether each row of the fit lies in each macrostate."""
        return macrostates_of(self.sets, fit.labels)[:, None] == np.arange(len(self.sets))

    def _time_from_lost(self, fit: Fit, source: int, target: int) -> float:
        """The passage time from a macrostate that lies outside the fit's connected set.

        It is infinite if the resample has no way from there to the target, and else unknown.
        """
        return np.inf if never_arrives(fit, self.sets[source], self.sets[target]) else np.nan


class MacrostatePopulations(_OfMacrostates):
    """The population of each macrostate."""

    def of(self, fit: Fit) -> np.ndarray:
        return fit.chain().pi @ self._members(fit)

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        return projection.populations @ self._members(projection.fit)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        left, entered = boundary_events(fit, self._members(fit))
        return share_interval(value, np.minimum(left, entered), tail)


class PassageTimes(_OfMacrostates):
    """The mean first-passage times between all macrostates, in frames; NaN for an empty one."""

    is_time = True

    def of(self, fit: Fit) -> np.ndarray:
        assignment = macrostates_of(self.sets, fit.labels)
        times = passage_frames(fit.chain(), Partition(self.sets.names, fit.labels, assignment))
        kept = np.setdiff1d(assignment, -1)
        for lost in np.setdiff1d(self.sets.assignment, [-1, *kept]):
            times[kept, lost] = np.inf  # this resample never gets there
            times[lost, kept] = [self._time_from_lost(fit, lost, target) for target in kept]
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
        left, entered = boundary_events(fit, self._members(fit))
        return wait_interval(value, np.minimum.outer(left, entered), tail)


@dataclass(frozen=True, eq=False)
class Transition(_OfMacrostates):
    """The mean first-passage time and the inverse of the rate, both in frames.

    Macrostate 0 is the source, and macrostate 1 is the target.
    """

    has_error_bars: bool = True
    is_time = True

    @classmethod
    def between(cls, paths: TransitionPaths, has_error_bars: bool = True) -> "Transition":
        """The transition from the source of these paths to their target."""
        members = [np.isin(paths.labels, labels) for labels in (paths.source, paths.target)]
        assignment = np.select(members, [0, 1], -1)
        return cls(Partition(["source", "target"], paths.labels, assignment), has_error_bars)

    def of(self, fit: Fit) -> np.ndarray:
        source, target = map(np.flatnonzero, self._members(fit).T)
        if not len(source):
            return np.full(2, self._time_from_lost(fit, 0, 1))
        if fit.diagnostics["n_pieces"][0] > 1:
            return np.full(2, np.nan)
        if not len(target):  # this resample never gets there
            return np.full(2, np.inf)
        chain = fit.chain()
        backward, forward = chain.committors(source, target)
        flux = (chain.pi * (chain.matrix @ forward))[source].sum() / chain.lagtime
        return np.array([mean_passage_frames(chain, source, target), chain.pi @ backward / flux])

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        members = self._members(projection.fit)
        times = projected_passage(projection, members[:, :1], members[:, 1])
        return value * times / times[0]

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        left, entered = boundary_events(fit, self._members(fit))
        return wait_interval(value, np.minimum(left[0], entered[1]), tail)

    @staticmethod
    def with_intervals(paths: TransitionPaths, found: Estimate) -> TransitionPaths:
        """The paths, with the relative error bars of the estimate that was `found` for them."""
        scale = np.array([paths.mfpt, 1 / paths.rate]) / found.value
        mfpt_low, shortest_wait = found.low * scale
        mfpt_high, longest_wait = found.high * scale
        with np.errstate(divide="ignore"):
            return replace(
                paths,
                mfpt_low=float(mfpt_low),
                mfpt_high=float(mfpt_high),
                rate_low=float(1 / longest_wait),
                rate_high=float(1 / shortest_wait),
            )


def projected_passage(
    projection: Projection, sources: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """In each row of the projection, the mean first-passage time from each source to `target`.

    It is the time spent on the way, divided by the arrivals. `sources` has a mask of states in
    each column. Each column of the result is right only up to a constant factor.
    """
    chain = projection.chain
    ones = np.ones(len(chain.pi))
    laplacian = Laplacian(fluxes(chain.matrix, chain.pi), np.flatnonzero(target))
    solved = laplacian.estimate(chain.pi[:, None] * np.c_[ones, sources], _PASSAGE_ACCURACY)
    steps = solved[:, 0]  # the mean number of lags from each state to the target
    visits = solved[:, 1:]  # to each state on the way from each source, divided by pi
    time, arrivals = projection.sums(visits, np.c_[ones, steps])
    populations = projection.plain_populations
    with np.errstate(divide="ignore", invalid="ignore"):
        times = time[:, :, 0] / np.maximum(arrivals[:, :, 1], 0)
        times *= (populations * steps) @ sources / (populations @ sources)
        return times * _delay_factors(projection, visits, steps)


def _delay_factors(projection: Projection, visits: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The factors by which the delay correction lengthens the times of `projected_passage`.

    A passage time is the population that is on its way, divided by the flux. Each slow process
    has a share in the resistance to that flux. The share grows with the inverse of its gap, and
    with the inverse of its eigenvector's variance, which the corrected populations change.
    """
    right, plain_gaps, corrected_gaps = projection.corrected_modes
    pi = projection.chain.pi
    weighted = visits.T * pi
    shares = (weighted @ right) * plain_gaps[0] * ((steps * pi) @ right)
    shares /= weighted.sum(axis=1, keepdims=True)
    before = projection.plain_populations
    after = projection.populations
    stretch = np.maximum(plain_gaps, 1e-16) / np.maximum(corrected_gaps, 1e-16)
    stretch *= _variances(before, right) / _variances(after, right)
    least = stretch.min(axis=1, keepdims=True, initial=1)
    resistance = np.maximum(1 + (stretch - 1) @ shares.T, least)
    return resistance * ((after @ steps) / (before @ steps))[:, None]


def _variances(populations: np.ndarray, functions: np.ndarray) -> np.ndarray:
    return populations @ functions**2 - (populations @ functions) ** 2


@dataclass(frozen=True, eq=False)
class SlowestTimes(Quantity):
    """The `n` slowest implied timescales in frames, in the rows `PLAIN` and `CORRECTED`.

    Without a delay the two rows are equal. NaN marks a process that the model lacks.

    Attributes:
        oscillations: order the eigenvalues by size, as deeptime does, and not by sign.
    """

    n: int
    oscillations: bool = False

    is_time = np.array([[False], [True]])

    def of(self, fit: Fit) -> np.ndarray:
        plain = self._modes(fit.plain.chain(), SPARE_MODES)[0][1 : 1 + self.n]
        corrected = self._modes(fit.chain())[0][1:] if fit.settings.delay else plain
        times = np.full((2, self.n), np.nan)
        times[:, : len(plain)] = self._times(np.array([plain, corrected]), fit)
        return times

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        values, right = self._modes(projection.chain, SPARE_MODES)
        plain = np.sort(1 - values[1:]) * _relative(projection.gaps(right))
        moved = projection.two_lag_gaps()[:, : plain.shape[1]]
        corrected = plain.copy()
        np.copyto(corrected[:, : moved.shape[1]], moved, where=~np.isnan(moved))
        times = np.full((len(plain), 2, self.n), np.nan)
        for row, gaps in enumerate((plain, corrected)):
            found = _slowest_first(self._times(1 - np.maximum(gaps, 0), projection.fit))
            times[:, row, : found.shape[1]] = found[:, : self.n]
        return np.where(np.isfinite(value) & (value > 0), value * _relative(times), times)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        return wait_interval(value, equivalent_events(fit, value), tail)

    def _modes(self, chain: Chain, spare: int = 0) -> spectra.Eigenpairs:
        find = chain.leading if self.oscillations else chain.slow
        return find(1 + self.n + spare, MODE_ACCURACY)

    def _times(self, values: np.ndarray, fit: Fit) -> np.ndarray:
        to_times = spectra.timescales if self.oscillations else relaxation_times
        return to_times(values, fit.settings.lagtime)


def _slowest_first(times: np.ndarray) -> np.ndarray:
    """Sort each row in place. The processes that the first row lacks keep their columns."""
    known = ~np.isnan(times[0])
    times[:, known] = -np.sort(-times[:, known])
    return times


def _relative(rows: np.ndarray) -> np.ndarray:
    """Each row divided by the first. It is 1 where the first is not positive and finite."""
    usable = np.isfinite(rows[0]) & (rows[0] > 0)
    return np.divide(rows, rows[0], np.ones(rows.shape), where=usable)
