"""deeptime's count model for one connected set, with a safe mapping of labels."""

from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel

from msm_revfix.chains.dtrajs import check_dtrajs, labels_to_indices, split_collection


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
