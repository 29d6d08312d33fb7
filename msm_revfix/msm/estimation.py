"""From counts to a model. Trouble is recorded on the model; raising it is the caller's choice."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.chains.classes import connected_sets
from msm_revfix.chains.matrices import (
    block,
    block_bounds,
    block_diagonal,
    keep_entries,
    normalise_rows,
    restrict,
    row_sums,
    scale_rows,
)
from msm_revfix.chains.spectra import MAX_DENSE
from msm_revfix.chains.stationary.distribution import UNSURE, stationary_blocks
from msm_revfix.msm.assembly import Sets, assemble
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.fit_warnings import DroppedStatesWarning, KineticsWarning
from msm_revfix.msm.kinetics import kinetics_problem
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.msm.weights import count_weights
from msm_revfix.nearest.blocks import BlockSolution
from msm_revfix.nearest.pairs import Pairs
from msm_revfix.nearest.result import unconverged_message

_DROPPED_LIMIT = 0.05


def estimate(counts: Counts, settings: Settings) -> ReversibleMSM:
    """Find the connected sets, and the nearest reversible chain on each."""
    by_label = counts.matrix
    sets, inner = _fittable_sets(by_label, counts, settings)
    bounds = block_bounds(sets)
    if settings.is_dense(bounds[1]) and bounds[1] > MAX_DENSE:
        raise ValueError(
            f"sparse=False is limited to {MAX_DENSE:,} states, and the largest set has "
            f"{bounds[1]:,}. Use sparse='auto'."
        )
    pairs = Pairs.named(settings.support, inner, bounds)
    trouble: list[Warning] = []
    if settings.pi is None:
        pi, sure = stationary_blocks(normalise_rows(inner), bounds, guess=row_sums(inner))
        trouble += [] if sure else [ConvergenceWarning(UNSURE)]
    else:
        pi = settings.pi[np.concatenate(sets)]
        pi /= np.repeat(np.add.reduceat(pi, bounds[:-1]), np.diff(bounds))
    weights = count_weights(pairs, inner, pi, bounds) if settings.weights else None
    values = pairs.values(observed_chain(inner, pi))
    solution = BlockSolution(pairs, values, pi, bounds, weights, settings.solver)
    nearest = solution.matrix()
    (distance, size), pieces = solution.norms(), solution.pieces()
    diagnostics = {
        "distance": distance,
        "relative_distance": distance / size,
        "converged": solution.converged,
        "n_iter": solution.n_iter,
        "error_bound": solution.error_bound,
        "n_pieces": pieces,
    }

    if not solution.converged.all():
        message = unconverged_message(solution.n_iter.max(), solution.error_bound.max())
        trouble.append(ConvergenceWarning(message))
    if dropped := _dropped_message(counts.histogram, sets[0]):
        trouble.append(DroppedStatesWarning(dropped))
    if settings.check_kinetics:
        n = bounds[1]
        largest = (block(nearest, 0, n), pi[:n], block(inner, 0, n), int(pieces[0]))
        if problem := kinetics_problem(*largest, counts.lagtime, settings):
            trouble.append(KineticsWarning(problem))
    settings = replace(
        settings, lagtime=counts.lagtime, count_mode=counts.mode or settings.count_mode
    )
    solved = Sets(sets, inner, nearest, pi, diagnostics)
    return assemble(solved, by_label, counts.histogram, counts.mode, settings, trouble)


def observed_chain(counts: csr_array, pi: np.ndarray) -> csr_array:
    """The row-normalised counts `A`.

    Under a prescribed `pi` a state may have been entered and never left. Its row is then what
    detailed balance implies from the way in.
    """
    chain = normalise_rows(counts)
    never_left = np.diff(counts.indptr) == 0
    if not never_left.any():
        return chain
    implied = scale_rows(scale_rows(chain, pi).T.tocsr(), never_left / pi)
    total = row_sums(implied)
    stay = diags_array(never_left * np.maximum(1 - total, 0))
    return csr_array(chain + scale_rows(implied, 1 / np.maximum(total, 1)) + stay)


def _fittable_sets(
    matrix: csr_array, counts: Counts, settings: Settings
) -> tuple[list[np.ndarray], csr_array]:
    """The labels of each connected set that holds a count, and their block-diagonal counts."""
    if matrix.nnz == 0:
        raise ValueError(
            f"There are no counts: no two assigned frames lie {counts.lagtime} apart. Use a "
            "shorter lagtime, or assign more frames."
        )
    used = np.diff(matrix.indptr) > 0
    used[matrix.indices] = True
    labels = np.flatnonzero(used)
    if settings.pi is not None:
        _check_constraint(settings.pi, labels, counts.n_labels)
    compact = restrict(matrix, labels)
    threshold = settings.connectivity_threshold
    threshold = 1 / counts.n_labels if threshold == "1/n" else threshold
    graph = keep_entries(compact, compact.data >= threshold) if threshold else compact
    # As in deeptime, a prescribed pi makes a link in one direction enough.
    sets = connected_sets(graph, directed=settings.pi is None, mass=row_sums(compact))
    if len(sets[-1]) == 1:
        stays = compact.diagonal() > 0
        sets = [states for states in sets if len(states) > 1 or stays[states[0]]]
    if not sets:
        raise ValueError(
            "No state is ever returned to, so there is no connected set. Use longer "
            "trajectories, fewer states or a lower connectivity_threshold."
        )
    return [labels[states] for states in sets], block_diagonal(compact, sets)


def _check_constraint(pi: np.ndarray, labels: np.ndarray, n_labels: int) -> None:
    if len(pi) != n_labels:
        raise ValueError(
            f"stationary_distribution_constraint has {len(pi)} entries, but the labels run from "
            f"0 to {n_labels - 1}. Give one probability for each of these {n_labels} labels."
        )
    if pi[labels].min() == 0:
        raise ValueError(
            f"stationary_distribution_constraint is zero for label {labels[pi[labels].argmin()]}, "
            "which was visited. Give it a positive probability, or label its frames -1."
        )


def _dropped_message(histogram: np.ndarray, kept: np.ndarray) -> str | None:
    total = histogram.sum()
    dropped = total - histogram[kept].sum()
    if dropped <= _DROPPED_LIMIT * total:
        return None
    return (
        f"The largest connected set leaves out {dropped / total:.1%} of the assigned frames: it "
        f"has {len(kept)} of the {np.count_nonzero(histogram)} visited states. Matrix indices are "
        "not labels; use populations() and transform(). Fewer states or more sampling may "
        "connect the rest."
    )
