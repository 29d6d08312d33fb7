"""The base class of a study's analyses, `Section`, and the `Context` that they share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.messages import FactWarning, either
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.bootstrap.measuring import Quantities, Scanned, Workers
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.lag_convergence import (
    JUDGED_MULTIPLES,
    lacks_time_order,
    longest_lag,
    round_lags,
)
from msm_revfix.kinetics.options import StudyOptions
from msm_revfix.msm.barrier_starts import started_on_barrier
from msm_revfix.msm.chain import relaxation_times
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.report.blocks import Part
from msm_revfix.report.methods import Statement
from msm_revfix.report.verdict import Check

# The factor between the ends of a 95% interval up to which the Sampling check passes. About 30
# events give such an interval.
PASSING_SPAN = 2.1
# With so many passages counted in one direction, a timescale should be known to 10%. An interval
# that is still wide then points to the states, and not to the sampling.
MANY_PASSAGES = 50
# With an interval wider than this factor, no other lag or delay would settle anything.
_HOPELESS_SPAN = 4
# The multiples of the model's lag that the Lag and Passage checks compare.
_JUDGED_LAGS = (0.2, 0.5, 1, *JUDGED_MULTIPLES)
# Further multiples, which only show in the figure whether the timescales stay level.
_DRAWN_LAGS = (10, 40)
# They are left out above so many states, where their dense counts would take most of the time.
_MOST_STATES_DRAWN = 1000

S = TypeVar("S", bound="Section")


class Headline(NamedTuple):
    """A figure that opens the verdict, and whose interval the Sampling check judges."""

    name: str
    span: float  # its `interval_span`
    sentence: list[str]  # the pieces of a `Sentence`
    n_passages: int = 0  # that the runs are known to hold


class Section:
    """One analysis. Every hook may be left out.

    The runner calls `measure`, resamples the `quantities` of all sections at once, and calls
    `finish`. The other hooks only say what was found.
    """

    def __init__(self, context: "Context") -> None:
        self.context = context
        self.data = context.data
        self.time = context.data.time
        self.fit = context.fit
        self.model = context.model
        self.chain = context.fit.chain()

    def applies(self) -> bool:
        """Whether this study has any use for the analysis. If not, no other hook is called."""
        return True

    def measure(self) -> None:
        """Find what needs no error bars."""

    def quantities(self, lag: int) -> Quantities:
        """What to measure with error bars at this one of `context.lags`, each by its own name."""
        return {}

    def finish(self, estimates: dict[str, Estimate]) -> None:
        """Take the estimates at the model's lag. Those of all lags are in `context.scanned`."""

    def headlines(self) -> Iterable[Headline]:
        """The figures with which the verdict opens."""
        return ()

    def checks(self) -> Iterable[Check]:
        """The lines that this analysis adds to the verdict."""
        return ()

    def values(self) -> dict[str, Any]:
        """The keys that this analysis adds to the JSON."""
        return {}

    def notes(self) -> Iterable[str]:
        """Remarks for the JSON and the printed text."""
        return ()

    def printed(self) -> Iterable[Any]:
        """The paragraphs and tables that a study prints."""
        return ()

    def parts(self) -> Iterable[Part]:
        """The parts of the report. Each picture also becomes files, and one of `Study.figures`."""
        return ()

    def methods(self) -> Iterable[Statement]:
        """The sentences that this analysis adds to the methods, on what it really did."""
        return ()

    def write(self, folder: Path, solvent: bool) -> None:
        """Write further files into the draft of the results folder."""


