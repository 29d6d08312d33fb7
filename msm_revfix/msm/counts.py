"""Transition counts from trajectories and matrices, and to and from deeptime's count models."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.markov.tools.estimation import effective_count_matrix
from scipy.sparse import csr_array

from msm_revfix.core.chains.checks import MAX_LABEL, one_of, square_matrix, whole_number
from msm_revfix.core.chains.counting import SparseCounts, count_pairs
from msm_revfix.core.chains.dtrajs import (
    Dtrajs,
    check_dtrajs,
    labels_to_indices,
    largest_label,
    split_collection,
)
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.linalg.matrices import Matrix, restrict, row_sums, with_data
from msm_revfix.core.messages import InputError, option

# The ways of counting pairs of frames, with deeptime's names and meanings.
COUNT_MODES = ("sliding", "sample", "sliding-effective", "effective")


@dataclass(frozen=True, eq=False)
class Counts:
    """The transition counts that a fit starts from.

    Attributes:
        raw: the counts before "sliding-effective" divides them by the lag, so that sums stay exact.
        mode: one of `COUNT_MODES`, or None where it is unknown.
        frames: the trajectories, if they are kept for a delay or for error bars.
        bridged: the counts if each unassigned frame is given the last state visited.
        outer: the full counts, where `raw` comes from a submodel of deeptime's.
    """

    raw: SparseCounts
    lagtime: int
    mode: str | None
    frames: Frames | None = None
    bridged: SparseCounts | None = None
    outer: SparseCounts | None = None

    @cached_property
    def tally(self) -> SparseCounts:
        """The counts to fit."""
        if self.mode != "sliding-effective":
            return self.raw
        pairs = self.raw.pairs
        return replace(self.raw, pairs=with_data(pairs, pairs.data / self.lagtime))

    @property
    def full(self) -> SparseCounts:
        """The counts that a model reports as its full ones."""
        return self.outer or self.tally

    def padded(self, n_labels: int) -> "Counts":
        """The same counts, spanning at least `n_labels` labels."""
        return replace(self, raw=replace(self.raw, n_labels=max(n_labels, self.raw.n_labels)))

    def __add__(self, other: "Counts") -> "Counts":
        bridged = None
        if self.bridged or other.bridged:
            bridged = (self.bridged or self.raw) + (other.bridged or other.raw)
        outer = self.outer and self.outer + other.tally
        return replace(self, raw=self.raw + other.raw, frames=None, bridged=bridged, outer=outer)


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

    Returns:
        The count matrix, with a row and a column for each label.

    Example:
        >>> mr.count_transitions([0, 0, 1, 0, -1, 1], 1).toarray().tolist()
        [[1.0, 1.0], [1.0, 0.0]]
    """
    lagtime = whole_number(lagtime, "lagtime")
    one_of(count_mode, "count_mode", COUNT_MODES)
    checked = check_dtrajs(dtrajs)
    checked.require_pairs(lagtime)
    size = 0 if n_states is None else whole_number(n_states, "n_states", checked.n_labels)
    if size > MAX_LABEL + 1:
        message = f"{option('n_states')} is limited to {MAX_LABEL + 1:,}, got {size:,}."
        raise InputError(message, argument="n_states", value=n_states)
    return count(checked, lagtime, count_mode).padded(size).tally.pairs_by_label


def count(data: Dtrajs | Frames, lagtime: int, mode: str, *, bridge: bool = False) -> Counts:
    """Count the transitions of checked trajectories.

    With `bridge`, count a second time with the unassigned frames filled in, if there are any.
    """
    if isinstance(data, Dtrajs) and data.is_spread:  # `Frames` closes the gaps between the labels
        return replace(count(Frames.of(data), lagtime, mode, bridge=bridge), frames=None)
    frames = data if isinstance(data, Frames) else None
    runs = data.runs if isinstance(data, Frames) else data

    def tally(runs: Dtrajs, mode: str) -> SparseCounts:
        found = SparseCounts.compact(*count_pairs(runs, lagtime, sliding=mode != "sample"))
        if mode == "effective" and found.pairs.nnz:
            found = replace(found, pairs=_effective(runs, lagtime, found.labels))
        if frames is None:
            return found
        return replace(found, labels=frames.labels, n_labels=max(frames.n_labels, 1))

    bridged = None
    if bridge and runs.has_gaps:
        bridged = tally(runs.bridged(), "sample" if mode == "sample" else "sliding")
    counted = frames.kept_apart(lagtime) if frames and mode.startswith("sliding") else runs
    return Counts(tally(counted, mode), lagtime, mode, frames, bridged)


def _effective(dtrajs: Dtrajs, lagtime: int, symbols: np.ndarray) -> csr_array:
    """deeptime's statistically uncorrelated counts, with a row for each of `symbols`."""
    # deeptime wants labels without gaps or -1. Unassigned frames become one more state, which
    # is then cut away: splitting the trajectory there would lose the pairs that step over it.
    n = len(symbols)
    compact = labels_to_indices([a for a in dtrajs.arrays if len(a) > lagtime], symbols)
    matrix = csr_array(effective_count_matrix([np.where(a < 0, n, a) for a in compact], lagtime))
    matrix.resize((n, n))
    return square_matrix(matrix, "The effective counts")


