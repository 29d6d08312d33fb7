"""What biased runs say of the states: their stationary distribution, and its wells."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.chains.uncertain import LogErrors

WELL_DEPTH = 3.0  # kT below the lowest pass to a deeper well


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Each array has an entry for each label, also for those that only biased runs visit.

    Attributes:
        wells: the number of each state's well, from 0 for the deepest; -1 for an unused label.
        places: where the bottom of each well lies, in words.
        description: of the biased runs.
        is_linked: whether all windows overlap, so that `pi` is determined.
        n_merged, merged_share: the states whose population no run gives, which were merged into
            their nearest neighbours, and their share of the unbiased frames.
        filled_share: that of the states whose population rests on unbiased runs alone, though
            those start on a barrier or contradict the biased ones.
    """

    pi: np.ndarray
    errors: LogErrors
    wells: np.ndarray
    places: list[str]
    description: str
    is_linked: bool
    n_merged: int = 0
    merged_share: float = 0.0
    filled_share: float = 0.0


def find_wells(
    energies: np.ndarray, neighbours: np.ndarray, is_sure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's well, and each well's lowest state, deepest first.

    The landscape is flooded from below. Where two pools meet, the higher one stays a well of its
    own if it is `WELL_DEPTH` deep and its bottom `is_sure`. `neighbours` has a pair in each row.
    """
    pool, well = np.arange(len(energies)), np.arange(len(energies))

    def root(parents: np.ndarray, state: int) -> int:
        while parents[state] != state:
            parents[state] = parents[parents[state]]
            state = parents[state]
        return state

    passes = energies[neighbours].max(axis=1)
    for k in np.lexsort((energies[neighbours].min(axis=1), passes)):
        ends = [(root(pool, state), state) for state in neighbours[k]]
        (low, entry), (high, _) = sorted(ends, key=lambda end: energies[end[0]])
        if low != high:
            pool[high] = low
            if passes[k] - energies[high] < WELL_DEPTH or not is_sure[high]:
                well[high] = entry
    bottoms, numbers = np.unique([root(well, k) for k in range(len(well))], return_inverse=True)
    order = np.argsort(energies[bottoms], kind="stable")
    return np.argsort(order)[numbers], bottoms[order]
