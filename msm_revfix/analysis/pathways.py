"""A net flux between a few nodes, taken apart into pathways."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_SMALLEST_SHARE = 1e-9


@dataclass(frozen=True)
class Pathway:
    """The names of the sets passed, from source to target, and their share of the flux."""

    sets: tuple[str, ...]
    share: float

    def __str__(self) -> str:
        return " -> ".join(self.sets)


def decompose(shares: np.ndarray, names: list[str]) -> list[Pathway]:
    """Pathways from the first node to the last, of a net flux whose total is 1.

    Each is the one whose weakest link carries most, and that much is then taken off all its
    links (Metzner, Schütte and Vanden-Eijnden, 2009).
    """
    left, remaining, found = shares.copy(), 1.0, []
    while remaining > _SMALLEST_SHARE and (nodes := _widest(left)):
        links = tuple(zip(*pairwise(nodes), strict=True))
        share = min(float(left[links].min()), remaining)
        left[links] -= share
        remaining -= share
        found.append(Pathway(tuple(names[k] for k in nodes), share))
    return found


def _widest(capacity: np.ndarray) -> list[int]:
    """Dijkstra's search for the path of greatest least capacity; empty if there is none."""
    n = len(capacity)
    width, before, waiting = np.zeros(n), np.full(n, -1), np.ones(n, dtype=bool)
    width[0], node = np.inf, 0
    while node != n - 1:
        waiting[node] = False
        through = np.minimum(width[node], capacity[node])
        better = waiting & (through > width)
        width[better], before[better] = through[better], node
        node = int(np.argmax(np.where(waiting, width, -1)))
        if width[node] <= _SMALLEST_SHARE:
            return []
    nodes = [node]
    while nodes[-1]:
        nodes.append(int(before[nodes[-1]]))
    return nodes[::-1]
