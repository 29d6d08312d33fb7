"""The Chapman-Kolmogorov test: does the model predict what longer lags show?"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import frame_time_of, with_pi_of
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated, rounded, with_interval
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.kinetics.bootstrap.measuring import Scan, Workers
from msm_revfix.kinetics.bootstrap.quantities import SetMoves
from msm_revfix.kinetics.bootstrap.resampling import Estimate, Resampling, frames_behind
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.msm.chain import relaxation_times
from msm_revfix.msm.delay.correction import delay_choice
from msm_revfix.msm.estimation import assemble, count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.report.axes import axes_or_new, time_axis
from msm_revfix.report.blocks import Folded, Part, Picture
from msm_revfix.report.verdict import SKIPPED, AdvisedCheck, Check, level_of

_SHARES = (0, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1)  # of the longest lag tested
_FEWEST_MULTIPLES = 5
_FURTHEST = 0.9  # of the runs' length
_PREDICTION_FACTOR = (1.3, 2)
_LEAST_REACH = 0.02  # of the slowest timescale, to which predictions must have been tested
_COARSEST_RESOLUTION = 2  # a test that would miss a wrong factor of this size is none

_PANEL = 0.82  # of the distance from one panel to the next
_PAD = 0.07  # of a panel, kept free at its edges
_BLUE = "#1f5fa8"


@dataclass(frozen=True, eq=False, repr=False)
class ChapmanKolmogorovResult(Tabulated):
    """What `chapman_kolmogorov` returns.

    Attributes:
        lagtimes: the multiples of the lag, in frames.
        times: the same in `time_unit`.
        predicted: entry `[k, i, j]` is the probability to go from set `i` to set `j` in
            `lagtimes[k]`, by the tested model.
        estimated: the same from the data at that lag; NaN where there is no estimate.
        low: the lower ends of the intervals of those estimates; NaN without error bars.
        high: their upper ends.
        labels: the label of each state.
        memberships: each state's PCCA+ membership of each set.
        time_unit: the unit of `times`.
        notes: what went wrong at which lag.
        weights: the norm of every fit: None or "counts".
        methods: how the error bars were found at each lag: "projected", "refit" or None.
    """

    lagtimes: np.ndarray
    times: np.ndarray
    predicted: np.ndarray
    estimated: np.ndarray
    low: np.ndarray
    high: np.ndarray
    labels: np.ndarray
    memberships: np.ndarray
    time_unit: str
    notes: list[str]
    weights: str | None
    methods: list[str | None]

    @property
    def max_deviation(self) -> float:
        """The largest difference between the two; NaN if no longer lag could be fitted."""
        return float(np.fmax.reduce(np.abs(self.predicted - self.estimated)[1:], axis=None))

    @property
    def largest_factor(self) -> float:
        """The largest factor between a predicted probability and the estimate's interval.

        It is taken over the probabilities to leave each set, and to reach each other set that gets
        a tenth of those who leave. It is 1 if every prediction lies within its interval, and NaN
        if no longer lag has an estimate.
        """
        predicted, low, high = self._moves()
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.maximum(np.maximum(low / predicted, predicted / high), 1)
        return float(np.fmax.reduce(factors, axis=None, initial=np.nan))

    @property
    def resolution(self) -> float:
        """The least factor by which the test would notice that a set is left too fast or slowly.

        It is that of the set with the widest intervals, and NaN without error bars.
        """
        low, high = (1 - np.einsum("kii->ki", end[1:]) for end in (self.high, self.low))
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.sqrt(np.fmin.reduce(high / low, axis=0, initial=np.nan).max()))

    def _moves(self) -> np.ndarray:
        """The predictions that `largest_factor` judges, and the two ends of their estimates."""
        low, high = (np.where(np.isnan(end), self.estimated, end) for end in (self.low, self.high))
        stays = np.eye(self.predicted.shape[1], dtype=bool)
        moves = np.where(
            stays, 1 - np.array([self.predicted, high, low]), [self.predicted, low, high]
        )
        leaving = np.einsum("kii->ki", moves[0])[:, :, None]
        return moves[:, 1:][:, (moves[0] >= 0.1 * leaving)[1:]]

    def _table(self) -> Table:
        factor, unit = suited(self.time_unit, self.times)
        header = (f"lag ({unit})", "stay in set", "predicted", "estimated")
        rows = [
            (
                time * factor,
                i,
                self.predicted[k, i, i],
                with_interval(self.estimated[k, i, i], self.low[k, i, i], self.high[k, i, i]),
            )
            for k, time in enumerate(self.times)
            for i in range(self.predicted.shape[1])
        ]
        summary = f"Largest deviation over all pairs of sets: {self.max_deviation:.3f}"
        return Table(header, rows, [summary, *self.notes])

    def plot(self, ax: Any = None) -> Any:
        """Draw the probability to stay in each set, predicted as lines and estimated as points.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        for i in range(self.predicted.shape[1]):
            colour = f"C{i}"
            ax.plot(self.times, self.predicted[:, i, i], color=colour, label=f"set {i}")
            ax.plot(self.times, self.estimated[:, i, i], "o", color=colour, ms=4)
            ax.vlines(self.times, self.low[:, i, i], self.high[:, i, i], color=colour)
        ax.plot([], [], "-", color="0.3", label="predicted")
        ax.plot([], [], "o", color="0.3", ms=4, label="estimated")
        ax.set_ylabel("probability to be in the same set")
        time_axis(ax, "x", "lag", self.time_unit, self.times)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax


