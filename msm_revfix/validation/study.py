"""One model with all its checks: what a report shows."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.analysis.sets import MetastableSets, metastable_sets, suggest_n_sets
from msm_revfix.chains.dtrajs import Dtrajs
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.estimation import estimate
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.parallel import one_thread, run_tasks
from msm_revfix.validation.ck_test import ChapmanKolmogorovResult, chapman_kolmogorov
from msm_revfix.validation.comparison import Comparison, compare_counts
from msm_revfix.validation.fitting import counts_at
from msm_revfix.validation.lag_scan import ImpliedTimescales, implied_timescales
from msm_revfix.validation.resampling import count_units

_LAG_FACTORS = (0.2, 0.5, 1, 2, 4, 8)
_MLE_WORK = 2e9  # counts times iterations: some ten seconds


@dataclass(frozen=True)
class Study:
    """`sets` and `ck_test` are None if the model is too small or too odd for them; see `notes`."""

    model: ReversibleMSM
    counts: Counts
    n_frames: int
    n_trajectories: int
    time: FrameTime
    n_samples: int
    scan: ImpliedTimescales
    comparison: Comparison
    sets: MetastableSets | None
    ck_test: ChapmanKolmogorovResult | None
    notes: list[str]

    @property
    def at_lag(self) -> int:
        """The row of `scan` at the model's lag."""
        return int(np.searchsorted(self.scan.lagtimes, self.model.lagtime))

    @property
    def dropped_share(self) -> float:
        """Of the assigned frames, those outside the largest set."""
        histogram = self.counts.histogram
        return float(1 - histogram[self.model.state_symbols()].sum() / histogram.sum())


def default_samples(n_counts: int) -> int:
    """Bootstrap samples that a model with so many distinct transitions can afford."""
    return 100 if n_counts <= 100_000 else 20 if n_counts <= 1_000_000 else 0


def analyse(
    dtrajs: Dtrajs,
    settings: Settings,
    time: FrameTime,
    *,
    n_sets: int | None,
    n_samples: int | None,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Study:
    """Fit and validate. The result is the same for any `n_jobs`, but for the run times."""
    lag = settings.lagtime
    if settings.count_mode == "effective":  # these do not add up over trajectories
        counts = counts_at(dtrajs, settings)
    else:
        counts = count_units(dtrajs, settings, None, n_jobs).whole()
    notes, sets, ck_test = [], None, None
    with one_thread():
        model = estimate(counts, settings)
        if n_sets is not None and n_sets > model.n_states:
            raise ValueError(
                f"Cannot make {n_sets} sets of {model.n_states} states. Ask for fewer."
            )
        try:
            sets = metastable_sets(model, n_sets or suggest_n_sets(model))
        except (ValueError, RuntimeError, AssertionError) as error:
            notes.append(f"PCCA+ found no metastable sets: {error}")

    n_samples = default_samples(counts.pairs.nnz) if n_samples is None else n_samples
    options: dict[str, Any] = settings.as_params() | {"check_kinetics": False, "random_state": seed}
    options |= {"n_samples": n_samples, "frame_time": time, "n_jobs": n_jobs, "progress": progress}
    del options["lagtime"]
    longest = dtrajs.longest // 2
    lags = [k for f in _LAG_FACTORS if (k := max(round(f * lag), 1)) <= max(longest, lag)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Lag \d+:")  # each result keeps them as notes
        scan = implied_timescales(dtrajs, lags, n_timescales=3, **options)
        if sets is not None and len(sets) > 1 and longest >= 2 * lag:
            n_multiples = min(5, longest // lag)
            ck_test = chapman_kolmogorov(dtrajs, lag, len(sets), n_multiples=n_multiples, **options)
    max_iter = int(np.clip(_MLE_WORK / counts.pairs.nnz, 100, 1_000_000))
    # As a task, so that with workers Ctrl-C need not wait for deeptime's compiled loop.
    compare = partial(compare_counts, counts, replace(settings, check_kinetics=False), 3, time)
    ((comparison, _),) = run_tasks(compare, [max_iter], "MLE", n_jobs=n_jobs)
    n_frames = sum(map(len, dtrajs.arrays))
    return Study(
        model,
        counts,
        n_frames,
        len(dtrajs.arrays),
        time,
        n_samples,
        scan,
        comparison,
        sets,
        ck_test,
        notes,
    )
