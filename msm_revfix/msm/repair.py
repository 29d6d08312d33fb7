"""The nearest reversible chain to a matrix as people keep one: counts, or rounded probabilities."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.checks import matrix_kind, one_of, rounding_allowance, square_matrix
from msm_revfix.core.linalg.matrices import normalise_rows, row_sums
from msm_revfix.core.messages import InputError, OptionError, option
from msm_revfix.core.printing import Table, Tabulated, as_json
from msm_revfix.msm.estimator import RiemannianReversibleMSM
from msm_revfix.msm.whole_chain import whole_chain
from msm_revfix.nearest.algorithm import nearest_reversible
from msm_revfix.nearest.result import NearestResult
from msm_revfix.tables.readers import LabelledMatrix

_FIGURES = (
    "distance",
    "relative_distance",
    "converged",
    "n_iter",
    "error_bound",
    "detailed_balance_residual",
    "stationarity_residual",
    "stochasticity_residual",
)


@dataclass(frozen=True, eq=False, repr=False)
class RepairedMatrix(Tabulated):
    """What `repair_matrix` returns.

    Attributes:
        matrix: the reversible chain, with the labels and the orientation of the input.
        result: the `NearestResult`, whose rows are always the start states.
        kind: what the input was taken for: "counts" or "transitions".
        notes: what was assumed or left out.
    """

    matrix: LabelledMatrix
    result: NearestResult
    kind: str
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `msm-revfix nearest --json` prints.

        Returns:
            Plain values, with None for what is missing or infinite.
        """
        more = {
            name: getattr(self.result, name)
            for name in ("stationary_distribution", "transient_states")
        }
        labels = self.matrix.rows or self.matrix.columns
        return as_json(
            {row[0]: row[1] for row in self._table().rows}
            | more
            | {"labels": labels, "notes": self.notes}
        )

    def _table(self) -> Table:
        result, n_states = self.result, self.matrix.values.shape[0]
        rows = [("input", self.kind), ("n_states", n_states), ("n_classes", len(result.classes))]
        return Table(("nearest chain", "value"), rows + [(k, getattr(result, k)) for k in _FIGURES])


def repair_matrix(
    matrix: Any,
    pi: Any = None,
    *,
    counts: bool = False,
    transpose: bool = False,
    support: str = "full",
    weights: str | None = None,
    allow_negative: bool = False,
    **solver_options: Any,
) -> RepairedMatrix:
    """The reversible chain nearest to a transition or count matrix, on all of its states.

    Rows that miss 1 only by their printed rounding are renormalised. Whole numbers, and rows far
    from 1, are counts: each connected set is then solved alone, and a state in none stays put.

    Args:
        matrix: an array, a sparse matrix, or the result of `read_matrix`.
        pi: a stationary vector to impose; by default that of the matrix.
        counts: the entries are counts, whatever they sum to.
        transpose: the columns are the start states, in the input and in the result's `matrix`.
        support: "full", as in the paper; or "observed", which suits kinetics.
        weights: None, or for a count matrix "counts".
        allow_negative: accept negative entries, which needs `pi`.
        **solver_options: `solver`, `tol` and `max_iter`, as in `nearest_reversible`.

    Returns:
        The chain, with its distance and its certificate.

    Example:
        >>> repaired = mr.repair_matrix([[3, 1], [1, 1]])
        >>> repaired.kind, repaired.result.stationary_distribution.round(3).tolist()
        ('counts', [0.667, 0.333])
    """
    given = matrix if isinstance(matrix, LabelledMatrix) else LabelledMatrix(matrix)
    values = square_matrix(given.values, "The matrix", allow_negative=True)
    values, notes = csr_array(values.T) if transpose else values, list(given.notes)
    kind, params = "counts" if counts else _kind(values), solver_options | {"support": support}
    one_of(weights, "weights", (None, "counts"))
    if kind == "counts":
        result = _from_counts(values, pi, params | {"weights": weights}, notes)
    elif weights:
        message = f"{option('weights', weights)} needs a count matrix, and these rows sum to 1."
        raise OptionError(message, argument="weights", value=weights)
    else:
        result = _from_transitions(values, pi, params | {"allow_negative": allow_negative}, notes)
    repaired = result.transition_matrix.T if transpose else result.transition_matrix
    return RepairedMatrix(replace(given, values=repaired, notes=[]), result, kind, notes)


def _kind(matrix: csr_array) -> str:
    kind, sums = matrix_kind(matrix), row_sums(matrix)
    if kind == "transposed":
        advice = f"Add or remove {option('transpose', True)}."
        raise InputError(
            f"The matrix's columns sum to 1, not its rows. {advice}", argument="matrix"
        )
    if kind == "unclear":
        worst = int(np.argmax(np.abs(sums - 1)))
        raise InputError(
            f"The matrix's row {worst + 1} sums to {sums[worst]:.6g}, further from 1 than rounding "
            f"explains. Correct it, or pass {option('counts', True)} to normalise each row.",
            argument="matrix",
        )
    return kind


def _from_transitions(
    matrix: csr_array, pi: Any, params: dict[str, Any], notes: list[str]
) -> NearestResult:
    if (miss := np.abs(row_sums(matrix) - 1).max()) > 1e-12:
        notes.append(
            f"The rows miss 1 by up to {miss:.2g}, as rounding explains, and are renormalised."
        )
    pi = None if pi is None else np.asarray(pi, dtype=float)
    if pi is not None and pi.ndim == 1 and abs(pi.sum() - 1) <= rounding_allowance(pi, len(pi)):
        pi = pi / pi.sum()
    result = nearest_reversible(normalise_rows(matrix), pi, **params)
    if len(result.transient_states):
        notes.append(f"{len(result.transient_states)} states are transient; their rows are kept.")
    if result.n_pieces > len(result.classes):
        notes.append("The optimum cuts every link between two parts of a class.")
    return result


def _from_counts(
    matrix: csr_array, pi: Any, params: dict[str, Any], notes: list[str]
) -> NearestResult:
    if matrix.nnz == 0 or matrix.data.min() < 0:
        raise InputError(
            "The matrix's rows do not sum to 1, and it is no count matrix either, as it is all "
            "zero or has negative entries.",
            argument="matrix",
        )
    estimator = RiemannianReversibleMSM(
        sparse=True, stationary_distribution_constraint=pi, **params
    )
    result = whole_chain(estimator.fit_from_counts(matrix).fetch_model())
    if len(result.classes) > 1:
        notes.append(
            f"The counts fall into {len(result.classes)} connected sets. Each is solved alone, "
            "counts between them are left out, and a state that is never returned to stays put."
        )
    return result
