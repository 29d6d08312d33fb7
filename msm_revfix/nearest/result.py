"""What a solver returns."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.core.chains import checks
from msm_revfix.core.linalg.matrices import Matrix
from msm_revfix.core.messages import option
from msm_revfix.core.printing import Table, Tabulated, several

# The fields of `NearestResult` that hold one number. A fit and its file have them by connected set.
DIAGNOSTICS = ("distance", "relative_distance", "converged", "n_iter", "error_bound", "n_pieces")


@dataclass(frozen=True, eq=False, repr=False)
class NearestResult(Tabulated):
    """The nearest reversible chain `P` to a matrix `A`.

    Attributes:
        transition_matrix: `P`, an array or a `csr_array`.
        stationary_distribution: the `pi` that `P` is reversible for; zero on transient states.
        distance: the Frobenius norm of `P - A`, unweighted.
        relative_distance: `distance` over the Frobenius norm of `A`.
        converged: whether the solver met `tol`.
        n_iter: the steps taken on the class that needed the most.
        error_bound: a proven bound on the Frobenius distance from `P` to the exact optimum,
            rounding included. In a model with a delay it is for the chain before the correction,
            as are `converged` and `n_iter`. Under `objective="likelihood"` it is an estimate.
        classes: the states of each closed class, largest first.
        transient_states: the states whose rows were left as they were.
        n_pieces: the connected pieces of the optimum. More pieces than classes means that it
            has set every transition between two parts of a class to zero.

    Example:
        >>> result = mr.nearest_reversible([[0.5, 0.5], [0.5, 0.5]], pi=[0.75, 0.25])
        >>> result.converged, round(result.distance, 3)
        (True, 0.447)
    """

    transition_matrix: Matrix
    stationary_distribution: np.ndarray
    distance: float
    relative_distance: float
    converged: bool
    n_iter: int
    error_bound: float
    classes: list[np.ndarray]
    transient_states: np.ndarray
    n_pieces: int

    @property
    def detailed_balance_residual(self) -> float:
        """The infinity norm of `D P - P^T D`, with `D = diag(pi)`."""
        return checks.detailed_balance_residual(
            self.transition_matrix, self.stationary_distribution
        )

    @property
    def stationarity_residual(self) -> float:
        """The infinity norm of `pi P - pi`."""
        return checks.stationarity_residual(self.transition_matrix, self.stationary_distribution)

    @property
    def stochasticity_residual(self) -> float:
        """The infinity norm of `P 1 - 1`."""
        return checks.stochasticity_residual(self.transition_matrix)

    def _table(self) -> Table:
        sizes = [("classes", len(self.classes)), ("transient_states", len(self.transient_states))]
        title = f"Nearest reversible chain on {several(len(self.stationary_distribution), 'state')}"
        return Table([title, ""], [(name, getattr(self, name)) for name in DIAGNOSTICS] + sizes)


def unconverged_message(n_iter: int, error_bound: float) -> str:
    return (
        f"The solver stopped after {n_iter} steps without meeting {option('tol')}. The matrix is "
        f"stochastic and reversible, and within {error_bound:.1e} of the optimum. Raise "
        f"{option('max_iter')} or {option('tol')}, or try another {option('solver')}."
    )
