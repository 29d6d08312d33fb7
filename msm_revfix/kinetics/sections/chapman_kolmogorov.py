"""The Chapman-Kolmogorov test: does the model predict what longer lags show?

It compares the probabilities to move between PCCA+ macrostates. Their memberships lie in the span
of the slow eigenvectors, so the frames are projected on those, and no further model is fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import frame_time_of, with_pi_of
from msm_revfix.core.messages import warn_caller
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated, listed, rounded, with_interval
from msm_revfix.core.units import FrameTime, literal, suited
from msm_revfix.kinetics.bootstrap.quantities import model_of
from msm_revfix.kinetics.bootstrap.resampling import Resampling, frames_behind
from msm_revfix.kinetics.partition import Partition, numbered_names, short_names, widest_gap
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.msm.chain import relaxation_times
from msm_revfix.msm.delay.correction import delay_choice
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.report.axes import (
    axes_or_new,
    legend_beside,
    legend_label,
    macrostate_colour,
    time_axis,
)
from msm_revfix.report.blocks import Folded, Note, Part, Picture
from msm_revfix.report.methods import PRINZ, Statement
from msm_revfix.report.verdict import SKIPPED, AdvisedCheck, Check, level_of

# The automatic lags, as shares of the longest. The share 0 stands for the model's own lag. Each
# costs one pass over the frames.
_SHARES = (0, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1)
# The longest is at least this many lags, so that a model with only fast processes is tested too.
_FEWEST_MULTIPLES = 5
# It is at most this share of a typical run, which leaves the rest of the run to start from.
_FURTHEST = 0.9
# The factor between a prediction and the data that still passes, which is the accuracy that a pass
# promises, and the factor that is still only a caution.
_PREDICTION_FACTOR = (1.3, 2)
# A test says little about the slowest process unless it reaches this share of its timescale. A
# higher limit would keep short runs from ever passing.
_LEAST_REACH = 0.02
# A test cannot pass if its errors would hide a factor of this size, which is one that fails.
_COARSEST_RESOLUTION = 2
# The most macrostates that are tested one by one. The figure has the square of that in panels.
_MOST_TESTED = 10

# The figure is a grid of panels, one unit apart. This is the side of each, which leaves a gutter.
_PANEL = 0.82
# The share of a panel that is kept free at each edge, so that points at 0 and 1 clear the frame.
_PAD = 0.07
# The colour of the estimates, which sets them apart from the black predictions.
_BLUE = "#1f5fa8"


@dataclass(frozen=True, eq=False, repr=False)
class ChapmanKolmogorovResult(Tabulated):
    """What `chapman_kolmogorov` returns.

    Attributes:
        lagtimes: the multiples of the lag, in frames.
        times: the same in `time_unit`.
        predicted: entry `[k, i, j]` is the probability to go from macrostate `i` to macrostate `j`
            in `lagtimes[k]`, by the tested model.
        estimated: the same from the data at that lag; NaN where there is no estimate.
        low: the lower ends of the intervals of those estimates; NaN without error bars.
        high: their upper ends.
        labels: the label of each state.
        memberships: each state's PCCA+ membership of each macrostate.
        time_unit: the unit of `times`.
        notes: what could not be tested.
        weights: the norm of the fit: None or "counts".
        methods: how the error bars were found at each lag: "projected", or None without any.
        names: those of the macrostates. In a study with your own, the test is still on those of
            PCCA+, each of which is named after the largest of yours that lies in it.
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
    names: list[str]

    @property
    def max_deviation(self) -> float:
        """The largest difference between the two; NaN if no longer lag has an estimate."""
        return float(np.fmax.reduce(np.abs(self.predicted - self.estimated)[1:], axis=None))

    @property
    def largest_factor(self) -> float:
        """The largest factor between a predicted probability and the estimate's interval.

        It is taken over the probabilities to leave each macrostate, and to reach each other one
        that gets a tenth of those who leave. It is 1 if every prediction lies within its interval,
        and NaN if no longer lag has an estimate.
        """
        predicted, low, high = self._moves()
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.maximum(np.maximum(low / predicted, predicted / high), 1)
        return float(np.fmax.reduce(factors, axis=None, initial=np.nan))

    @property
    def resolution(self) -> float:
        """The least factor by which the test would notice a wrong rate of leaving a macrostate.

        It is that of the macrostate with the widest intervals, and NaN without error bars.
        """
        low, high = (1 - np.einsum("kii->ki", end[1:]) for end in (self.high, self.low))
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.sqrt(np.fmin.reduce(high / low, axis=0, initial=np.nan).max()))

    def _moves(self) -> np.ndarray:
        """The predictions that `largest_factor` judges, and the two ends of their estimates."""
        low, high = (np.where(np.isnan(end), self.estimated, end) for end in (self.low, self.high))
        # On the diagonal, the probability to stay gives way to the probability to leave.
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
                name,
                self.predicted[k, i, i],
                with_interval(self.estimated[k, i, i], self.low[k, i, i], self.high[k, i, i]),
            )
            for k, time in enumerate(self.times)
            for i, name in enumerate(short_names(self.names))
        ]
        summary = f"Largest deviation over all pairs of macrostates: {self.max_deviation:.3f}"
        return Table(header, rows, [summary, *self.notes])

    def plot(self, ax: Any = None) -> Any:
        """Draw the probability to stay in each macrostate: predicted lines, and estimated points.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        for i, name in enumerate(self.names):
            colour = macrostate_colour(i)
            ax.plot(self.times, self.predicted[:, i, i], color=colour, label=legend_label(name))
            ax.plot(self.times, self.estimated[:, i, i], "o", color=colour, ms=4)
            ax.vlines(self.times, self.low[:, i, i], self.high[:, i, i], color=colour)
        ax.plot([], [], "-", color="0.3", label="predicted")
        ax.plot([], [], "o", color="0.3", ms=4, label="estimated")
        ax.set_ylabel("probability to be in the same macrostate")
        time_axis(ax, "x", "lag", self.time_unit, self.times)
        return legend_beside(ax)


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

    This is the test of a study's Prediction check. It follows macrostates from PCCA+, as deeptime's
    does, but fits no model at the longer lags: the frames are projected on the tested model's slow
    eigenvectors, with its delay. For a test against models of your own, use `model.ck_test`.

    Args:
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        lagtime: the lag of the tested model, in frames.
        n_sets: the number of macrostates.
        n_multiples: test each multiple of the lag up to this one. With "auto", six lags reach the
            slowest timescale, or as far as the runs allow.
        n_samples: the number of resamples for intervals, or 0 for none.
        method: has no effect, as the error bars are always projected.
        confidence: the probability that an interval should hold the true value.
        block_length: the frames of each resampled block, as in `bootstrap`.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.
        n_jobs, progress: have no effect, as only one model is fitted.
        random_state: seeds the resampling.
        **params: any other parameter of `RiemannianReversibleMSM`.

    Returns:
        The predicted and the estimated probabilities to go from each macrostate to each.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(50_000) < 0.01) % 2
        >>> mr.chapman_kolmogorov(path, 2).max_deviation < 0.01
        True
    """
    settings = settings_from(lagtime, with_pi_of(dtrajs, params))
    time = frame_time_of(dtrajs, frame_time)
    n_sets = whole_number(n_sets, "n_sets", 2)
    multiples = None
    if not isinstance(n_multiples, str) or n_multiples != "auto":
        multiples = 1 + np.arange(whole_number(n_multiples, "n_multiples", 2, unless="'auto'"))
    resampling = Resampling.check(n_samples, confidence, block_length, method, random_state)
    with one_thread():
        fit = fit_counts(count_for(frames_of(dtrajs, settings), settings), settings)
        model_of(fit).pcca(n_sets)  # refuses too many macrostates, and warns of empty ones
        test = projected_test(fit, n_sets, resampling, time, multiples)
    raise_warnings(fit.warnings)
    too_long = test.lagtimes[np.isnan(test.estimated[:, 0, 0])]
    if len(too_long):
        note = f"The runs are too short for an estimate at these lags: {listed(too_long)}."
        test.notes.append(note)
        warn_caller(note)
    return test


