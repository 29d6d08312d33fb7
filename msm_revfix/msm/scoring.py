"""VAMP scores (Wu and Noé, 2020) from sparse counts."""

from numbers import Real
from typing import Any

import numpy as np
from deeptime.numeric import spd_inv_sqrt
from scipy.sparse import csr_array

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import Dtrajs
from msm_revfix.core.linalg.matrices import as_csr, as_dense, entry_rows
from msm_revfix.core.linalg.spectra import eigenpairs
from msm_revfix.core.messages import InputError, warn_caller
from msm_revfix.msm.counts import count
from msm_revfix.msm.fit_warnings import DroppedStatesWarning
from msm_revfix.msm.settings import AUTO_DENSE
from msm_revfix.nearest.result import NearestResult

# If a smaller share of the test transitions lies within the model, the user is warned: the score
# then says more about the missing states than about the kinetics.
_LOW_COVERAGE = 0.75


def vamp_score(
    result: NearestResult, count_model: Any, dtrajs: Dtrajs | None, r: Any, dim: Any
) -> float:
    """deeptime's score, times the share of the test pairs that lie within the model's states."""
    order = _order(r)
    n = count_model.n_states
    rank = n if dim is None else min(whole_number(dim, "dim"), n)
    training = as_csr(count_model.count_matrix)
    test, coverage = (training, 1.0) if dtrajs is None else _test_counts(dtrajs, count_model)
    if coverage < _LOW_COVERAGE:
        message = (
            "Only {coverage:.0%} of the test transitions lie within the model's states, and the "
            "score is scaled down to match. Use fewer states, or folds that mix the data more."
        )
        warn_caller(DroppedStatesWarning(message, cause="test data", coverage=coverage))
    if coverage == 0:
        return 0.0
    starts = test.sum(axis=1)
    ends = test.sum(axis=0)
    if rank == n and order == 2:  # every function of the state is in play: no basis is needed
        return coverage * float(
            np.sum(test.data**2 / starts[entry_rows(test)] / ends[test.indices])
        )
    left, values, right = _singular_functions(result, training, rank)
    c00 = (left.T * starts) @ left
    c0t = left.T @ (test @ right)
    ctt = (right.T * ends) @ right
    if order == "e":
        score = 2 * values @ np.diag(c0t) - values @ (c00 * ctt) @ values
    else:
        whitened = spd_inv_sqrt(c00, epsilon=1e-10) @ c0t @ spd_inv_sqrt(ctt, epsilon=1e-10)
        score = np.sum(np.linalg.svd(np.atleast_2d(whitened), compute_uv=False) ** order)
    return float(score * coverage if score > 0 else score)


def _order(r: Any) -> Any:
    """The checked order of the score: a number, or "e". Names such as "VAMP2" are read too."""
    if isinstance(r, str):
        r = r.lower().removeprefix("vamp")
        r = float(r) if r.isdigit() else r
    if r != "e" and not (isinstance(r, Real) and float(r) >= 1):
        raise InputError(
            f"r must be a number of at least 1, or 'E'; got {r!r}.", argument="r", value=r
        )
    return r


def _test_counts(dtrajs: Dtrajs, count_model: Any) -> tuple[csr_array, float]:
    """The test counts among the model's states, and their share of all the test counts."""
    dtrajs.require_pairs(count_model.lagtime)
    tally = count(dtrajs, count_model.lagtime, "sliding").tally
    shared = tally.on(count_model.state_symbols)
    return shared, float(shared.sum() / max(tally.pairs.sum(), 1))


def _singular_functions(
    result: NearestResult, counts: csr_array, rank: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leading left functions, singular values and right functions of the model's operator."""
    matrix = result.transition_matrix
    if counts.shape[0] > AUTO_DENSE:
        # Weighted by pi and not by the visits, the singular functions are the eigenvectors.
        values, right = eigenpairs(matrix, result.stationary_distribution, rank)
        right /= np.sqrt(counts.sum())
        return right, np.abs(values), right * np.sign(values)
    starts = np.sqrt(counts.sum(axis=1))
    ends = np.sqrt(counts.sum(axis=0))
    per_start, per_end = (1 / np.where(roots > 0, roots, np.inf) for roots in (starts, ends))
    left, values, right = np.linalg.svd(starts[:, None] * as_dense(matrix) * per_end)
    return per_start[:, None] * left[:, :rank], values[:rank], per_end[:, None] * right[:rank].T
