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

# The attributes of the `NearestResult` that the table and the JSON show, in their order.
_REPORTED = (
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
            "stationary_distribution": self.result.stationary_distribution,
            "transient_states": self.result.transient_states,
            "labels": self.matrix.rows or self.matrix.columns,
            "notes": self.notes,
        }
        return as_json(self._summary() | more)

    def _summary(self) -> dict[str, Any]:
        sizes = {
            "input": self.kind,
            "n_states": self.matrix.values.shape[0],
            "n_classes": len(self.result.classes),
        }
        return sizes | {name: getattr(self.result, name) for name in _REPORTED}

    def _table(self) -> Table:
        return Table(("nearest chain", "value"), list(self._summary().items()))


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
    if transpose:
        values = csr_array(values.T)
    notes = list(given.notes)
    kind = "counts" if counts else _kind(values)
    params = solver_options | {"support": support}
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
    """Whether the matrix holds "counts" or "transitions". It is refused if that is unclear."""
    kind = matrix_kind(matrix)
    if kind == "transposed":
        advice = f"Add or remove {option('transpose', True)}."
        raise InputError(
            f"The matrix's columns sum to 1, not its rows. {advice}", argument="matrix"
        )
    if kind == "unclear":
        sums = row_sums(matrix)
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
    """Repair a transition matrix, and add what was assumed or found to `notes`."""
    miss = np.abs(row_sums(matrix) - 1).max()
    if miss > 1e-12:
        notes.append(
            f"The rows miss 1 by up to {miss:.2g}, as rounding explains, and are renormalised."
        )
    if pi is not None:
        pi = np.asarray(pi, dtype=float)
        if pi.ndim == 1 and abs(pi.sum() - 1) <= rounding_allowance(pi, len(pi)):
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
    """Repair a count matrix, and add what was left out to `notes`."""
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