def projected_test(
    fit: Fit,
    n_sets: int,
    resampling: Resampling,
    time: FrameTime,
    multiples: np.ndarray | None = None,
) -> ChapmanKolmogorovResult:
    """Test a fit at these `multiples` of its lag, or by default up to its slowest timescale.

    In `k` lags, the model takes each slow eigenvector to `value ** k` times itself. The data give
    their own map on those vectors: the correlations at the model's delay plus `k` lags, divided by
    those at the delay alone.
    """
    chain = fit.chain()
    frames = frames_behind(fit)
    lagtime = fit.settings.lagtime
    sets = chain.pcca(n_sets)
    values, right = chain.slow(n_sets)
    # The initial distributions and the memberships, in terms of the eigenvectors.
    starts = sets.metastable_distributions @ right
    memberships = (right.T * chain.pi) @ sets.memberships
    delay, basis = _delay_and_basis(fit, right)
    size = basis.shape[1]
    if multiples is None:
        room = (_FURTHEST * frames.typical_length - delay) // lagtime
        most = min(max(relaxation_times(values[1], 1), _FEWEST_MULTIPLES), room)
        multiples = np.unique(np.maximum(np.round(most * np.array(_SHARES)), 1).astype(int))

    blocks = resampling.blocks(frames, lagtime)
    if len(blocks) < 2:
        resampling = replace(resampling, n_samples=0)
    multiplicities = resampling.multiplicities(blocks)
    tested = np.s_[:, : min(size, n_sets), : min(size, n_sets)]
    predicted = []
    estimated = []
    for k in multiples.tolist():
        lags = (delay, delay + k * lagtime)
        sums = frames.lagged_sums(fit.sets.members(0), basis, basis, lags, blocks.cuts)
        mass, change = (np.tensordot(multiplicities, part, 1) for part in sums)
        # A process that the basis lacks keeps the model's own decay.
        maps = np.tile(np.diag(values**k), (len(mass), 1, 1))
        maps[tested] = (np.eye(size) - np.linalg.pinv(mass, rcond=1e-12) @ change)[tested]
        has_frames = mass[:, :1, :1] > 0
        estimated.append(np.where(has_frames, np.clip(starts @ maps @ memberships, 0, 1), np.nan))
        predicted.append((starts * values**k) @ memberships)
    rows = np.stack(estimated, axis=1)  # all the data, and then the resamples
    estimate = resampling.estimate(rows[0], rows[1:], blocks)

    notes = []
    if size < n_sets:
        notes.append(
            f"{n_sets - size} of the processes between the macrostates died out within the delay, "
            "and could not be tested."
        )
    return ChapmanKolmogorovResult(
        lagtimes=multiples * lagtime,
        times=multiples * lagtime * time.value,
        predicted=np.array(predicted),
        estimated=estimate.value,
        low=estimate.low,
        high=estimate.high,
        labels=fit.labels,
        memberships=sets.memberships,
        time_unit=time.unit,
        notes=notes,
        weights=fit.settings.weights,
        methods=["projected" if resampling.n_samples else None] * len(multiples),
        names=numbered_names(n_sets),
    )


