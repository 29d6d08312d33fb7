"""deeptime's count model for one connected set, with a safe mapping of labels."""

from functools import cached_property
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel

from msm_revfix.chains.counting import SparseCounts
from msm_revfix.chains.dtrajs import check_dtrajs, labels_to_indices, split_collection
from msm_revfix.linalg.matrices import Matrix


def map_labels(dtrajs: Any, symbols: np.ndarray) -> np.ndarray | list[np.ndarray]:
    """Indices into `symbols`, or -1: an array for one trajectory, a list for a collection."""
    items, single = split_collection(dtrajs)
    arrays = check_dtrajs(items[0] if single else items).arrays
    indices = labels_to_indices(arrays, symbols)
    return indices[0] if single else indices


class SetCountModel(TransitionCountModel):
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
        self.tally, self._dense, self._ready = tally, dense, ready

    @cached_property
    def matrix(self) -> Matrix:
        if self._ready is not None:
            return self._ready
        return self.tally.pairs_by_label.toarray() if self._dense else self.tally.pairs_by_label


class FittedCountModel(SetCountModel):
    """One of a fit's sets. They share their full counts."""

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
