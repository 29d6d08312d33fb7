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
from msm_revfix.observables.frame_weights import frame_weights, scaled_to

# The most slow processes that are taken from the model. Each costs passes over the frames, and what
# the others add is counted in the frames anyway.
_MOST_PROCESSES = 6
# A process is left out if less than this share of its eigenvector's variance outlasts the delay,
# because its amplitude is divided by that share.
_LEAST_LEFT = 0.03

# Pairs of observables, each with a value for every frame.
Pairs = list[tuple[np.ndarray, np.ndarray]]


class Ensemble:
    """The frames of a fit, with their equilibrium weights.

    If the fit was reweighted to an experiment, `original` is the ensemble from before that.

    Attributes:
        rows: the state of each frame in the chain, or -1.
        delay: the fit's delay if it corrected anything, or else 0.
    """

    def __init__(
        self,
        fit: Fit,
        resampling: Resampling,
        workers: Workers,
        original: "Ensemble | None" = None,
    ) -> None:
        self.fit = fit
        self.chain = fit.chain()
        self.frames = frames_behind(fit)
        self._resampling = resampling
        self._workers = workers
        self._original = original
        is_corrected = fit.corrections and fit.corrections[0].corrected.any()
        self.delay = fit.settings.delay if is_corrected else 0
        self._weights_delay: int = original.delay if original else self.delay
        self._cached: dict[float, _ByState] = {}
        self.rows = np.append(self.chain.rows_of(self.frames.labels), -1)[self.frames.states]
        self._blocks = resampling.blocks(self.frames, fit.settings.lagtime)
        values, right = self.chain.slow(1 + _MOST_PROCESSES)
        # After a delay, the model says nothing of the processes that have died out within it.
        is_slow = values[1:] > (np.exp(-2 * self.chain.lagtime / self.delay) if self.delay else 0)
        self._right = right[:, 1 : 1 + max(int(is_slow.sum()), 1)]

    def _weights_after(self, delay: int) -> np.ndarray:
        """The weight of each frame, judged by where its run was `delay` frames earlier."""
        if self._original is None:
            return frame_weights(self.frames, self.rows, self.chain, delay, self._right.shape[1])
        return scaled_to(self.chain.pi, self._original._weights_after(delay), self.rows)

    @cached_property
    def weights(self) -> np.ndarray:
        return self._weights_after(self._weights_delay)

    @cached_property
    def _measured(self) -> dict[str, np.ndarray]:
        """The populations and the timescales, in each row."""
        wanted = {"pi": Populations(self.fit.labels), "times": SlowestTimes(self._right.shape[1])}
        found = measure(self.fit, wanted, self._resampling).finished(self._workers).estimates
        return {name: np.concatenate([e.value[None], e.samples]) for name, e in found.items()}

    @property
    def populations(self) -> np.ndarray:
        return self._measured["pi"]

    @property
    def _timescales(self) -> np.ndarray:
        return self._measured["times"][:, CORRECTED]

    @cached_property
    def _multiplicities(self) -> np.ndarray:
        """How often each row holds each bootstrap block. Refits may use fewer resamples."""
        return self._resampling.multiplicities(self._blocks)[: len(self.populations)]

    def estimate(self, rows: np.ndarray) -> Estimate:
        """The value in the first row, with an interval from the resamples in the others."""
        return self._resampling.estimate(np.asarray(rows[0]), rows[1:], self._blocks)

    def state_means(self, columns: np.ndarray) -> np.ndarray:
        """The mean of each column within each state, with the shape (rows, states, columns)."""
        return np.stack(list(map(self._means_of, columns.T)), axis=-1)

    def _means_of(self, column: np.ndarray) -> np.ndarray:
        by_state = self._at_lag(0)
        return by_state.state_means(column[by_state.starts])

    def averages(self, columns: np.ndarray, members: np.ndarray | None = None) -> np.ndarray:
        """The mean of each column within groups of states, with the shape (rows, groups, columns).

        `members` has a column that marks the states of each group. By default all are one group.
        """
        if members is None:
            members = np.ones((len(self.chain.pi), 1))
        shares = self.populations @ members
        means = map(self._means_of, columns.T)
        with np.errstate(invalid="ignore"):
            return np.stack([(self.populations * own) @ members / shares for own in means], -1)

    def covariances(self, pairs: Pairs, times: np.ndarray) -> np.ndarray:
        """The covariance of each `x` with its `y` at later times, in frames.

        The slow processes are the model's. What they leave is counted in the frames, at lags that
        double up to the slowest timescale or half a run. Beyond that it goes on fading as it did.
        The result has the shape (rows, times, pairs).
        """
        slowest = self._timescales[:, :1]
        horizon = np.fmax(4 * max(self.chain.lagtime, self.delay), slowest[0, 0])
        last = max(round(min(horizon, self.frames.typical_length // 2)), 1)
        lags = np.unique(np.round(np.r_[0, last / 2 ** np.arange(np.log2(last) + 1)]))
        slow = self.by_process(pairs, np.r_[lags, times]).sum(axis=-1)
        slow_at_lags, slow_at_times = np.split(slow, [len(lags)], axis=1)
        counted = [[own.covariance(*pair) for pair in pairs] for own in map(self._at_lag, lags)]
        rest = np.nan_to_num(np.transpose(counted, (2, 0, 1)) - slow_at_lags)
        # The rest fades by this factor in each frame, and never more slowly than the slowest
        # process.
        with np.errstate(divide="ignore", invalid="ignore"):
            fading = np.nan_to_num(rest[:, -1] / rest[:, -2]).clip(0, 1) ** (1 / np.diff(lags)[-1])
            fading = np.fmin(fading, np.exp(-1 / slowest))
        within = PchipInterpolator(np.log1p(lags), rest, axis=1)(np.log1p(times.clip(0, last)))
        return slow_at_times + within * fading[:, None] ** (times - last).clip(0)[:, None]

    def by_process(self, pairs: Pairs, times: np.ndarray) -> np.ndarray:
        """Each slow process's part of `covariances`, along a further, last axis.

        Its amplitude is `<x f> <y f> / <f f>` for its eigenvector `f`, each taken across the delay.
        So it does not matter how much of `f` is lost to recrossings. Across a delay the
        eigenvectors overlap, so each is first made orthogonal to the slower ones.
        """
        across = self._at_lag(self.delay)
        modes = self._modes
        amplitudes = np.zeros((len(self.populations), len(pairs), len(modes)))
        for k, mode in enumerate(modes):
            if mode is not None:
                f = mode[self.rows]
                for j, (x, y) in enumerate(pairs):
                    with_x = across.covariance(x, f)
                    amplitudes[:, j, k] = with_x * (with_x if y is x else across.covariance(y, f))
                amplitudes[..., k] /= across.covariance(f, f)[:, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            decays = np.exp((self.delay - times)[:, None] / self._timescales[:, None])
        return amplitudes[:, None] * np.nan_to_num(decays, posinf=0)[:, :, None]

    @cached_property
    def _modes(self) -> list[np.ndarray | None]:
        """The eigenvectors, each made orthogonal to the slower ones across the delay.

        Each has a last entry 0, for the frames outside the model. One is None if next to nothing of
        it outlasts the delay.
        """
        across = self._at_lag(self.delay)
        found: list[np.ndarray | None] = []

        def overlap(a: np.ndarray, b: np.ndarray) -> float:
            a = a[self.rows]
            b = b[self.rows]
            return (across.covariance(a, b)[0] + across.covariance(b, a)[0]) / 2

        for mode in np.pad(self._right.T, ((0, 0), (0, 1))):
            for slower in found:
                if slower is not None and self.delay:
                    mode = mode - slower * overlap(mode, slower) / overlap(slower, slower)
            found.append(mode if not found or overlap(mode, mode) > _LEAST_LEFT else None)
        return found

    def _at_lag(self, lag: float) -> "_ByState":
        """The pairs of frames at this lag. Only those of lag 0 and the delay are cached."""
        if lag in self._cached:
            return self._cached[lag]
        # Both the weights' delay and the pair must fit into a run.
        longest_delay = max(self.frames.typical_length - int(lag), 0) // 2
        if lag and longest_delay < self._weights_delay:
            weights = self._weights_after(longest_delay)
        else:
            weights = self.weights
        found = _ByState(self, weights, int(lag))
        if lag in (0, self.delay):
            self._cached[lag] = found
        return found


class _ByState:
    """Means over the frames that have another `lag` later, in each row of an ensemble.

    Values are first summed in *cells*, one for each state in each bootstrap block. A resample then
    only has to add up those.
    """

    def __init__(self, ensemble: Ensemble, weights: np.ndarray, lag: int) -> None:
        cuts = ensemble.frames.run_cuts
        rows = ensemble.rows
        to_end_of_run = np.repeat(cuts[1:], np.diff(cuts)) - np.arange(len(rows))
        starts = np.flatnonzero((weights > 0) & (to_end_of_run > lag))
        self.starts = starts[rows[starts + lag] >= 0]
        self._lag = lag
        self._multiplicities = ensemble._multiplicities
        self._pi = ensemble.populations
        self._weights = weights[self.starts]
        n = len(ensemble.chain.pi)
        block = np.searchsorted(ensemble._blocks.cuts, self.starts, side="right") - 1
        cells, self._cell = np.unique(block * n + rows[self.starts], return_inverse=True)
        self._places = np.divmod(cells, n)
        self._shape = (len(ensemble._blocks), n)
        self._totals = self._sums(np.ones(len(self.starts)))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        by_cell = np.bincount(self._cell, self._weights * values)
        return self._multiplicities @ csr_array((by_cell, self._places), self._shape)

    def state_means(self, values: np.ndarray) -> np.ndarray:
        """The mean within each state of `values`, which has an entry for each of `starts`.

        A resample that lacks a state gets the mean of all the data.
        """
        means = self._sums(values) / np.maximum(self._totals, 1e-300)
        return np.where(self._totals > 0, means, means[0])

    def covariance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The covariance of `x` with `y` a lag later, in each row."""
        pi = self._pi * (self._totals[0] > 0)
        first = x[self.starts]
        later = y[self.starts + self._lag]
        first = first - first.mean()
        later = later - later.mean()
        both, *means = (
            np.sum(pi * self.state_means(z), axis=1) / pi.sum(axis=1)
            for z in (first * later, first, later)
        )
        return both - means[0] * means[1]
