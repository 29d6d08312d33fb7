"""Places for the nodes of a small network. A place is a complex number in a box of 1.5 by 1."""

import numpy as np

_WIDTH = 1.5
_LEVELS = 1j * np.array([0.5, 1, 0, 0.75, 0.25])
_STARTS = 6
Links = list[tuple[int, int]]


def free_layout(n: int, links: Links) -> np.ndarray:
    """A ring for few nodes or very many, and else the tidiest arrangement found on a grid."""
    ring = np.exp(1j * np.pi * (1.5 - (2 * np.arange(n) + 1) / n))
    if not 4 <= n <= 12 or not links:
        return ring
    if n == 4:
        return _tidiest([ring] * n, links, room=1)
    side = int(np.ceil(np.sqrt(n))) * 2 - 1
    grid = np.linspace(0, _WIDTH, side)[:, None] + 1j * np.linspace(0, 1, side - 2)
    return _tidiest([grid.ravel()] * n, links, room=1.45 / np.sqrt(n))


def layout_in_order(n: int, links: Links) -> np.ndarray:
    """From left to right in the order of the nodes, each at the height that is tidiest."""
    choices = [x + _LEVELS for x in np.linspace(0, _WIDTH, n)]
    choices[0], choices[-1] = choices[0][:1], choices[-1][:1]
    return _tidiest(choices, links, room=1.4 / np.sqrt(n + 2))


def _tidiest(choices: list[np.ndarray], links: Links, room: float) -> np.ndarray:
    """Move or swap one node at a time to its best place, from a few fixed starts."""
    rng, ends, found = np.random.default_rng(0), np.array(links, dtype=int).reshape(-1, 2).T, []
    for _ in range(_STARTS):
        places, best, before = np.array([rng.choice(own) for own in choices]), 1e300, np.inf
        while best < before - 1e-9:
            before = best
            for k, own in enumerate(choices):
                trials = np.where(places == own[:, None], places[k], places)
                trials[:, k] = own
                costs = _untidiness(trials, ends, room)
                places, best = trials[np.argmin(costs)], costs.min()
        found.append((best, places))
    return min(found, key=lambda pair: pair[0])[1]


def _untidiness(places: np.ndarray, ends: np.ndarray, room: float) -> np.ndarray:
    """Of each row of places: long links, crowded nodes, links that graze nodes, and crossings."""
    n, start = places.shape[1], places[:, ends[0], None]
    along = places[:, ends[1], None] - start + 1e-9
    apart = np.abs(places[:, :, None] - places[:, None]) + room * np.eye(n)
    seen = (places[:, None] - start) / along  # each node, where the link runs from 0 to 1
    gap = np.abs((seen - seen.real.clip(0, 1)) * along)
    other = (ends[:, :, None] != np.arange(n)).all(axis=0)
    parts = seen.imag[:, :, ends[0]] * seen.imag[:, :, ends[1]] < -1e-6
    costs = (
        np.abs(along) ** 2,
        20 * np.maximum(1 - apart / room, 0) ** 2,
        10 * other * np.maximum(1 - gap / (0.6 * room), 0) ** 2,
        (parts & parts.transpose(0, 2, 1)),
    )
    return np.sum([cost.sum(axis=(1, 2)) for cost in costs], axis=0)