def is_count_model(value: Any) -> bool:
    return isinstance(value, TransitionCountModel | TransitionCountEstimator)


def given_counts(counts: Any, lagtime: int) -> Counts:
    """Counts from a matrix or from deeptime. A count model brings its own lag."""
    if isinstance(counts, TransitionCountEstimator):
        if not counts.has_model:
            raise InputError(
                "The count estimator has no counts yet. Fit it first.", argument="counts"
            )
        counts = counts.fetch_model()
    if not isinstance(counts, TransitionCountModel):
        return Counts(_tally_of(counts, None), lagtime, None)
    if lagtime not in (1, counts.lagtime):
        message = f"The count model has lagtime {counts.lagtime}, but the estimator has {lagtime}."
        raise InputError(f"{message} Make them agree.", argument="lagtime", value=lagtime)
    lagtime = whole_number(counts.lagtime, "The count model's lagtime")
    tally = _labelled(counts)
    outer = _outer(counts, tally)
    if counts.counting_mode == "sliding-effective":
        tally = replace(tally, pairs=with_data(tally.pairs, tally.pairs.data * lagtime))
    return Counts(tally, lagtime, counts.counting_mode, outer=outer)


def _tally_of(matrix: Any, histogram: Any) -> SparseCounts:
    pairs = square_matrix(matrix, "The count matrix")
    return SparseCounts.compact(
        pairs, row_sums(pairs) if histogram is None else np.array(histogram)
    )


def _labelled(model: TransitionCountModel) -> SparseCounts:
    """The counts of deeptime's model, in ascending order of its state symbols."""
    tally = _tally_of(model.count_matrix, model.state_histogram)
    symbols = np.asarray(model.state_symbols)
    size = max(model.n_states_full, largest_label(symbols, "state_symbols") + 1)
    labels = symbols[tally.labels].astype(np.intp)
    order = np.argsort(labels)
    return SparseCounts(labels[order], size, restrict(tally.pairs, order), tally.visits[order])


def _outer(model: TransitionCountModel, inner: SparseCounts) -> SparseCounts | None:
    """The full counts of a submodel, if its own are a part of them."""
    if model.n_states >= model.n_states_full or model.n_states_full != inner.n_labels:
        return None
    outer = _tally_of(model.count_matrix_full, model.state_histogram_full)
    if not np.isin(inner.labels, outer.labels).all() or (outer.on(inner.labels) != inner.pairs).nnz:
        return None
    return outer


def assigned(dtrajs: Any, unassigned: str) -> Dtrajs:
    """Check a user's trajectories. With "last", an unassigned frame gets the last state visited."""
    checked = check_dtrajs(dtrajs)
    return checked.bridged() if unassigned == "last" else checked


def map_labels(
    dtrajs: Any, symbols: np.ndarray, unassigned: str = "skip"
) -> np.ndarray | list[np.ndarray]:
    """Indices into `symbols`, or -1: an array for one trajectory, a list for a collection."""
    items, single = split_collection(dtrajs)
    indices = labels_to_indices(assigned(items[0] if single else items, unassigned).arrays, symbols)
    return indices[0] if single else indices


class SetCountModel(TransitionCountModel):
    """deeptime's count model, which also maps trajectories with unassigned or unknown labels."""

    def transform_discrete_trajectories_to_submodel(self, dtrajs: Any) -> Any:
        # deeptime's own mapping reads -1 as the last label, and fails on unknown labels.
        return map_labels(dtrajs, self.state_symbols)

    def submodel(self, states: Any) -> "SetCountModel":
        part = super().submodel(states)
        part.__class__ = SetCountModel
        return part


class FullCounts:
    """deeptime's full counts span every label, so they are made only when asked for."""

    def __init__(self, tally: SparseCounts, dense: bool, ready: Matrix | None) -> None:
        self.tally = tally
        self._dense = dense
        self._ready = ready  # the matrix, if one connected set holds every label

    @cached_property
    def matrix(self) -> Matrix:
        if self._ready is not None:
            return self._ready
        return self.tally.pairs_by_label.toarray() if self._dense else self.tally.pairs_by_label


class FittedCountModel(SetCountModel):
    """The count model of one connected set. All those of a fit share their full counts."""

    def __init__(
        self,
        count_matrix: Matrix,
        counting_mode: str | None,
        lagtime: int,
        state_histogram: np.ndarray,
        state_symbols: np.ndarray,
        full: FullCounts,
    ) -> None:
        self.full = full
        super().__init__(count_matrix, counting_mode, lagtime, None, state_symbols)
        self._state_histogram = state_histogram

    @property
    def n_states_full(self) -> int:
        return self.full.tally.n_labels

    @property
    def count_matrix_full(self) -> Matrix:
        return self.full.matrix

    @property
    def state_histogram_full(self) -> np.ndarray:
        return self.full.tally.visits_by_label