def _delay_and_basis(fit: Fit, right: np.ndarray) -> tuple[int, np.ndarray]:
    """The delay of the test, and the functions of the state that the frames are projected on.

    Without a delay those are the eigenvectors `right`. With one, there are as many as outlast it.
    """
    estimate = fit.two_lag
    if estimate is None or not estimate.usable.any():
        return 0, right
    n_sets = right.shape[1]
    size = estimate.basis.shape[1]
    if size <= n_sets:
        return estimate.delay, right[:, :size]
    # Faster processes join the basis, to keep their decay out of that of the slow ones.
    pi = fit.chain().pi
    faster = estimate.basis - right @ ((right.T * pi) @ estimate.basis)
    mixtures = np.linalg.eigh((faster.T * pi) @ faster)[1]
    return estimate.delay, np.c_[right, faster @ mixtures[:, n_sets:]]


class Prediction(Section):
    """The Prediction check. `test` is None if the test could not be run."""

    test: ChapmanKolmogorovResult | None = None

    def measure(self) -> None:
        self._groups: dict[str, list[str]] = {}
        sets = self.context[Macrostates].sets
        if not sets or len(sets) < 2 or self.context.on_barrier or delay_choice(self.fit) is None:
            return
        # The test needs macrostates that are metastable, which the user's own or very many are not.
        are_grouped = sets._are_own or len(sets) > _MOST_TESTED
        n_sets = max(widest_gap(self.chain), 2) if are_grouped else len(sets)
        test = projected_test(self.fit, n_sets, self.context.options.resampling, self.time)
        if are_grouped:
            self._groups = _groups(test.memberships, sets, self.chain.pi)
            test = replace(test, names=list(self._groups))
        self.test = test if len(test.lagtimes) > 1 else None

    def methods(self) -> Iterator[Statement]:
        if self.test is not None:
            text = f"A Chapman-Kolmogorov test was made on {len(self.test.names)} metastable sets"
            lag = self.time.show(self.test.lagtimes[-1])
            yield Statement(90, f"{text}, up to a lag of {lag}", [PRINZ])

    def checks(self) -> Iterator[Check]:
        if not self.context.relaxes:
            return
        if self.context.on_barrier:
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
        else:
            yield AdvisedCheck("Prediction", *self._judged())

    def _judged(self) -> tuple[str, ...]:
        """The level, the text, and any advice that other checks may share."""
        test = self.test
        if test is None or np.isnan(test.largest_factor):
            return "caution", "The Chapman-Kolmogorov test could not be run."
        factor = test.largest_factor
        found = "agree with the data"
        if factor >= 1.005:  # a smaller one would be printed as 1.00
            found = "miss the data"
            if self.context.n_samples:
                found += " beyond their errors"
            size = f"{factor:.2f}" if factor < 1000 else "over 1,000"
            found += f" by a factor of {size}"
        lag = self.time.show(test.lagtimes[-1])
        text = f"Up to a lag of {lag}, predicted moves between macrostates {found}."
        times = self.context[Timescales]
        level = level_of(factor, _PREDICTION_FACTOR)
        if level != "pass":
            return level, text, times.better_model
        if test.notes:
            return "caution", f"{text} {test.notes[0]} Ask for fewer macrostates."
        if test.resolution > _COARSEST_RESOLUTION:
            doubt = "But the errors are too wide for that to mean much"
            if test.predicted.shape[1] > 2:
                advice = "ask for fewer macrostates, or sample the rarest more."
                return "caution", f"{text} {doubt}: {advice}"
            return "caution", f"{text} {doubt}.", self.context.against_noise
        reach = (test.lagtimes[-1] + self.fit.settings.delay) * self.time.value
        reach /= max(times.slowest, 1e-300)
        if reach < _LEAST_REACH:
            doubt = f"But the runs reach only {reach:.1%} of the slowest timescale"
            return "caution", f"{text} {doubt}: use longer ones."
        return level, text

    def parts(self) -> Iterator[Part]:
        blocks: list[Any] = ["Not run: it needs two macrostates, and runs of at least three lags."]
        if self.test is not None:
            text = (
                "Each panel has the probability to go from one macrostate to another. Lines are "
                "what this model predicts. Points come from the data at the longer lags, and "
                "should lie on the lines."
            )
            numbers = Folded("The numbers of the diagonal", [self.test._table()])
            blocks = [text, _picture(self.test), numbers]
            if self._groups:
                text = "The test needs metastable sets, so it is on those of PCCA+."
                for name, own in self._groups.items():
                    if own != [name]:
                        text += f" '{name}' holds {listed(own, len(own)) or 'no macrostate whole'}."
                blocks.append(Note(text))
        yield Part(90, "Chapman-Kolmogorov test", blocks)


