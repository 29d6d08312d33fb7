"""One model with all its checks. Every lag is counted and fitted once, for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from msm_revfix.analysis.binding import BindingSetup
from msm_revfix.analysis.ends import End, GivenEnds, end_warnings
from msm_revfix.analysis.ligand import binding_states, ligand_ends, with_unbound_apart
from msm_revfix.analysis.partition import Partition
from msm_revfix.analysis.paths import TransitionPaths, paths_between
from msm_revfix.analysis.sets import MetastableSets, metastable_sets
from msm_revfix.chains.frames import Frames
from msm_revfix.linalg.matrices import restrict
from msm_revfix.msm.barrier_starts import started_on_barrier
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.delay.correction import delay_ladder
from msm_revfix.msm.estimation import assemble, count_for, fit_counts
from msm_revfix.msm.fit import ConnectedSets, Fit, Ladders
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.compiled import timed
from msm_revfix.runtime.parallel import one_thread, run_tasks
from msm_revfix.validation.binding import Binding, MeasuredBinding
from msm_revfix.validation.ck_test import ChapmanKolmogorovResult, projected_test
from msm_revfix.validation.comparison import Comparison, compare_model
from msm_revfix.validation.counted_passages import passages_in
from msm_revfix.validation.lag_convergence import LagFinding, longest_lag, round_lags
from msm_revfix.validation.lag_scan import ImpliedTimescales, timescales_of
from msm_revfix.validation.measuring import Quantities, Scan, Scanned, Workers, measure
from msm_revfix.validation.prescribed_pi import Disagreement, disagreements
from msm_revfix.validation.quantities import Timescales, Transition, of_sets
from msm_revfix.validation.resampling import Estimate, Resampling, frames_behind

_JUDGED_LAGS, _DRAWN_LAGS = (0.2, 0.5, 1, 2, 4), (10, 40)  # multiples of the model's
_N_TIMESCALES = 3
_NO_SETS = "The model has no metastable sets, so it has no pathways."
_WINDOW, _WINDOW_OF_RUN = 0.05, 1 / 3  # of the relaxation between two ends, and of the runs


@dataclass(frozen=True, eq=False)
class Trap:
    """Linked states outside the model, and all their frames, in which no way back was seen."""

    labels: np.ndarray
    n_frames: int


@dataclass(frozen=True)
class Measurements:
    """`sets` and `ck_test` are None if the model is too small or too odd for them; see `notes`.

    Attributes:
        method: of the error bars at the model's lag: "projected", "refit", or None for none.
        set_populations, passage_times: those of `sets`, with error bars if there are any.
        paths: the headline transition, with error bars and counted passages. Where it
            is None, `no_paths` says why.
        passage_by_lag: its mean first-passage time in the models of nearby lags.
        end_warnings: on conditions that its ends match badly.
        binding: its constants, if they were asked for. Where they cannot be had, `no_binding`
            says why.
        on_barrier: whether the runs were started on one. They then have no Chapman-Kolmogorov
            test and no counted passages.
        disagreements: between the runs and a `pi` from biased ones.
        input_warnings: what was found wrong with the data.
    """

    model: ReversibleMSM
    fit: Fit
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
    passage_by_lag: dict[int, float]
    end_warnings: list[str]
    binding: MeasuredBinding | None
    no_binding: list[str]
    ck_test: ChapmanKolmogorovResult | None
    traps: list[Trap]
    on_barrier: bool
    disagreements: list[Disagreement]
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


def measure_all(
    frames: Frames,
    settings: Settings,
    time: FrameTime,
    n_sets: int | None,
    ends: GivenEnds,
    resampling: Resampling,
    workers: Workers,
    input_warnings: Sequence[str],
    setup: BindingSetup | None,
    ladders: Ladders,
) -> Measurements:
    """Fit and validate. The result is the same for any `n_jobs`, but for the run times."""
    with one_thread():
        counts = count_for(frames, settings)
        fit, seconds = timed(partial(fit_counts, counts, settings, None, ladders))
        model = assemble(fit, counts.full, counts.mode)
        sets, notes = _find_sets(model, n_sets, time)
        headline = _Headline.of(ends, Chain.of(model), sets, time, setup)
        paths, binding = headline.paths, headline.binding
        on_barrier = started_on_barrier(fit)
        ladder = None if on_barrier else delay_ladder(fit)
        testable = sets is not None and len(sets) > 1 and ladder is not None
        test = projected_test(fit, len(sets or ()), resampling, time) if testable else None
        # For a model that was fitted without a delay, the one that the data would choose.
        trial_delay = ladder.delay if ladder and not settings.wants_delay else 0
        against_pi = [] if settings.pi_errors is None else disagreements(fit, resampling)

    wanted = _plan(fit, frames, Timescales(_N_TIMESCALES, trial_delay=trial_delay), paths)
    wanted[settings.lagtime] |= of_sets(sets) | ({"binding": binding} if binding else {})
    scan = Scan(frames, replace(settings, check_kinetics=False), resampling, workers, ladders)
    # The error bars of the other lags are only drawn, and are not worth a hundred refits each.
    found = scan.around(
        replace(fit, warnings=[]), wanted, "projected" * (resampling.method == "auto")
    )
    own = found.by_lag[settings.lagtime].measured
    # As a task, so that with workers Ctrl-C need not wait for deeptime's compiled loop.
    compare = partial(compare_model, model, _N_TIMESCALES, time)
    (comparison,) = run_tasks(compare, [seconds], "MLE", n_jobs=workers.n_jobs)
    passage = own.estimates.get("passage_times")
    return Measurements(
        model=model,
        fit=fit,
        counts=counts,
        n_frames=len(frames),
        n_trajectories=len(frames.run_cuts) - 1,
        time=time,
        n_samples=len(own.estimates["timescales"].samples),
        method=own.method,
        scan=timescales_of(found, settings, trial_delay, time),
        lag_finding=found.finding(settings.lagtime),
        comparison=comparison,
        sets=sets,
        set_populations=own.estimates.get("set_populations"),
        passage_times=passage and passage.scaled(time.value),
        paths=paths and _with_data(paths, own.estimates["transition"], fit, time),
        no_paths=headline.no_paths,
        passage_by_lag=_passage_by_lag(found, time),
        end_warnings=headline.warnings,
        binding=binding.measured(fit, own.estimates["binding"]) if binding else None,
        no_binding=headline.no_binding,
        ck_test=test if test and len(test.lagtimes) > 1 else None,
        traps=find_traps(fit.sets),
        on_barrier=on_barrier,
        disagreements=against_pi,
        input_warnings=list(input_warnings),
        notes=notes,
    )


def find_paths(
    ends: GivenEnds, chain: Chain, sets: Partition | None, time: FrameTime
) -> TransitionPaths:
    if sets is None:
        raise ValueError(_NO_SETS)
    return _paths(chain, sets, ends.in_model(chain, sets), ends.unbound_label, time)


def _paths(
    chain: Chain,
    sets: Partition,
    ends: tuple[End | None, End | None],
    unbound_label: int | None,
    time: FrameTime,
) -> TransitionPaths:
    if unbound_label is not None and unbound_label in chain.labels:
        ends = ligand_ends(chain, sets, unbound_label, *ends)
        sets = with_unbound_apart(chain, sets, unbound_label)
    return paths_between(chain, sets, *ends, time)


def measured_paths(
    paths: TransitionPaths, fit: Fit, resampling: Resampling, time: FrameTime
) -> TransitionPaths:
    """The paths with their error bars and their counted passages."""
    with one_thread():
        measured = measure(fit, {"transition": Transition.between(paths)}, resampling)
    found = measured.finished(Workers()).estimates["transition"]
    return _with_data(paths, found, fit, time)


def _with_data(
    paths: TransitionPaths, found: Estimate, fit: Fit, time: FrameTime
) -> TransitionPaths:
    if started_on_barrier(fit):
        return Transition.with_intervals(paths, found)
    frames = frames_behind(fit)
    relaxation = (1 - paths.flux / paths.rate) / paths.rate / time.value
    window = min(_WINDOW * relaxation, _WINDOW_OF_RUN * frames.typical_length)
    counted = passages_in(frames, paths.source, paths.target, max(int(window), 1), time)
    return replace(Transition.with_intervals(paths, found), counted=counted)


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


@dataclass
class _Headline:
    """The pathways and the binding, or why there are none. The rest of a study goes on without."""

    paths: TransitionPaths | None = None
    binding: Binding | None = None
    no_paths: list[str] = field(default_factory=list)
    no_binding: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        given: GivenEnds,
        chain: Chain,
        sets: MetastableSets | None,
        time: FrameTime,
        setup: BindingSetup | None,
    ) -> "_Headline":
        try:
            if sets is None:
                raise ValueError(_NO_SETS)
            ends = given.in_model(chain, sets)
        except ValueError as error:
            return cls(no_paths=[str(error)], no_binding=[str(error)] * (setup is not None))
        found = cls(warnings=end_warnings(*ends))
        try:
            found.paths = _paths(chain, sets, ends, given.unbound_label, time)
        except ValueError as error:
            found.no_paths = [str(error)]
        try:
            if setup is not None:
                states = binding_states(chain, sets, given.unbound_label, *ends)
                found.binding = Binding.between(chain, states, setup)
        except ValueError as error:
            found.no_binding = [str(error)]
        return found


def _plan(
    fit: Fit, frames: Frames, timescales: Timescales, paths: TransitionPaths | None
) -> dict[int, Quantities]:
    """All that is to be measured at each lag. A round lag gets round ones, as in `choose_lag`."""
    lag = fit.settings.lagtime
    most = max(longest_lag(frames, 0 if fit.settings.auto_delay else fit.settings.delay), lag)
    slowest = relaxation_times(fit.chain().slow(2)[0][-1], lag)
    drawn = () if started_on_barrier(fit) else _DRAWN_LAGS
    multiples = [*_JUDGED_LAGS, *(k for k in drawn if k * lag < slowest)]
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
