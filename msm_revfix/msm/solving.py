"""The reversible chain on each connected set, by either objective."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.chains.matrices import row_sums, with_data
from msm_revfix.chains.stationary.distribution import UNSURE
from msm_revfix.msm.connected import ConnectedSets, observed_chain
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.settings import Settings
from msm_revfix.msm.weights import count_weights
from msm_revfix.nearest.blocks import BlockSolution
from msm_revfix.nearest.likelihood.solver import maximise_likelihood
from msm_revfix.nearest.result import unconverged_message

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
    trouble: list[Warning] = [] if verified else [ConvergenceWarning(UNSURE)]
    return Fit(sets, settings, solution.matrix(), pi, diagnostics, trouble)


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
