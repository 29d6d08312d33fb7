"""How well a reversible chain fits the counts of a model."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains import spectra
from msm_revfix.chains.matrices import as_csr, entry_rows, normalise_rows
from msm_revfix.chains.residuals import (
    detailed_balance_residual,
    stationarity_residual,
    stochasticity_residual,
)
from msm_revfix.chains.stationary.distribution import stationary_blocks
from msm_revfix.msm.connected import observed_chain
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.presentation.units import FrameTime


@dataclass(frozen=True, eq=False)
class FitSummary:
    """One estimator on the largest set. If it failed, the numbers are NaN and the matrix None.

    Attributes:
        status: "converged", "not converged", or "failed: " and the reason.
        timescales: those of the slowest processes; 0 for an eigenvalue that is not positive.
        distance: the Frobenius distance from the row-normalised counts `A`.
        log_likelihood: `sum(C * log(P))`; minus infinity if a counted transition has chance 0.
        n_zeroed: the counted transitions given less than a millionth of their chance in `A`.
        pi_shift: the total variation from the stationary vector of `A`, or the prescribed one.
        seconds: from counts to model. In `compare_with_mle`, ours is without the kinetics check.
    """

    status: str
    timescales: np.ndarray
    stationary_distribution: np.ndarray = field(repr=False)
    transition_matrix: csr_array | None = field(default=None, repr=False)
    distance: float = np.nan
    log_likelihood: float = np.nan
    n_zeroed: int = 0
    pi_shift: float = np.nan
    detailed_balance_residual: float = np.nan
    stationarity_residual: float = np.nan
    stochasticity_residual: float = np.nan
    seconds: float = np.nan


class Judge:
    """Measures chains against the counts of the selected set of `model`.

    Attributes:
        prescribed: the prescribed `pi` of the set, or None.
        values: the model's own slow eigenvalues, 1 first.
    """

    def __init__(self, model: ReversibleMSM, n_timescales: int, time: FrameTime) -> None:
        self.counts, self._pi = (
            as_csr(model.count_model.count_matrix),
            model.stationary_distribution,
        )
        free = model.settings["stationary_distribution_constraint"] is None
        self.prescribed = None if free else self._pi
        self.values, self._modes = model._slow_modes(n_timescales + 1)
        self._chain, self._lag = observed_chain(self.counts, self._pi), model.lagtime * time.value
        if free and model.settings["objective"] == "likelihood":  # its pi is not the counts'
            bounds = np.array([0, model.n_states])
            self._pi = stationary_blocks(self._chain, bounds, guess=self._pi)[0]

    def summary(
        self,
        matrix: csr_array,
        pi: np.ndarray,
        converged: bool,
        seconds: float,
        values: np.ndarray | None = None,
    ) -> FitSummary:
        """The figures of one chain. Its slow eigenvalues are found unless given as `values`."""
        if values is None:
            k = len(self.values)
            values = spectra.slow_modes(matrix, pi, k, start=self._modes, accuracy=1e-12)[0]
        counts = self.counts
        chances = matrix[entry_rows(counts), counts.indices]
        with np.errstate(divide="ignore"):
            log_likelihood = counts.data @ np.log(chances)
        return FitSummary(
            status="converged" if converged else "not converged",
            timescales=spectra.timescales(values[1:].clip(0), self._lag),
            stationary_distribution=pi,
            transition_matrix=matrix,
            distance=float(np.linalg.norm((matrix - self._chain).data)),
            log_likelihood=float(log_likelihood),
            n_zeroed=int(np.count_nonzero(chances < 1e-6 * normalise_rows(counts).data)),
            pi_shift=float(np.abs(pi - self._pi).sum() / 2),
            detailed_balance_residual=detailed_balance_residual(matrix, pi),
            stationarity_residual=stationarity_residual(matrix, pi),
            stochasticity_residual=stochasticity_residual(matrix),
            seconds=seconds,
        )
