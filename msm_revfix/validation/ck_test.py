"""The Chapman-Kolmogorov test: does the model predict what longer lags show?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.chains.checks import whole_number
from msm_revfix.msm.assembly import assemble
from msm_revfix.msm.data import count_for
from msm_revfix.msm.estimation import fit_counts
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.presentation.axes import axes_or_new
from msm_revfix.presentation.tables import Table, Tabulated, with_interval
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.parallel import one_thread
from msm_revfix.validation.fitting import frames_of, settings_from
from msm_revfix.validation.measuring import Quantities, Workers
from msm_revfix.validation.quantities import SetMoves
from msm_revfix.validation.resampling import Resampling
from msm_revfix.validation.scanning import Scan, Scanned


@dataclass(frozen=True, eq=False, repr=False)
class ChapmanKolmogorovResult(Tabulated):
    """What `chapman_kolmogorov` returns.

    Attributes:
        lagtimes, times: the multiples of the lag, in frames and in `time_unit`.
        predicted: entry `[k, i, j]` is the chance to go from set `i` to set `j` in `lagtimes[k]`,
            by the tested model.
        estimated, low, high: the same by a model fitted at that lag; NaN where there is none.
        labels, memberships: each state's label, and its PCCA+ membership of each set.
        notes: what went wrong at which lag.
        weights: the norm of every fit: None or "counts".
        methods: of the error bars at each lag: "projected", "refit" or None.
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

    def _table(self) -> Table:
        header = (f"lag ({self.time_unit})", "stay in set", "predicted", "estimated")
        rows = [
            (
                time,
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
        """The chance to stay in each set: lines predicted, points estimated. Returns the axes."""
        ax = axes_or_new(ax)
        for i in range(self.predicted.shape[1]):
            colour = f"C{i}"
            ax.plot(self.times, self.predicted[:, i, i], color=colour, label=f"set {i}")
            ax.plot(self.times, self.estimated[:, i, i], "o", color=colour, ms=4)
            ax.vlines(self.times, self.low[:, i, i], self.high[:, i, i], color=colour)
        ax.plot([], [], "-", color="0.3", label="predicted")
        ax.plot([], [], "o", color="0.3", ms=4, label="estimated")
        ax.set(
            xlabel=FrameTime(unit=self.time_unit).label("lag"),
            ylabel="chance to be in the same set",
        )
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax


def chapman_kolmogorov(
    dtrajs: Any,
    lagtime: int,
    n_sets: int = 2,
    *,
    n_multiples: int = 5,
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
    """Compare the model at `lagtime` with models at up to `n_multiples` times that lag.

    The test follows `n_sets` metastable sets from PCCA+, as deeptime's does. `n_samples` above 0
    adds bootstrap intervals to the estimates. The other arguments are those of `bootstrap`.
    Every model has the weights and the delay of the tested one.
    """
    settings, time = settings_from(lagtime, params), FrameTime.parse(frame_time)
    n_sets = whole_number(n_sets, "n_sets", 2)
    n_multiples = whole_number(n_multiples, "n_multiples", 2)
    resampling = Resampling.check(n_samples, confidence, block_length, method, random_state)
    frames = frames_of(dtrajs, settings)
    with one_thread():
        counts = count_for(frames, settings)
        fit = fit_counts(counts, settings)
        test = SetTest(assemble(fit, counts.full, counts.mode), n_sets, n_multiples)
    found = Scan(frames, settings, resampling, Workers(n_jobs, progress)).around(fit, test.wanted)
    raise_warnings(found.trouble)
    return test.result(found, time)


class SetTest:
    """What a model predicts, and what to measure at which lags to test that."""

    def __init__(self, model: ReversibleMSM, n_sets: int, n_multiples: int) -> None:
        self._moves = SetMoves(model.state_symbols(), model.pcca(n_sets))
        multiples, observe = range(1, n_multiples + 1), self._moves.observable
        self._predicted = np.array([observe(model, k) for k in multiples])
        self.wanted: dict[int, Quantities] = {
            k * model.lagtime: {"moves": self._moves} for k in multiples
        }

    def result(self, scanned: Scanned, time: FrameTime) -> ChapmanKolmogorovResult:
        lags, found = np.array(list(self.wanted)), scanned[list(self.wanted)]
        estimate = found.stacked("moves")
        return ChapmanKolmogorovResult(
            lagtimes=lags,
            times=lags * time.value,
            predicted=self._predicted,
            estimated=estimate.value,
            low=estimate.low,
            high=estimate.high,
            labels=self._moves.labels,
            memberships=self._moves.sets.memberships,
            time_unit=time.unit,
            notes=list(map(str, found.trouble)),
            weights=found.weights,
            methods=found.methods,
        )