@dataclass(eq=False)
class Context:
    """The data and their fit. `context[SomeSection]` is that section, once it has measured."""

    data: DataRecord
    options: StudyOptions
    workers: Workers
    frames: Frames
    counts: Counts
    fit: Fit
    model: ReversibleMSM
    seconds: float  # that the fit took
    warnings: list[str]  # on the data, beside the dataset's own
    scanned: Scanned = field(init=False)
    sections: list[Section] = field(default_factory=list)  # those that apply
    _known: dict[type, Any] = field(default_factory=dict)

    def __getitem__(self, kind: type[S]) -> S:
        if kind not in self._known:
            section = self._known[kind] = kind(self)
            if section.applies():
                section.measure()
        return self._known[kind]

    @property
    def lag(self) -> int:
        return self.fit.settings.lagtime

    @cached_property
    def lags(self) -> list[int]:
        """The model's lag and those around it. A round lag gets round ones, as in `choose_lag`."""
        lag = self.lag
        settings = self.fit.settings
        most = max(longest_lag(self.frames, 0 if settings.auto_delay else settings.delay), lag)
        slowest = relaxation_times(self.fit.chain().slow(2)[0][-1], lag)
        is_large = len(self.fit.labels) > _MOST_STATES_DRAWN
        drawn = () if self.on_barrier or is_large else _DRAWN_LAGS
        multiples = [*_JUDGED_LAGS, *(k for k in drawn if k * lag < slowest)]
        lags = np.maximum(np.round(lag * np.array(multiples)), 1).astype(int)
        grid = round_lags(3 * lags.max())
        if lag in grid:
            lags = np.take(grid, np.searchsorted(grid, lags))
        return np.unique(lags[lags <= most]).tolist()

    @cached_property
    def on_barrier(self) -> bool:
        """Whether the runs were started on a barrier, and so need not cross it."""
        return started_on_barrier(self.fit)

    @cached_property
    def relaxes(self) -> bool:
        """Whether the model has a slowest process, and that dies out."""
        return self.model.n_states > 1 and abs(self.model.eigenvalues(2)[1]) <= 1 - 1e-14

    @cached_property
    def lacks_time_order(self) -> bool:
        """Whether each frame is nearly independent of the one before."""
        return lacks_time_order(self.fit)

    @property
    def is_about_binding(self) -> bool:
        return self.data.ligand is not None or self.options.concentration is not None

    @property
    def estimates(self) -> dict[str, Estimate]:
        """What the sections had measured at the model's lag, by the names of their quantities."""
        return self.scanned.by_lag[self.lag].measured.estimates

    @property
    def n_samples(self) -> int:
        """The resamples behind the error bars at the model's lag; 0 if there are none."""
        return len(self.estimates["timescales"].samples)

    @property
    def headlines(self) -> list[Headline]:
        return [headline for section in self.sections for headline in section.headlines()]

    @property
    def widest_interval(self) -> float:
        """The largest `interval_span` among the headlines."""
        return float(np.fmax.reduce([headline.span for headline in self.headlines]))

    @property
    def against_noise(self) -> str:
        """The advice for a noisy figure: more sampling, or else better states."""
        n_passages = max(headline.n_passages for headline in self.headlines)
        if n_passages < MANY_PASSAGES:
            return self.sample_more
        return (
            f"With {n_passages:,} passages in the runs, the noise comes from states that blur the "
            "slow process: try finer states, or better features."
        )

    @property
    def sample_more(self) -> str:
        """The advice to sample more, with the amount that would pass the Sampling check."""
        # The logarithm of an interval's span falls with the square root of the amount of data.
        more = (np.log(self.widest_interval) / np.log(PASSING_SPAN)) ** 2
        amount = f", about {float(f'{more:.1g}'):,.0f} times as much" if 1.5 < more < np.inf else ""
        return (
            f"The slow transition is seen too rarely: sample it more{amount}. Less will do if the "
            f"runs start where {either('next_runs', 'msm-revfix next')} says."
        )

    def advice(self, otherwise: str) -> str:
        """The advice `otherwise`, unless the intervals are too wide for it to help."""
        return self.against_noise if self.widest_interval > _HOPELESS_SPAN else otherwise

    def warned(self, category: type[Warning]) -> str:
        """The fit's warnings of exactly this kind, with their times in the dataset's unit."""
        return " ".join(
            w.describe(self.data.time.show) if isinstance(w, FactWarning) else str(w)
            for w in self.model.fit_warnings
            if type(w) is category
        )


def interval_span(low: float, high: float) -> float:
    """The factor between the ends of an interval; NaN if there is none."""
    return np.inf if low <= 0 else float(high / low)
