"""From trajectories to a model. Warnings are recorded on it, for the caller to raise."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.counting import SparseCounts
from msm_revfix.core.chains.dtrajs import Dtrajs
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.linalg.matrices import Matrix, block, dense_block
from msm_revfix.core.linalg.spectra import MAX_DENSE
from msm_revfix.core.messages import InputError, option
from msm_revfix.msm.barrier_starts import started_on_barrier, without_delay
from msm_revfix.msm.counts import Counts, FittedCountModel, FullCounts, count
from msm_revfix.msm.delay.correction import correct, with_chosen_delay
from msm_revfix.msm.dropped_data import dropped_states, dropped_traffic
from msm_revfix.msm.fit import ConnectedSets, Fit, KnownFits, WarmStart, connect, solve
from msm_revfix.msm.kinetics import KineticsCheck
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import AUTO_DENSE, Settings
from msm_revfix.nearest.result import DIAGNOSTICS, NearestResult


def needs_frames(settings: Settings) -> bool:
    """Whether counts that add up over trajectories are not enough."""
    return settings.wants_delay or settings.count_mode == "effective"


def count_for(data: Dtrajs | Frames, settings: Settings) -> Counts:
    """The counts of assigned data."""
    runs = data.runs if isinstance(data, Frames) else data
    runs.require_pairs(settings.lagtime, settings.delay)
    if isinstance(data, Dtrajs) and needs_frames(settings):
        data = Frames.of(data)
    counts = count(data, settings.lagtime, settings.count_mode, bridge=settings.check_kinetics)
    return _spanning_pi(counts, settings)


def _spanning_pi(counts: Counts, settings: Settings) -> Counts:
    """Extend counts from trajectories to every label of a prescribed `pi`, visited or not.

    A count matrix keeps its own size, which `pi` must match.
    """
    if settings.pi is None or counts.mode is None:
        return counts
    return counts.padded(len(settings.pi))


def estimate(counts: Counts, settings: Settings) -> ReversibleMSM:
    return assemble(fit_counts(counts, settings), counts.full, counts.mode)


def fit_counts(
    counts: Counts,
    settings: Settings,
    warm_start: WarmStart | None = None,
    known: KnownFits | None = None,
) -> Fit:
    """All of a fit but the deeptime model, which validation has no use for.

    If the same fit is among the `known`, its eigenvectors and its choice of delay are reused.
    """
    counts = _spanning_pi(counts, settings)
    settings = _for_counts(settings, counts)
    sets = connect(counts, settings)
    _check_size(sets, settings)
    fit = solve(sets, settings)
    if settings.check_kinetics and settings.objective == "frobenius":
        fit = _check(fit, settings, warm_start)
    if known is not None:
        first = known.setdefault((counts.lagtime, fit.settings.weights), fit)
        fit = replace(fit, chains=first.chains, delay_choices=first.delay_choices)
    if warm_start:
        fit = replace(fit, full_data=warm_start.estimate_on(fit.labels))
        fit.chain(start=warm_start.on(fit.labels))
    fit = _warn_of_dropped_data(fit, counts)
    if settings.wants_delay and started_on_barrier(fit):
        return without_delay(fit)
    if settings.auto_delay:
        fit = with_chosen_delay(fit)
    return correct(fit) if fit.settings.delay else fit


def _for_counts(settings: Settings, counts: Counts) -> Settings:
    """The settings with the lag and the count mode that the counts were made with."""
    if settings.wants_delay and counts.frames is None:
        raise InputError(
            "A delay needs the trajectories, as it compares two lags, and counts hold only one. "
            f"Fit to the trajectories, or set {option('delay', 0)}.",
            argument="delay",
            value="auto" if settings.auto_delay else settings.delay,
        )
    return replace(settings, lagtime=counts.lagtime, count_mode=counts.mode or settings.count_mode)


def _check_size(sets: ConnectedSets, settings: Settings) -> None:
    size = sets.bounds[1]
    if settings.is_dense(size) and size > MAX_DENSE:
        raise InputError(
            f"{option('sparse', False)} is limited to {MAX_DENSE:,} states, and the largest "
            f"connected set has {size:,}. Use {option('sparse', 'auto')}.",
            argument="sparse",
            value=False,
        )


def _check(fit: Fit, settings: Settings, warm_start: WarmStart | None) -> Fit:
    """Settle `weights="auto"`, and warn if the kinetics are off all the same."""
    check = KineticsCheck(fit.sets, settings, warm_start)
    if settings.weights == "auto" and check.is_moved(fit):
        fit = solve(fit.sets, replace(settings, weights="counts"))
    return fit.warned(check.warnings(fit))


def _warn_of_dropped_data(fit: Fit, counts: Counts) -> Fit:
    warnings = dropped_states(fit.sets)
    if counts.bridged and fit.settings.check_kinetics:
        warnings += dropped_traffic(fit, counts.bridged)
    return fit.warned(warnings)


def assemble(fit: Fit, full: SparseCounts, mode: str | None) -> ReversibleMSM:
    """Make the model of a fit. `full` is all the counts, and `mode` their count mode if known."""
    return ReversibleMSM(
        _results(fit),
        _count_models(fit, full, mode),
        fit.settings.as_params(),
        list(fit.warnings),
        chains=fit.chains,
        corrections=fit.corrections,
    )


def _split(fit: Fit, matrix: csr_array) -> list[Matrix]:
    """The block of each connected set, dense or sparse as the settings ask."""
    return [
        (dense_block if fit.settings.is_dense(stop - start) else block)(matrix, start, stop)
        for start, stop in pairwise(fit.sets.bounds.tolist())
    ]


def _results(fit: Fit) -> list[NearestResult]:
    columns = zip(*(fit.diagnostics[name].tolist() for name in DIAGNOSTICS), strict=True)
    return [
        NearestResult(
            transition_matrix=matrix,
            stationary_distribution=fit.pi[fit.sets.span(k)],
            classes=[np.arange(matrix.shape[0])],
            transient_states=np.empty(0, dtype=np.intp),
            **dict(zip(DIAGNOSTICS, values, strict=True)),
        )
        for k, (matrix, values) in enumerate(zip(_split(fit, fit.matrix), columns, strict=True))
    ]


def _count_models(fit: Fit, tally: SparseCounts, mode: str | None) -> list[FittedCountModel]:
    sets = fit.sets
    matrices = _split(fit, sets.counts)
    n_labels = tally.n_labels
    # Gaps between labels can make the full counts huge, so sparse=False does not reach them.
    dense = n_labels <= AUTO_DENSE and fit.settings.is_dense(n_labels)
    full = FullCounts(tally, dense, matrices[0] if sets.bounds[1] == n_labels else None)
    visits = sets.tally.visits[sets.states]
    return [
        FittedCountModel(
            matrix, mode, fit.settings.lagtime, visits[sets.span(k)], sets.labels(k), full
        )
        for k, matrix in enumerate(matrices)
    ]
