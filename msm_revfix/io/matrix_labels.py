"""What the labels of a matrix mean: the order of its columns, and which lines are totals."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.io.delimited import is_number
from msm_revfix.linalg.matrices import Matrix, as_dense
from msm_revfix.presentation.tables import Table, Tabulated

_TOTAL = re.compile(
    r"all|\(all\)|Σ|margins?|(?:(?:grand|row|col|column)[ _.]?)?(?:total|sum)s?", re.I
)
_SHOWN_STATES = 8
_LEAST_TOTAL = 20  # smaller whole numbers can add up by chance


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
        more = [f"The first {n} of {n_states:,} states."] * (n < n_states)
        return Table(("from", *(self.columns or names)[:n]), rows, more + self.notes)

    def _with_note(self, note: str) -> "LabelledMatrix":
        return replace(self, notes=[*self.notes, note])


def names_a_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label.strip(" :")))


def counts_up(labels: list[str]) -> bool:
    n = len(labels)
    return n > 1 and labels in ([str(k + first) for k in range(n)] for first in (0, 1))


def same_labels(rows: list[str], columns: list[str]) -> bool:
    """Whether they name the same states, in any order."""
    return sorted(map(_plain, rows)) == sorted(map(_plain, columns))


def aligned(matrix: LabelledMatrix) -> LabelledMatrix:
    """The matrix with its columns in the order of its rows."""
    rows, columns = matrix.rows, matrix.columns
    if rows is None or columns is None or rows == columns:
        return matrix
    spellings: list[Callable] = [list, lambda labels: list(map(_plain, labels)), _stems]
    for spell in spellings:
        keys, place = spell(rows), {label: k for k, label in enumerate(spell(columns))}
        if set(keys) == set(place) and len(place) == len(keys):
            order = [place[key] for key in keys]
            if order == sorted(order):
                return matrix
            moved = replace(matrix, values=matrix.values[:, order], columns=rows)
            return moved._with_note("the columns are put in the order of the rows")
    place = {_plain(label): k for k, label in enumerate(columns)}
    in_place = all(place.get(_plain(label), k) == k for k, label in enumerate(rows))
    if in_place or (counts_up(rows) and counts_up(columns)):  # one from 0 and one from 1
        return matrix
    raise ValueError("its row and column labels differ. Give both the same states.")


def _plain(label: str) -> str:
    """One spelling for "A" and "a", and for "1" and "1.0"."""
    with suppress(ValueError):
        return repr(float(label)).removesuffix(".0")
    return label.casefold()


def _stems(labels: list[str]) -> list[str]:
    """Without what all labels share, as in "from_A" and "to_A". A total has no such part."""
    plain = list(map(_plain, labels))
    states = [label for label in plain if not names_a_total(label)]
    prefix, suffix = _shared_start(states), _shared_start([s[::-1] for s in states])[::-1]
    return [label.removeprefix(prefix).removesuffix(suffix) for label in plain]


def _shared_start(labels: list[str]) -> str:
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    return "".join(letters[0] for letters in shared)


def without_totals(matrix: LabelledMatrix) -> LabelledMatrix:
    """Of a CSR matrix, drop a row and a column that hold the sums of the others."""
    labels, n = matrix.labels, matrix.values.shape[0]
    named = [k for k, label in enumerate(labels or []) if names_a_total(label)]
    k = named[-1] if named else n - 1
    if not named and (n < 3 or (labels and _is_like_the_others(labels))):
        return matrix
    which = f"row and column {labels[k]!r}" if labels else "the last row and column"
    if n < 2 or not _holds_totals(matrix.values, k, bool(named)):
        kept = f"{which} are kept as a state, as they are not the sums of the others"
        return matrix._with_note(kept) if named else matrix
    if not named and matrix.values[k, k] < _LEAST_TOTAL and _is_whole(matrix.values):
        return matrix._with_note(f"{which} are kept as a state; remove them if they are totals")
    keep = np.delete(np.arange(n), k)
    rows, columns = (side and side[:k] + side[k + 1 :] for side in (matrix.rows, matrix.columns))
    smaller = LabelledMatrix(matrix.values[keep][:, keep], rows, columns, matrix.notes)
    return smaller._with_note(f"{which} hold the totals of the others, and are dropped")


def _is_like_the_others(labels: list[str]) -> bool:
    before, last = (re.sub(r"\d+", "0", label) for label in labels[-2:])
    return is_number(last) or len(last) == 1 or last == before


def _is_whole(values: csr_array) -> bool:
    return not np.any(values.data % 1)


def _holds_totals(values: csr_array, k: int, named: bool) -> bool:
    """If they are `named`, one side will do, as in a table of shares, and the corner may be 0."""
    unit = np.zeros(values.shape[0])
    unit[k] = 1
    share = 0 if _is_whole(values) else 0.01  # fractions are printed rounded
    corner = values[k, k]
    checked = (unit == 0) | (corner > 0 or not named)
    pairs = [((side @ (1 - unit))[checked], (side @ unit)[checked]) for side in (values, values.T)]
    return (any if named else all)(
        totals.sum() > 0 and np.allclose(sums, totals, rtol=share, atol=share * corner / 10)
        for sums, totals in pairs
    )