def chapman_kolmogorov(
    dtrajs: Any,
    lagtime: int,
    n_sets: int = 2,
    *,
    n_multiples: int | str = 5,
    n_samples: int = 0,
    method: str = "auto",
    confidence: float = 0.95,
    block_length: int | str | None = "auto",
    frame_time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    random_state: Any = None,
    **params: Any,
) -> ChapmanKolmogorovResult:
    """Test whether the model at `lagtime` predicts what the data show at longer lags.

    The test follows metastable sets from PCCA+, as deeptime's does. Every model has the weights
    and the delay of the tested one.

    Args:
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        lagtime: the lag of the tested model, in frames.
        n_sets: the number of metastable sets.
        n_multiples: fit a model at each multiple of the lag up to this one. With "auto" the lags
            reach the slowest timescale, or as far as the runs allow, and no model is fitted at
            those: the frames are projected on the tested model's slow eigenvectors.
        n_samples: the number of resamples for intervals, or 0 for none.
        method: of the error bars, as in `bootstrap`.
        confidence: the probability that an interval should hold the true value.
        block_length: the frames of each resampled block, as in `bootstrap`.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.
        n_jobs: joblib workers. The result does not depend on it.
        progress: show progress bars.
        random_state: seeds the resampling.
        **params: any other parameter of `RiemannianReversibleMSM`.

    Returns:
        The predicted and the estimated probabilities to go from each set to each.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(50_000) < 0.01) % 2
        >>> mr.chapman_kolmogorov(path, 2).max_deviation < 0.01
        True
    """
    settings, time = (
        settings_from(lagtime, with_pi_of(dtrajs, params)),
        frame_time_of(dtrajs, frame_time),
    )
    n_sets = whole_number(n_sets, "n_sets", 2)
    if not isinstance(n_multiples, str) or n_multiples != "auto":
        n_multiples = whole_number(n_multiples, "n_multiples", 2, unless="'auto'")
    resampling = Resampling.check(n_samples, confidence, block_length, method, random_state)
    frames = frames_of(dtrajs, settings)
    with one_thread():
        counts = count_for(frames, settings)
        fit = fit_counts(counts, settings)
        model = assemble(fit, counts.full, counts.mode)
        moves = SetMoves(model.state_symbols(), model.pcca(n_sets))
        if isinstance(n_multiples, str):
            raise_warnings(model.fit_warnings)
            return projected_test(fit, n_sets, resampling, time)
        multiples = np.arange(1, n_multiples + 1)
        predicted = np.array([moves.observable(model, k) for k in multiples.tolist()])
    lags = multiples * model.lagtime
    scan = Scan(
        frames, replace(fit.settings, auto_delay=False), resampling, Workers(n_jobs, progress)
    )
    found = scan.around(fit, {lag: {"moves": moves} for lag in lags.tolist()})
    raise_warnings(found.warnings)
    notes = list(map(str, found.warnings))
    return _result(fit, n_sets, lags, predicted, found.stacked("moves"), time, notes, found.methods)


