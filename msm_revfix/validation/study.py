"""One model with all its checks. Every lag is counted and fitted once, for all of them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msm_revfix.analysis.sets import MetastableSets, metastable_sets
from msm_revfix.chains.dtrajs import Dtrajs
from msm_revfix.chains.frames import Frames
from msm_revfix.msm.assembly import assemble
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.data import count_for
from msm_revfix.msm.estimation import fit_counts
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.compiled import timed
from msm_revfix.runtime.parallel import one_thread, run_tasks
from msm_revfix.validation.ck_test import ChapmanKolmogorovResult, SetTest
from msm_revfix.validation.comparison import Comparison, compare_model
from msm_revfix.validation.delay_choice import DelayAdvice, advise_delay
from msm_revfix.validation.fitting import frames_of
from msm_revfix.validation.lag_scan import ImpliedTimescales, timescales_of
from msm_revfix.validation.measuring import Quantities, Workers
from msm_revfix.validation.quantities import of_sets
from msm_revfix.validation.resampling import Estimate, Resampling
from msm_revfix.validation.scanning import Scan
from msm_revfix.validation.slow_times import Timescales

_LAG_FACTORS = (0.2, 0.5, 1, 2, 4, 8)
_N_TIMESCALES, _N_MULTIPLES = 3, 5


@dataclass(frozen=True)
class Study:
    """`sets` and `ck_test` are None if the model is too small or too odd for them; see `notes`.

    Attributes:
        method: of the error bars at the model's lag: "projected", "refit", or None for none.
        set_populations, passage_times: those of `sets`, with error bars if there are any.
        advice: the delay that would be enough, if one can be tried.
    """

    model: ReversibleMSM
    counts: Counts
    n_frames: int
    n_trajectories: int
    time: FrameTime
    n_samples: int
    method: str | None
    scan: ImpliedTimescales
    comparison: Comparison
    sets: MetastableSets | None
    set_populations: Estimate | None
    passage_times: Estimate | None
    ck_test: ChapmanKolmogorovResult | None
    advice: DelayAdvice | None
    notes: list[str]

    @property
    def at_lag(self) -> int:
        """The row of `scan` at the model's lag."""
        return int(np.searchsorted(self.scan.lagtimes, self.model.lagtime))

    @property
    def dropped_share(self) -> float:
        """Of the assigned frames, those outside the largest set."""
        return float(
            1 - self.model.count_model.state_histogram.sum() / self.counts.raw.visits.sum()
        )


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
    method: str = "auto",
) -> Study:
    """Fit and validate. The result is the same for any `n_jobs`, but for the run times."""
    frames, resampling = frames_of(dtrajs, settings), Resampling.usual(n_samples, method, seed)
    with one_thread():
        counts = count_for(frames, settings)
        fit, seconds = timed(partial(fit_counts, counts, settings))
        model = assemble(fit, counts.full, counts.mode)
        sets, notes = _find_sets(model, n_sets, time)
        test, advice = _set_test(model, sets, frames), advise_delay(fit.plain, settings.delay)

    trial_delay = advice.delay if advice and not settings.delay else 0
    lags, wanted = _plan(fit, frames, Timescales(_N_TIMESCALES, trial_delay=trial_delay), test)
    wanted[settings.lagtime] |= of_sets(sets)
    scan = Scan(
        frames, replace(settings, check_kinetics=False), resampling, Workers(n_jobs, progress)
    )
    found = scan.around(replace(fit, trouble=[]), wanted)
    own = found.by_lag[settings.lagtime].measured
    # As a task, so that with workers Ctrl-C need not wait for deeptime's compiled loop.
    compare = partial(compare_model, model, _N_TIMESCALES, time)
    (comparison,) = run_tasks(compare, [seconds], "MLE", n_jobs=n_jobs)
    passage = own.estimates.get("passage_times")
    return Study(
        model=model,
        counts=counts,
        n_frames=len(frames),
        n_trajectories=len(dtrajs.arrays),
        time=time,
        n_samples=len(own.estimates["timescales"].samples),
        method=own.method,
        scan=timescales_of(found[lags], settings.delay, trial_delay, time),
        comparison=comparison,
        sets=sets,
        set_populations=own.estimates.get("set_populations"),
        passage_times=passage and passage.scaled(time.value),
        ck_test=test.result(found, time) if test else None,
        advice=advice,
        notes=notes,
    )


def _find_sets(
    model: ReversibleMSM, n_sets: int | None, time: FrameTime
) -> tuple[MetastableSets | None, list[str]]:
    if n_sets is not None and n_sets > model.n_states:
        raise ValueError(f"Cannot make {n_sets} sets of {model.n_states} states. Ask for fewer.")
    try:
        return metastable_sets(model, n_sets, frame_time=time), []
    except (ValueError, RuntimeError, AssertionError) as error:
        return None, [f"PCCA+ found no metastable sets: {error}"]


def longest_lag(frames: Frames, delay: int) -> int:
    """The longest lag worth testing: it leaves half of the longest run to start from."""
    return (frames.runs.longest - delay) // 2


def _set_test(model: ReversibleMSM, sets: MetastableSets | None, frames: Frames) -> SetTest | None:
    n_multiples = min(_N_MULTIPLES, longest_lag(frames, model.settings["delay"]) // model.lagtime)
    if sets is None or len(sets) < 2 or n_multiples < 2:
        return None
    return SetTest(model, len(sets), n_multiples)


def _plan(
    fit: Fit, frames: Frames, timescales: Timescales, test: SetTest | None
) -> tuple[list[int], dict[int, Quantities]]:
    """The lags of the timescales, and all that is to be measured at each lag."""
    lag = fit.settings.lagtime
    most = max(longest_lag(frames, fit.settings.delay), lag)
    lags = sorted({k for f in _LAG_FACTORS if (k := max(round(f * lag), 1)) <= most})
    wanted: dict[int, Quantities] = {k: {"timescales": timescales} for k in lags}
    for k, quantities in test.wanted.items() if test else ():
        wanted[k] = wanted.get(k, {}) | quantities
    return lags, wanted
