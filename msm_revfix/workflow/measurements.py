"""One model with all its checks. Every lag is counted and fitted once, for all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.paths import TransitionPaths, paths_between
from msm_revfix.analysis.sets import MetastableSets, metastable_sets
from msm_revfix.chains.dtrajs import Dtrajs
from msm_revfix.chains.frames import Frames
from msm_revfix.linalg.matrices import restrict
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.delay.correction import delay_ladder
from msm_revfix.msm.estimation import assemble, count_for, fit_counts
from msm_revfix.msm.estimator import frames_of
from msm_revfix.msm.fit import ConnectedSets, Fit
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.modes import relaxation_times
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.compiled import timed
from msm_revfix.runtime.parallel import one_thread, run_tasks
from msm_revfix.validation.ck_test import ChapmanKolmogorovResult, projected_test
from msm_revfix.validation.comparison import Comparison, compare_model
from msm_revfix.validation.counted_passages import CountedPassages, passages_in
from msm_revfix.validation.lag_convergence import LagFinding
from msm_revfix.validation.lag_scan import ImpliedTimescales, timescales_of
from msm_revfix.validation.measuring import Quantities, Scan, Scanned, Workers, measure
from msm_revfix.validation.quantities import Timescales, Transition, of_sets
from msm_revfix.validation.resampling import Estimate, Resampling
from msm_revfix.workflow.lag_choice import longest_lag, round_lags

_JUDGED_LAGS, _DRAWN_LAGS = (0.2, 0.5, 1, 2, 4), (10, 40)  # multiples of the model's
_N_TIMESCALES = 3
_WINDOW, _WINDOW_OF_RUN = 0.05, 1 / 3  # of the relaxation between two ends, and of the runs

PathFinder = Callable[[Chain, MetastableSets, FrameTime], TransitionPaths]


@dataclass(frozen=True, eq=False)
class Trap:
    """Linked states outside the model, and all their frames, in which no way back was seen."""

    labels: np.ndarray
    n_frames: int


@dataclass(frozen=True)
class Study:
    """`sets` and `ck_test` are None if the model is too small or too odd for them; see `notes`.

    Attributes:
        method: of the error bars at the model's lag: "projected", "refit", or None for none.
        set_populations, passage_times: those of `sets`, with error bars if there are any.
        paths: the headline transition, with error bars. Where it is None, `no_paths` says why.
        counted: the same transition, counted in the runs.
        passage_by_lag: its mean first-passage time in the models of nearby lags.
        input_warnings: what was found wrong with the data.
    """

    model: ReversibleMSM
    counts: Counts
    n_frames: int
    n_trajectories: int
    time: FrameTime
    n_samples: int
    method: str | None
    scan: ImpliedTimescales
    lag_finding: LagFinding
    comparison: Comparison
    sets: MetastableSets | None
    set_populations: Estimate | None
    passage_times: Estimate | None
    paths: TransitionPaths | None
    no_paths: list[str]
    counted: CountedPassages | None
    passage_by_lag: dict[int, float]
    ck_test: ChapmanKolmogorovResult | None
    traps: list[Trap]
    input_warnings: list[str]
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


def default_paths(chain: Chain, sets: MetastableSets, time: FrameTime) -> TransitionPaths:
    return paths_between(chain, sets, None, None, time)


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
    find_paths: PathFinder = default_paths,
    input_warnings: Sequence[str] = (),
) -> Study:
    """Fit and validate. The result is the same for any `n_jobs`, but for the run times."""
    frames, resampling = frames_of(dtrajs, settings), Resampling.usual(n_samples, method, seed)
    with one_thread():
        counts = count_for(frames, settings)
        fit, seconds = timed(partial(fit_counts, counts, settings))
        model = assemble(fit, counts.full, counts.mode)
        sets, notes = _find_sets(model, n_sets, time)
        paths, no_paths = _find_paths(find_paths, model, sets, time)
        testable = sets is not None and len(sets) > 1 and delay_ladder(fit) is not None
        test = projected_test(fit, len(sets or ()), resampling, time) if testable else None
        trial_delay = _trial_delay(fit)

    wanted = _plan(fit, frames, Timescales(_N_TIMESCALES, trial_delay=trial_delay), paths)
    wanted[settings.lagtime] |= of_sets(sets)
    scan = Scan(
        frames, replace(settings, check_kinetics=False), resampling, Workers(n_jobs, progress)
    )
    # The error bars of the other lags are only drawn, and are not worth a hundred refits each.
    found = scan.around(replace(fit, warnings=[]), wanted, "projected" * (method == "auto"))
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
        scan=timescales_of(found, settings, trial_delay, time),
        lag_finding=found.finding(settings.lagtime),
        comparison=comparison,
        sets=sets,
        set_populations=own.estimates.get("set_populations"),
        passage_times=passage and passage.scaled(time.value),
        paths=paths and Transition.with_intervals(paths, own.estimates["transition"], time.value),
        no_paths=no_paths,
        counted=count_transition(frames, paths, time) if paths else None,
        passage_by_lag=_passage_by_lag(found, time),
        ck_test=test if test and len(test.lagtimes) > 1 else None,
        traps=find_traps(fit.sets),
        input_warnings=list(input_warnings),
        notes=notes,
    )


def count_transition(frames: Frames, paths: TransitionPaths, time: FrameTime) -> CountedPassages:
    """The passages between the ends of `paths` that last a twentieth of their relaxation time."""
    relaxation = (1 - paths.flux / paths.rate) / paths.rate / time.value
    window = min(_WINDOW * relaxation, _WINDOW_OF_RUN * frames.typical_length)
    return passages_in(frames, paths.source, paths.target, max(int(window), 1), time)


def paths_with_intervals(
    paths: TransitionPaths, frames: Frames, settings: Settings, resampling: Resampling
) -> TransitionPaths:
    """Error bars for the paths of a model that was fitted earlier, to these frames."""
    if not resampling.n_samples:
        return paths
    with one_thread():
        fit = fit_counts(count_for(frames, settings), settings)
        measured = measure(fit, {"transition": Transition.between(paths)}, resampling)
    found = measured.finished(Workers()).estimates["transition"]
    # An earlier release may have given a slightly different model, so keep the relative ends.
    return Transition.with_intervals(paths, found, paths.mfpt / found.value[0])


def was_fitted_to(model: ReversibleMSM, frames: Frames) -> bool:
    """Whether the frames visit each state as often as the model's data did."""
    tally = model.count_models[0].full.tally
    visits = np.bincount(frames.states + 1, minlength=len(frames.labels) + 1)[1:]
    return np.array_equal(tally.labels, frames.labels) and np.array_equal(tally.visits, visits)