def projected_test(
    fit: Fit, n_sets: int, resampling: Resampling, time: FrameTime
) -> ChapmanKolmogorovResult:
    """The test in the span of the slow eigenvectors, which holds the sets' memberships.

    There the model takes each eigenvector to `value ** k` times itself. The data give the same map
    by the pencil of `msm/delay/pencil.py`, with the model's delay and a span of `k` lags.
    """
    chain, frames, lagtime = fit.chain(), frames_behind(fit), fit.settings.lagtime
    corrected = fit.two_lag if fit.two_lag and fit.two_lag.usable.any() else None
    delay, size = (corrected.delay, corrected.basis.shape[1]) if corrected else (0, n_sets)
    sets, (values, right) = chain.pcca(n_sets), chain.slow(n_sets)
    basis, tested = right[:, :size], slice(min(size, n_sets))
    if corrected and size > n_sets:  # faster modes are there to keep their decay out of the others
        faster = corrected.basis - right @ ((right.T * chain.pi) @ corrected.basis)
        mixtures = np.linalg.eigh((faster.T * chain.pi) @ faster)[1]
        basis = np.c_[right, faster @ mixtures[:, n_sets:]]
    starts, ends = sets.metastable_distributions @ right, (right.T * chain.pi) @ sets.memberships
    room = (_FURTHEST * frames.typical_length - delay) // lagtime
    most = max(min(max(relaxation_times(values[1], 1), _FEWEST_MULTIPLES), room), 1)
    multiples = np.unique(np.maximum(np.round(most * np.array(_SHARES)), 1).astype(int))
    units = resampling.units(frames, lagtime)
    if len(units) < 2:
        resampling = replace(resampling, n_samples=0)
    times = np.vstack([np.ones(len(units)), *resampling.draws(units)])
    predicted, estimates = [], []
    for k in multiples.tolist():
        lags = (delay, delay + k * lagtime)
        sums = frames.lagged_sums(fit.sets.members(0), basis, basis, lags, units.cuts)
        mass, change = (np.tensordot(times, part, 1) for part in sums)
        maps = np.tile(np.diag(values**k), (len(times), 1, 1))
        measured = np.eye(size) - np.linalg.pinv(mass, rcond=1e-12) @ change
        maps[:, tested, tested] = measured[:, tested, tested]
        moves = np.where(mass[:, :1, :1] > 0, np.clip(starts @ maps @ ends, 0, 1), np.nan)
        predicted.append((starts * values**k) @ ends)
        bare = not resampling.n_samples
        estimates.append(
            Estimate.bare(moves[0]) if bare else resampling.estimate(moves[0], moves[1:], units)
        )
    untested = (
        f"{n_sets - size} of the processes between the sets died out within the delay, and could "
        "not be tested."
    )
    return _result(
        fit,
        n_sets,
        multiples * lagtime,
        np.array(predicted),
        Estimate.stack(estimates),
        time,
        [untested] * (size < n_sets),
        ["projected" if resampling.n_samples else None] * len(multiples),
    )


def _result(
    fit: Fit,
    n_sets: int,
    lags: np.ndarray,
    predicted: np.ndarray,
    estimate: Estimate,
    time: FrameTime,
    notes: list[str],
    methods: list[str | None],
) -> ChapmanKolmogorovResult:
    return ChapmanKolmogorovResult(
        lagtimes=lags,
        times=lags * time.value,
        predicted=predicted,
        estimated=estimate.value,
        low=estimate.low,
        high=estimate.high,
        labels=fit.labels,
        memberships=fit.chain().pcca(n_sets).memberships,
        time_unit=time.unit,
        notes=notes,
        weights=fit.settings.weights,
        methods=methods,
    )


class Prediction(Section):
    test: ChapmanKolmogorovResult | None = None

    def measure(self) -> None:
        n_sets = len(self.context[Sets].sets or ())
        if n_sets > 1 and not self.context.on_barrier and delay_choice(self.fit) is not None:
            test = projected_test(self.fit, n_sets, self.context.options.resampling, self.time)
            self.test = test if len(test.lagtimes) > 1 else None

    def checks(self) -> Iterator[Check]:
        if self.context.relaxes and self.context.on_barrier:
            text = (
                "The runs start on the barrier and need not cross it. So no delay is used, and the "
                "Prediction and Passage checks cannot be made: the rate rests on the prescribed pi."
            )
            if self.fit.settings.is_restarted:
                text = (
                    "The runs were restarted on the barrier, and are far shorter than a passage. "
                    "So no delay is used, and the Prediction and Passage checks cannot be made: "
                    "the rate rests on how well the states resolve the barrier."
                )
            yield Check("Barrier", SKIPPED, text)
        elif self.context.relaxes:
            yield AdvisedCheck("Prediction", *self._judged())

    def _judged(self) -> tuple[str, ...]:
        test, times = self.test, self.context[Timescales]
        if test is None or np.isnan(factor := test.largest_factor):
            return "caution", "The Chapman-Kolmogorov test could not be run."
        reach = (test.lagtimes[-1] + self.fit.settings.delay) * self.time.value
        reach /= max(times.slowest, 1e-300)
        found = (
            f"miss the data{' beyond their errors' * bool(self.context.n_samples)} by a factor of"
        )
        size = f"{factor:.2f}" if factor < 1000 else "over 1,000"
        found = "agree with the data" if factor < 1.005 else f"{found} {size}"
        lag = self.time.show(test.lagtimes[-1])
        text = f"Up to a lag of {lag}, predicted moves between sets {found}."
        if (level := level_of(factor, _PREDICTION_FACTOR)) != "pass":
            return level, text, times.better_model
        if test.notes:
            return "caution", f"{text} {test.notes[0]} Ask for fewer sets."
        if test.resolution > _COARSEST_RESOLUTION:
            doubt = "But the errors are too wide for that to mean much"
            if test.predicted.shape[1] > 2:
                return "caution", f"{text} {doubt}: ask for fewer sets, or sample the rarest more."
            return "caution", f"{text} {doubt}.", self.context.against_noise
        if reach < _LEAST_REACH:
            doubt = f"But the runs reach only {reach:.1%} of the slowest timescale"
            return "caution", f"{text} {doubt}: use longer ones."
        return level, text

    def parts(self) -> Iterator[Part]:
        blocks: list[Any] = [
            "Not run: it needs two metastable sets, and runs of at least three lags."
        ]
        if self.test is not None:
            text = (
                "Each panel has the probability to go from one set to another. Lines are what this "
                "model predicts. Points come from the data at the longer lags, and should lie on "
                "the lines."
            )
            numbers = Folded("The numbers of the diagonal", [self.test._table()])
            blocks = [text, _picture(self.test), numbers]
        yield Part(90, "Chapman-Kolmogorov test", blocks)


