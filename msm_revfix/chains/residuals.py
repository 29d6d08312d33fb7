"""How far a matrix is from reversible, stationary and stochastic, in the paper's norms."""

import numpy as np

from msm_revfix.chains.matrices import Matrix, as_csr, row_sums, scale_rows


def detailed_balance_residual(matrix: Matrix, pi: np.ndarray) -> float:
    flux = scale_rows(as_csr(matrix), pi)
    return float(row_sums(abs(flux - flux.T)).max())


def stationarity_residual(matrix: Matrix, pi: np.ndarray) -> float:
    return float(np.abs(pi @ matrix - pi).max())


def stochasticity_residual(matrix: Matrix) -> float:
    return float(np.abs(matrix.sum(axis=1) - 1).max())
