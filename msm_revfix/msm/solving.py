"""The reversible chain on each connected set, by either objective, and the count weights."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.chains.stationary import UNSURE
from msm_revfix.likelihood.mle import maximise_likelihood
from msm_revfix.linalg.matrices import block, row_sums, with_data
from msm_revfix.msm.fit import ConnectedSets, Fit, observed_chain
from msm_revfix.msm.settings import Settings
from msm_revfix.nearest.batch import Exact, RoundedWeights
from msm_revfix.nearest.blocks import BlockSolution
from msm_revfix.nearest.pairs import Pairs, PairValues
from msm_revfix.nearest.precise.decimals import ZERO, as_decimals, state_sums
from msm_revfix.nearest.result import unconverged_message
from msm_revfix.runtime.compiled import compiled

_OF_THE_SOLVER = ("converged", "n_iter", "error_bound")


def solve(sets: ConnectedSets, settings: Settings) -> Fit:
    """With `weights="auto"` this is the unweighted optimum, which is yet to be judged."""
    if settings.weights == "auto" or settings.objective == "likelihood":
        settings = replace(settings, weights=None)
    fit = (_likeliest if settings.objective == "likelihood" else _nearest)(sets, settings)
    converged, n_iter, error_bound = (fit.diagnostics[name] for name in _OF_THE_SOLVER)
    if converged.all():
        return fit
    return fit.warned([ConvergenceWarning(unconverged_message(n_iter.max(), error_bound.max()))])


def _nearest(sets: ConnectedSets, settings: Settings) -> Fit:
    pairs, (pi, verified) = sets.pairs, sets.stationary
    weights = count_weights(pairs, sets.counts, pi, sets.bounds) if settings.weights else None
    values = pairs.values(observed_chain(sets.counts, pi))
    solution = BlockSolution(pairs, values, pi, sets.bounds, weights, settings.solver)
    diagnostics = {name: getattr(solution, name) for name in _OF_THE_SOLVER}
    diagnostics |= _distances(*solution.norms()) | {"n_pieces": solution.pieces()}
    warnings: list[Warning] = [] if verified else [ConvergenceWarning(UNSURE)]
    return Fit(sets, settings, solution.matrix(), pi, diagnostics, warnings)


def _likeliest(sets: ConnectedSets, settings: Settings) -> Fit:
    stop = (settings.solver.tol, settings.solver.max_iter)
    solution = maximise_likelihood(sets.counts, sets.bounds, sets.prescribed, *stop)
    diagnostics = {name: getattr(solution, name) for name in _OF_THE_SOLVER}
    diagnostics |= distances(sets, solution.matrix, solution.pi)
    diagnostics["n_pieces"] = np.ones(len(sets), dtype=int)  # no counted transition is zeroed
    return Fit(sets, settings, solution.matrix, solution.pi, diagnostics)


def distances(sets: ConnectedSets, matrix: csr_array, pi: np.ndarray) -> dict[str, np.ndarray]:
    """The diagnostics of how far each set's `matrix` lies from its row-normalised counts."""

    def norms(of: csr_array) -> np.ndarray:
        return np.sqrt(np.add.reduceat(row_sums(with_data(of, of.data**2)), sets.bounds[:-1]))

    observed = observed_chain(sets.counts, pi)
    return _distances(norms(matrix - observed), norms(observed))


def _distances(distance: np.ndarray, size: np.ndarray) -> dict[str, np.ndarray]:
    return {"distance": distance, "relative_distance": distance / size}


def count_weights(
    pairs: Pairs, counts: csr_array, pi: np.ndarray, bounds: np.ndarray
) -> PairValues:
    """`w_ij = c_i pi_i / F_ij`: one over the variance of `A_ij`, had it the pooled flux `F_ij`.

    `F_ij = (C_ij + C_ji) / (c_i / pi_i + c_j / pi_j)`. A pair or a row that was never counted
    is given the smallest positive count of its block.

    The result remembers the counts, so give it to `BlockSolution` as it is.
    """
    smallest = np.minimum.reduceat(counts.data, counts.indptr[bounds[:-1]])
    smallest = np.repeat(smallest.astype(np.float64), np.diff(bounds))
    totals = np.maximum(_totals(counts.indptr, counts.data), smallest)
    weights = RoundedWeights(pairs.values(counts))
    _weigh(pairs.indptr, pairs.j, pi, totals, smallest, *weights)
    weights.exact = partial(_exact, pairs, counts, pi)
    return weights


def _weigh_counts(
    indptr: np.ndarray,
    j: np.ndarray,
    pi: np.ndarray,
    totals: np.ndarray,
    smallest: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
) -> None:
    """Overwrite the counts in `forward` and `backward` with their weights."""
    for i in range(len(pi)):
        c_i = totals[i]
        forward[indptr[i]] = c_i * (c_i / max(forward[indptr[i]], smallest[i]))
        for pair in range(np.uint64(indptr[i] + 1), np.uint64(indptr[i + 1])):
            c_j, ratio = totals[np.uint32(j[pair])], pi[i] / pi[np.uint32(j[pair])]
            pooled = max(forward[pair] + backward[pair], smallest[i])
            forward[pair] = c_i * ((c_i + c_j * ratio) / pooled)
            backward[pair] = c_j * ((c_j + c_i / ratio) / pooled)


_weigh = compiled(error_model="numpy")(_weigh_counts)


@compiled()
def _totals(indptr: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Row sums with the rounding of each addition put back, by Knuth's two-sum."""
    totals = np.empty(len(indptr) - 1)
    for i in range(len(totals)):
        total = lost = 0.0
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            new = total + data[entry]
            added = new - total
            lost += (total - (new - added)) + (data[entry] - added)
            total = new
        totals[i] = total + lost
    return totals


def _exact(pairs: Pairs, counts: csr_array, pi: np.ndarray, start: int, stop: int) -> Exact:
    """The observed chain and the weights of one block, as decimals."""
    pairs, counts = pairs.block(start, stop)[0], block(counts, start, stop)
    pi, smallest = as_decimals(pi[start:stop]), as_decimals(counts.data.astype(np.float64)).min()
    forward, backward = map(as_decimals, pairs.values(counts))
    totals = state_sums(pairs, forward, backward).clip(smallest)
    chain = forward / pairs.at_rows(totals), backward / pairs.at_columns(totals)
    _weigh_counts(pairs.indptr, pairs.j, pi, totals, np.full(pairs.n, smallest), forward, backward)
    return _with_implied_rows(pairs, chain, pi, np.diff(counts.indptr) == 0), (forward, backward)


def _with_implied_rows(
    pairs: Pairs, chain: PairValues, pi: np.ndarray, never_left: np.ndarray
) -> PairValues:
    """Fill the rows of the states never left, as `observed_chain` does in floats."""
    if not never_left.any():
        return chain
    ratio = pairs.at_rows(pi) / pairs.at_columns(pi)
    forward = np.where(pairs.at_rows(never_left), chain[1] / ratio, chain[0])
    backward = np.where(pairs.at_columns(never_left), chain[0] * ratio, chain[1])
    totals = state_sums(pairs, forward, backward)
    forward[pairs.diagonal[never_left]] = (1 - totals[never_left]).clip(ZERO)
    totals = totals.clip(ZERO + 1)
    return forward / pairs.at_rows(totals), backward / pairs.at_columns(totals)