def _picture(test: ChapmanKolmogorovResult) -> Picture:
    lag, source, target = np.indices(test.predicted.shape)
    numbers = {f"lag ({test.time_unit})": test.times[lag], "from set": source, "to set": target}
    numbers |= {"predicted": test.predicted, "estimated": test.estimated}
    numbers |= {"95% low": test.low, "95% high": test.high}
    side = float(np.clip(1.35 * test.predicted.shape[1], 3.6, 8.2))
    size, margins = (side + 1, 0.75 * side + 1), (0.7, 0.5, 0.3, 0.5)
    description = "Predicted and estimated probabilities to go from each set to each"
    return Picture(
        "chapman-kolmogorov", description, partial(_draw_grid, test), numbers, size, margins
    )


def _draw_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    """All panels in one pair of axes: a hundred of their own would take seconds."""
    from matplotlib.collections import LineCollection

    n = test.predicted.shape[1]
    _, source, target = np.indices(test.predicted.shape)
    x = target + _within(test.times / test.times[-1])[:, None, None]
    predicted, estimated, low, high = (
        n - 1 - source + _within(probabilities)
        for probabilities in (test.predicted, test.estimated, test.low, test.high)
    )
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * _PANEL
    ax.add_collection(
        LineCollection([corners + at for at in np.ndindex(n, n)], color="0.7", lw=0.6)
    )
    gap = np.full((1, n, n), np.nan)
    lines = (np.concatenate([part, gap]).T.ravel() for part in (x, predicted))
    ax.plot(*lines, color="0.15", lw=1, label="predicted")
    bars = (np.stack([a, b, a * np.nan], axis=-1).ravel() for a, b in ((x, x), (low, high)))
    ax.plot(*bars, color=_BLUE, lw=1)
    size = 4 if n < 6 else 2.5
    ax.plot(x.ravel(), estimated.ravel(), "o", color=_BLUE, ms=size, mew=0, label="estimated")
    _label_grid(test, ax)
    ax.figure.legend(loc="upper center", ncols=2, borderaxespad=0.1)


def _within(share: Any) -> Any:
    return _PANEL * (_PAD + (1 - 2 * _PAD) * share)


def _label_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    n, small = test.predicted.shape[1], {"size": 8 if test.predicted.shape[1] < 6 else 7}
    ax.set(xlim=(-0.01, n - 1 + _PANEL + 0.01), ylim=(-0.01, n - 1 + _PANEL + 0.01))
    ax.set_axis_off()
    factor, unit = suited(test.time_unit, test.times)
    for k in range(n):
        ax.text(k + _PANEL / 2, n - 1 + _PANEL + 0.03, f"to {k}", ha="center", va="bottom")
        middle = n - 1 - k + _PANEL / 2
        ax.text(n - 1 + _PANEL + 0.04, middle, f"from {k}", va="center", rotation=-90)
        for end in (0, 1):
            time = rounded(end * test.times[-1] * factor)
            ax.text(k + _within(end), -0.04, time, ha="center", va="top", **small)
            ax.text(-0.04, k + _within(end), str(end), ha="right", va="center", **small)
    ax.figure.supxlabel(FrameTime(unit=unit).label("lag"), size=9, y=0.012)
    ax.figure.supylabel("probability", size=9, x=0.2 / ax.figure.get_figwidth())