def _find_sets(
    model: ReversibleMSM, n_sets: int | None, time: FrameTime
) -> tuple[MetastableSets | None, list[str]]:
    if n_sets is not None and n_sets > model.n_states:
        raise ValueError(f"Cannot make {n_sets} sets of {model.n_states} states. Ask for fewer.")
    try:
        return metastable_sets(model, n_sets, frame_time=time), []
    except (ValueError, RuntimeError, AssertionError) as error:
        return None, [f"PCCA+ found no metastable sets: {error}"]


def _find_paths(
    find: PathFinder, model: ReversibleMSM, sets: MetastableSets | None, time: FrameTime
) -> tuple[TransitionPaths | None, list[str]]:
    """Ends that the model lacks cost only the pathways."""
    if sets is None:
        return None, ["The model has no metastable sets, so it has no pathways."]
    try:
        return find(Chain(model), sets, time), []
    except ValueError as error:
        return None, [str(error)]


def _trial_delay(fit: Fit) -> int:
    """For a model that was fitted without a delay, the one that the data would choose."""
    ladder = None if fit.settings.wants_delay else delay_ladder(fit)
    return ladder.delay if ladder else 0


def _plan(
    fit: Fit, frames: Frames, timescales: Timescales, paths: TransitionPaths | None
) -> dict[int, Quantities]:
    """All that is to be measured at each lag. A round lag gets round ones, as in `choose_lag`."""
    lag = fit.settings.lagtime
    most = max(longest_lag(frames, 0 if fit.settings.auto_delay else fit.settings.delay), lag)
    slowest = relaxation_times(fit.chain().slow(2)[0][-1], lag)
    multiples = [*_JUDGED_LAGS, *(k for k in _DRAWN_LAGS if k * lag < slowest)]
    lags = np.maximum(np.round(lag * np.array(multiples)), 1).astype(int)
    if lag in (ladder := round_lags(3 * lags.max())):
        lags = np.take(ladder, np.searchsorted(ladder, lags))
    wanted: dict[int, Quantities] = {}
    for k in np.unique(lags[lags <= most]).tolist():
        wanted[k] = {"timescales": timescales}
        if paths is not None and k <= 2.5 * lag:
            wanted[k]["transition"] = Transition.between(paths, has_error_bars=k == lag)
    return wanted


def _passage_by_lag(found: Scanned, time: FrameTime) -> dict[int, float]:
    estimates = {lag: at.measured.estimates.get("transition") for lag, at in found.by_lag.items()}
    return {lag: float(e.value[0] * time.value) for lag, e in estimates.items() if e}


def find_traps(sets: ConnectedSets) -> list[Trap]:
    """Those that are entered from the largest set, the longest stay first."""
    tally, inside = sets.tally, sets.members(0)
    reached = breadth_first_order(tally.pairs, inside[0], return_predecessors=False)
    if not len(outside := np.setdiff1d(reached, inside)):
        return []
    n_traps, trap = connected_components(restrict(tally.pairs, outside), directed=False)
    frames = np.bincount(trap, tally.visits[outside], n_traps)
    order = np.argsort(trap, kind="stable")
    labels = np.split(tally.labels[outside[order]], np.cumsum(np.bincount(trap))[:-1])
    return [Trap(labels[k], int(frames[k])) for k in np.argsort(-frames, kind="stable")]
