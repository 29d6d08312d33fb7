"""Transition counts by label, from trajectories, matrices and deeptime's count models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.markov.tools.estimation import effective_count_matrix
from scipy.sparse import csr_array

from msm_revfix.chains.checks import MAX_LABEL, one_of, square_matrix, whole_number
from msm_revfix.chains.counting import count_pairs
from msm_revfix.chains.dtrajs import Dtrajs, check_dtrajs, labels_to_indices, largest_label
from msm_revfix.chains.matrices import embed, row_sums, with_data

COUNT_MODES = ("sliding", "sample", "sliding-effective", "effective")


@dataclass(frozen=True)
class Counts:
    """Pairs and frames, indexed by the user's labels. `mode` is None where it is unknown."""

    pairs: csr_array  # before "sliding-effective" divides by the lag, so that sums stay exact
    histogram: np.ndarray
    lagtime: int
    mode: str | None

    @property
    def n_labels(self) -> int:
        return len(self.histogram)

    @property
    def matrix(self) -> csr_array:
        if self.mode == "sliding-effective":
            return with_data(self.pairs, self.pairs.data / self.lagtime)
        return self.pairs

    def padded(self, n_labels: int) -> "Counts":
        """The same counts, spanning at least `n_labels` labels."""
        extra = (0, max(n_labels - self.n_labels, 0))
        histogram = np.pad(self.histogram, extra)
        parts = (self.pairs.data, self.pairs.indices, np.pad(self.pairs.indptr, extra, "edge"))
        return replace(self, pairs=csr_array(parts, (len(histogram),) * 2), histogram=histogram)

    def __add__(self, other: "Counts") -> "Counts":
        mine, theirs = self.padded(other.n_labels), other.padded(self.n_labels)
        histogram = mine.histogram + theirs.histogram
        return replace(self, pairs=mine.pairs + theirs.pairs, histogram=histogram)


def count_transitions(
    dtrajs: Any, lagtime: int, *, count_mode: str = "sliding", n_states: int | None = None
) -> csr_array:
    """Sparse counts: entry `(i, j)` is how often label `j` comes `lagtime` frames after label `i`.

    Args:
        dtrajs: one trajectory of labels or a collection of them. Pairs that start or end at
            label -1 are not counted.
        lagtime: the lag in frames.
        count_mode: "sliding", "sample", "sliding-effective" or "effective", as in deeptime.
            Only "effective" copies the trajectories.
        n_states: pad the matrix to this size; by default it is the largest label plus one.
    """
    lagtime = whole_number(lagtime, "lagtime")
    one_of(count_mode, "count_mode", COUNT_MODES)
    checked = check_dtrajs(dtrajs)
    checked.require_pairs(lagtime)
    size = 0 if n_states is None else whole_number(n_states, "n_states", checked.n_labels)
    if size > MAX_LABEL + 1:
        raise ValueError(f"n_states is limited to {MAX_LABEL + 1:,}, got {size:,}.")
    return count(checked, lagtime, count_mode).padded(size).matrix


def count(dtrajs: Dtrajs, lagtime: int, mode: str) -> Counts:
    pairs, histogram = count_pairs(dtrajs, lagtime, sliding=mode != "sample")
    if mode == "effective" and pairs.nnz:
        pairs = _effective(dtrajs, lagtime, histogram)
    return Counts(pairs, histogram, lagtime, mode)


def _effective(dtrajs: Dtrajs, lagtime: int, histogram: np.ndarray) -> csr_array:
    # deeptime wants labels without gaps or -1. Unassigned frames become one more state, which
    # is then cut away: splitting the trajectory there would lose the pairs that step over it.
    symbols = np.flatnonzero(histogram)
    n = len(symbols)
    compact = labels_to_indices([a for a in dtrajs.arrays if len(a) > lagtime], symbols)
    matrix = csr_array(effective_count_matrix([np.where(a < 0, n, a) for a in compact], lagtime))
    matrix.resize((n, n))
    return embed(square_matrix(matrix, "The effective counts"), symbols, len(histogram))


def is_count_model(value: Any) -> bool:
    return isinstance(value, TransitionCountModel | TransitionCountEstimator)


def given_counts(counts: Any, lagtime: int) -> Counts:
    """Counts from a matrix or from deeptime. A count model brings its own lag."""
    if isinstance(counts, TransitionCountEstimator):
        if not counts.has_model:
            raise ValueError("The count estimator has no counts yet. Fit it first.")
        counts = counts.fetch_model()
    if not isinstance(counts, TransitionCountModel):
        matrix = square_matrix(counts, "The count matrix")
        return Counts(matrix, row_sums(matrix), lagtime, None)
    if lagtime not in (1, counts.lagtime):
        raise ValueError(
            f"The count model has lagtime {counts.lagtime}, but the estimator has {lagtime}. "
            "Make them agree."
        )
    matrix = square_matrix(counts.count_matrix, "The count matrix")
    symbols = np.asarray(counts.state_symbols)
    size = max(counts.n_states_full, largest_label(symbols, "state_symbols") + 1)
    frames = row_sums(matrix) if counts.state_histogram is None else counts.state_histogram
    histogram = np.zeros(size, dtype=np.asarray(frames).dtype)
    histogram[symbols] = frames
    lagtime = whole_number(counts.lagtime, "The count model's lagtime")
    if counts.counting_mode == "sliding-effective":
        matrix = with_data(matrix, matrix.data * lagtime)
    return Counts(embed(matrix, symbols, size), histogram, lagtime, counts.counting_mode)
