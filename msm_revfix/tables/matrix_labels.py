"""A square matrix with labels, and what those say: the order of the columns, and any totals."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os.path import commonprefix

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.linalg.matrices import Matrix, as_dense
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.tables.delimited import is_number
from msm_revfix.tables.headers import names_a_total

# The states that a printed matrix shows, so that it fits the width of a terminal.
_SHOWN_STATES = 8
# Whole numbers with a smaller grand total than this can add up by coincidence.
_LEAST_TOTAL = 20


@dataclass(frozen=True, repr=False, eq=False)
class LabelledMatrix(Tabulated):
    """What `read_matrix` returns: a square matrix, with the labels that its file gave it.

    Attributes:
        values: the matrix, which `read_matrix` gives as a SciPy CSR array.
        rows: the label of each row, or None.
        columns: the label of each column, or None. Columns are in the order of the rows.
        notes: what was skipped or assumed while reading, such as titles and totals.

    Example:
        >>> mr.LabelledMatrix(np.array([[9, 1], [2, 8]]), ["open", "shut"], ["open", "shut"])
        from  open  shut
        ----  ----  ----
        open     9     1
        shut     2     8
    """

    values: Matrix
    rows: list[str] | None = None
    columns: list[str] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def labels(self) -> list[str] | None:
        """The labels of the states: those of the rows, or else of the columns, or else None."""
        return self.rows or self.columns

    def _table(self) -> Table:
        n_states = self.values.shape[0]
        n = min(n_states, _SHOWN_STATES)
        names = (self.labels or list(map(str, range(n))))[:n]
        corner = as_dense(csr_array(self.values)[:n, :n]).tolist()
        rows = [(name, *row) for name, row in zip(names, corner, strict=True)]
        more = [f"The first {n} of {n_states:,} states."] if n < n_states else []
        return Table(("from", *(self.columns or names)[:n]), rows, more + self.notes)

    def _with_note(self, note: str) -> "LabelledMatrix":
        return replace(self, notes=[*self.notes, note])


def counts_up(labels: list[str]) -> bool:
    """Tell whether the labels are the consecutive numbers from 0 or from 1."""
    n = len(labels)
    return n > 1 and labels in ([str(k + first) for k in range(n)] for first in (0, 1))


def same_labels(rows: list[str], columns: list[str]) -> bool:
    """Tell whether they name the same states, in any order."""
    return sorted(_plain(rows)) == sorted(_plain(columns))


def columns_aligned(matrix: LabelledMatrix) -> LabelledMatrix:
    """Put the columns of a matrix in the order of its rows."""
    rows = matrix.rows
    columns = matrix.columns
    if rows is None or columns is None or rows == columns:
        return matrix
    spellings: list[Callable] = [list, _plain, _stems]
    for spell in spellings:
        keys = spell(rows)
        place = _places(spell(columns))
        if set(keys) == set(place) and len(place) == len(keys):
            order = [place[key] for key in keys]
            if order == sorted(order):
                return matrix
            moved = replace(matrix, values=matrix.values[:, order], columns=rows)
            return moved._with_note("the columns are put in the order of the rows")
    # The labels differ. That is harmless if those in common stand in the same places, or if one
    # side counts from 0 and the other from 1.
    place = _places(_plain(columns))
    in_place = all(place.get(label, k) == k for k, label in enumerate(_plain(rows)))
    if in_place or (counts_up(rows) and counts_up(columns)):
        return matrix
    raise ValueError("its row and column labels differ. Give both the same states.")


def _places(labels: list[str]) -> dict[str, int]:
    return {label: k for k, label in enumerate(labels)}


def _plain(labels: list[str]) -> list[str]:
    """Give one spelling to "A" and "a", and to "1" and "1.0"."""
    spellings = []
    for label in labels:
        with suppress(ValueError):
            label = repr(float(label)).removesuffix(".0")
        spellings.append(label.casefold())
    return spellings


def _stems(labels: list[str]) -> list[str]:
    """Strip the labels of a prefix or suffix that all states share, as in "from_A", "from_B"."""
    plain = _plain(labels)
    states = [label for label in plain if not names_a_total(label)]
    prefix = commonprefix(states)  # noqa: RUF071
    suffix = commonprefix([label[::-1] for label in states])[::-1]  # noqa: RUF071
    return [label.removeprefix(prefix).removesuffix(suffix) for label in plain]


def without_totals(matrix: LabelledMatrix) -> LabelledMatrix:
    """Of a CSR matrix, drop a row and a column that hold the sums of the others."""
    labels = matrix.labels
    values = matrix.values
    n = values.shape[0]
    named = [k for k, label in enumerate(labels or []) if names_a_total(label)]
    if not named and (n < 3 or (labels and _last_is_like_the_others(labels))):
        return matrix
    k = max(named, default=n - 1)
    which = f"row and column {labels[k]!r}" if labels else "the last row and column"
    if n < 2 or not _holds_totals(values, k, bool(named)):
        kept = f"{which} are kept as a state, as they are not the sums of the others"
        return matrix._with_note(kept) if named else matrix
    if not named and values[k, k] < _LEAST_TOTAL and _is_whole(values):
        return matrix._with_note(f"{which} are kept as a state; remove them if they are totals")
    keep = np.delete(np.arange(n), k)
    rows, columns = (side and side[:k] + side[k + 1 :] for side in (matrix.rows, matrix.columns))
    smaller = LabelledMatrix(values[keep][:, keep], rows, columns, matrix.notes)
    return smaller._with_note(f"{which} hold the totals of the others, and are dropped")


def _last_is_like_the_others(labels: list[str]) -> bool:
    before, last = (re.sub(r"\d+", "0", label) for label in labels[-2:])
    return is_number(last) or len(last) == 1 or last == before


def _is_whole(values: csr_array) -> bool:
    return not np.any(values.data % 1)


def _holds_totals(values: csr_array, k: int, named: bool) -> bool:
    """Tell whether row and column `k` hold the sums of the others.

    If they are `named` as totals, it is enough that one of them does, and the corner may be 0.
    """
    is_other = np.arange(values.shape[0]) != k
    tolerance = 0 if _is_whole(values) else 0.01  # Fractions are printed rounded.
    corner = values[k, k]
    checked = is_other | (corner > 0 or not named)
    adds_up = []
    for side in (values, values.T):
        sums = (side @ is_other)[checked]
        totals = (side @ ~is_other)[checked]
        are_close = np.allclose(sums, totals, rtol=tolerance, atol=tolerance * corner / 10)
        adds_up.append(totals.sum() > 0 and are_close)
    return any(adds_up) if named else all(adds_up)