def _groups(memberships: np.ndarray, sets: Partition, pi: np.ndarray) -> dict[str, list[str]]:
    """A name for each column of memberships, with the macrostates that lie most in it."""
    shares = np.array([sets.sums(pi * column) for column in memberships.T])
    order = [k for k in np.argsort(-shares.sum(axis=0)) if shares[:, k].any()]
    groups: dict[str, list[str]] = {}
    for number in range(len(shares)):
        within = [sets.names[k] for k in order if shares[:, k].argmax() == number]
        # A macrostate may itself span several metastable sets, or leave one out.
        name = f"group {number}"
        if within:
            name = within[0] if len(within) == 1 else f"{within[0]} etc."
        groups[name] = within
    return groups


def _picture(test: ChapmanKolmogorovResult) -> Picture:
    lag, source, target = np.indices(test.predicted.shape)
    numbers = {
        f"lag ({test.time_unit})": test.times[lag],
        "from set": source,
        "to set": target,
        "predicted": test.predicted,
        "estimated": test.estimated,
        "95% low": test.low,
        "95% high": test.high,
        "from": np.take(test.names, source),
        "to": np.take(test.names, target),
    }
    side = float(np.clip(1.35 * test.predicted.shape[1], 3.6, 8.2))  # of the grid, in inches
    return Picture(
        "chapman-kolmogorov",
        "Predicted and estimated probabilities to go from each macrostate to each",
        partial(_draw_grid, test),
        numbers,
        size=(side + 1, 0.75 * side + 1),
        margins=(0.7, 0.5, 0.3, 0.5),
    )


def _draw_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    """Draw a panel for each pair of macrostates, with the sources in rows.

    All the panels share one pair of axes, as a hundred of their own would take seconds to draw.
    """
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
    # All the predictions make one line, and all the intervals another, which NaN breaks apart.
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
    """The place within a panel of a value between 0 and 1."""
    return _PANEL * (_PAD + (1 - 2 * _PAD) * share)


def _label_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    """Name the rows and the columns, and mark both ends of each panel's axes."""
    n = test.predicted.shape[1]
    edge = n - 1 + _PANEL  # the right and the top of the grid
    limits = (-0.01, edge + 0.01)
    ax.set(xlim=limits, ylim=limits)
    ax.set_axis_off()
    size = 8 if n < 6 else 7
    factor, unit = suited(test.time_unit, test.times)
    for k, name in enumerate(short_names(test.names)):
        middle = k + _PANEL / 2
        ax.text(middle, edge + 0.03, f"to {literal(name, 20)}", ha="center", va="bottom", size=8)
        ax.text(
            edge + 0.04,
            edge - middle,
            f"from {literal(name, 14)}",
            size=8,
            va="center",
            rotation=-90,
        )
        for end in (0, 1):
            time = rounded(end * test.times[-1] * factor)
            ax.text(k + _within(end), -0.04, time, ha="center", va="top", size=size)
            ax.text(-0.04, k + _within(end), str(end), ha="right", va="center", size=size)
    ax.figure.supxlabel(FrameTime(unit=unit).label("lag"), size=9, y=0.012)
    ax.figure.supylabel("probability", size=9, x=0.2 / ax.figure.get_figwidth())
