"""States that runs enter and never leave. The model has to drop them, however deep they are."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from msm_revfix.chains.matrices import restrict
from msm_revfix.msm.connected import ConnectedSets


@dataclass(frozen=True, eq=False)
class Trap:
    """Linked states outside the model, and all their frames, in which no way back was seen."""

    labels: np.ndarray
    n_frames: int


def find_traps(sets: ConnectedSets) -> list[Trap]:
    """Those that are entered from the largest set, the longest stay first."""
    tally, inside = sets.tally, sets.members(0)
    reached = breadth_first_order(tally.pairs, inside[0], return_predecessors=False)
    if not len(outside := np.setdiff1d(reached, inside)):
        return []
    n_traps, trap = connected_components(restrict(tally.pairs, outside), directed=False)
    frames = np.bincount(trap, tally.visits[outside], n_traps)
    order = np.argsort(trap, kind="stable")
    labels = np.split(tally.labels[outside[order]], np.cumsum(np.bincount(trap))[:-1])
    return [Trap(labels[k], int(frames[k])) for k in np.argsort(-frames, kind="stable")]
