"""Equilibrium averages and time correlations of values of frames, in every resample of a study.

An array here has a first axis of rows: all the data, and then each resample. A resample has its own
populations and timescales, and its own means within each state; the eigenvectors stay fixed.
"""

from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.sparse import csr_array

from msm_revfix.kinetics.bootstrap.measuring import Workers, measure
from msm_revfix.kinetics.bootstrap.quantities import CORRECTED, Populations, SlowestTimes
from msm_revfix.kinetics.bootstrap.resampling import Estimate, Resampling, frames_behind
from msm_revfix.msm.fit import Fit
from msm_revfix.observables.frame_weights import frame_weights

_MOST_PROCESSES = 6
_LEAST_LEFT = 0.03  # of an eigenvector's variance, across the delay

Pairs = list[tuple[np.ndarray, np.ndarray]]


class Ensemble:
    """The weighted frames of a fit. `tilted_from` is the ensemble that an experiment has tilted."""

    def __init__(
        self,
        fit: Fit,
        resampling: Resampling,
        workers: Workers,
        tilted_from: "Ensemble | None" = None,
    ) -> None:
        self.fit, self.chain, self.frames = fit, fit.chain(), frames_behind(fit)
        self._resampling, self._workers, self._tilted_from = resampling, workers, tilted_from
        is_corrected = fit.corrections and fit.corrections[0].corrected.any()
        self.delay = fit.settings.delay if is_corrected else 0
        self._weights_delay: int = tilted_from.delay if tilted_from else self.delay
        self._kept: dict[float, _ByState] = {}
        self.rows = np.append(self.chain.rows_of(self.frames.labels), -1)[self.frames.states]
        self._units = resampling.units(self.frames, fit.settings.lagtime)
        values, right = self.chain.slow(1 + _MOST_PROCESSES)
        # After a delay, the model says nothing of the processes that have died out within it.
        is_slow = values[1:] > (np.exp(-2 * self.chain.lagtime / self.delay) if self.delay else 0)
        self._right = right[:, 1 : 1 + max(int(is_slow.sum()), 1)]

    def weights_after(self, delay: int) -> np.ndarray:
        if (other := self._tilted_from) is None:
            return frame_weights(self.frames, self.chain, delay, self._right.shape[1])
        weights = other.weights_after(delay) * (self.rows >= 0)
        totals = np.bincount(self.rows + 1, weights, len(self.chain.pi) + 1)[1:]
        return weights * np.append(self.chain.pi / np.maximum(totals, 1e-300), 0)[self.rows]

    @cached_property
    def weights(self) -> np.ndarray:
        return self.weights_after(self._weights_delay)

    @cached_property
    def _resamples(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: how often it holds each unit, its populations, and its timescales."""
        wanted = {"pi": Populations(self.fit.labels), "times": SlowestTimes(self._right.shape[1])}
        found = measure(self.fit, wanted, self._resampling).finished(self._workers).estimates
        pi, times = (
            np.concatenate([e.value[None], e.samples]) for e in (found["pi"], found["times"])
        )
        draws = self._resampling.draws(self._units)[: len(pi) - 1].reshape(-1, len(self._units))
        return np.vstack([np.ones(len(self._units)), draws]), pi, times[:, CORRECTED]

    @property
    def populations(self) -> np.ndarray:
        return self._resamples[1]

    def estimate(self, rows: np.ndarray) -> Estimate:
        value = np.asarray(rows[0])
        return (
            self._resampling.estimate(value, rows[1:], self._units)
            if len(rows) > 1
            else Estimate.bare(value)
        )

    def state_means(self, columns: np.ndarray) -> np.ndarray:
        """With the shape (rows, states, columns)."""
        by_state = self._pairs(0)
        return np.stack([by_state.state_means(x[by_state.starts]) for x in columns.T], axis=-1)

    def averages(self, columns: np.ndarray, members: np.ndarray) -> np.ndarray:
        """For each column of `members`, a set of states, the mean of each of the `columns`."""
        by_state, shares = self._pairs(0), self.populations @ members
        means = (by_state.state_means(x[by_state.starts]) for x in columns.T)
        with np.errstate(invalid="ignore"):
            return np.stack([(self.populations * own) @ members / shares for own in means], -1)

    def covariances(self, pairs: Pairs, times: np.ndarray) -> np.ndarray:
        """Of each `x` now and its `y` so many frames later, with the shape (rows, times, pairs).

        The slow processes are the model's. What they leave is counted in the frames, at lags that
        double up to the slowest timescale or half a run. Beyond that it goes on fading as it did.
        """
        horizon = np.fmax(4 * max(self.chain.lagtime, self.delay), self._resamples[2][0, 0])
        last = max(round(min(horizon, self.frames.typical_length // 2)), 1)
        lags = np.unique(np.round(np.r_[0, last / 2 ** np.arange(np.log2(last) + 1)]))
        both = self.by_process(pairs, np.r_[lags, times]).sum(axis=-1)
        counted = ([own.covariance(*pair) for pair in pairs] for own in map(self._pairs, lags))
        rest = np.nan_to_num(np.transpose(list(counted), (2, 0, 1)) - both[:, : len(lags)])
        with np.errstate(divide="ignore", invalid="ignore"):
            fading = np.nan_to_num(rest[:, -1] / rest[:, -2]).clip(0, 1) ** (1 / np.diff(lags)[-1])
            fading = np.fmin(fading, np.exp(-1 / self._resamples[2][:, :1]))
        within = PchipInterpolator(np.log1p(lags), rest, axis=1)(np.log1p(times.clip(0, last)))
        return both[:, len(lags) :] + within * fading[:, None] ** (times - last).clip(0)[:, None]

    def by_process(self, pairs: Pairs, times: np.ndarray) -> np.ndarray:
        """Each slow process's part of that, with the shape (rows, times, pairs, processes).

        Its amplitude is `<x f> <y f> / <f f>` for its eigenvector `f`, each taken across the delay.
        So it does not matter how much of `f` is lost to recrossings. Across a delay the
        eigenvectors overlap, so each is first made orthogonal to the slower ones.
        """
        across, modes = self._pairs(self.delay), self._modes
        amplitudes = np.zeros((len(self.populations), len(pairs), len(modes)))
        for k, mode in enumerate(modes):
            if mode is not None:
                f = mode[self.rows]
                for j, (x, y) in enumerate(pairs):
                    with_x = across.covariance(x, f)
                    amplitudes[:, j, k] = with_x * (with_x if y is x else across.covariance(y, f))
                amplitudes[..., k] /= across.covariance(f, f)[:, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            decays = np.exp((self.delay - times)[:, None] / self._resamples[2][:, None])
        return amplitudes[:, None] * np.nan_to_num(decays, posinf=0)[:, :, None]

    @cached_property
    def _modes(self) -> list[np.ndarray | None]:
        """By state, and 0 outside the model. None if next to nothing of one outlasts the delay."""
        across, found = self._pairs(self.delay), list[np.ndarray | None]()

        def overlap(a: np.ndarray, b: np.ndarray) -> float:
            a, b = a[self.rows], b[self.rows]
            return (across.covariance(a, b)[0] + across.covariance(b, a)[0]) / 2

        for mode in np.pad(self._right.T, ((0, 0), (0, 1))):
            for slower in (one for one in found if one is not None and self.delay):
                mode = mode - slower * overlap(mode, slower) / overlap(slower, slower)
            found.append(mode if not found or overlap(mode, mode) > _LEAST_LEFT else None)
        return found

    def _pairs(self, lag: float) -> "_ByState":
        if lag in self._kept:
            return self._kept[lag]
        # Both the weights' delay and the pair must fit into a run.
        room = max(self.frames.typical_length - int(lag), 0) // 2 if lag else self._weights_delay
        weights = self.weights if room >= self._weights_delay else self.weights_after(room)
        found = _ByState(self, weights, int(lag))
        self._kept |= {lag: found} if lag in (0, self.delay) else {}
        return found


class _ByState:
    """Means over the frames that have another `lag` later, in each row of an ensemble."""

    def __init__(self, ensemble: Ensemble, weights: np.ndarray, lag: int) -> None:
        cuts, rows = ensemble.frames.run_cuts, ensemble.rows
        room = np.repeat(cuts[1:], np.diff(cuts)) - np.arange(len(rows))
        starts = np.flatnonzero((weights > 0) & (room > lag))
        self.starts, self._lag = starts[rows[starts + lag] >= 0], lag
        self._times, self._pi, _ = ensemble._resamples
        self._weights, n = weights[self.starts], len(ensemble.chain.pi)
        unit = np.searchsorted(ensemble._units.cuts, self.starts, side="right") - 1
        cells, self._cell = np.unique(unit * n + rows[self.starts], return_inverse=True)
        self._places, self._shape = np.divmod(cells, n), (len(ensemble._units), n)
        self._totals = self._sums(np.ones(len(self.starts)))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        by_cell = np.bincount(self._cell, self._weights * values)
        return self._times @ csr_array((by_cell, self._places), self._shape)

    def state_means(self, values: np.ndarray) -> np.ndarray:
        """`values` has one for each of `starts`. A resample that lacks a state has the data's."""
        means = self._sums(values) / np.maximum(self._totals, 1e-300)
        return np.where(self._totals > 0, means, means[0])

    def covariance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        pi = self._pi * (self._totals[0] > 0)
        first, later = x[self.starts], y[self.starts + self._lag]
        first, later = first - first.mean(), later - later.mean()
        both, *means = (
            np.sum(pi * self.state_means(z), axis=1) / pi.sum(axis=1)
            for z in (first * later, first, later)
        )
        return both - means[0] * means[1]
