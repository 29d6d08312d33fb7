"""Connected sets and closed classes, which depend only on which entries are nonzero."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from msm_revfix.core.linalg.matrices import class_numbers, entry_rows


def connected_sets(
    graph: csr_array, *, directed: bool = True, mass: np.ndarray | None = None
) -> list[np.ndarray]:
    """The sorted states of each connected set, with the largest set first.

    Among sets with equally many states, the one with the most `mass` comes first, and then the one
    with the lowest state.
    """
    count, owner = connected_components(graph, connection="strong" if directed else "weak")
    if count == 1:
        return [np.arange(graph.shape[0])]
    sizes = np.bincount(owner)
    states = np.argsort(owner, kind="stable")
    starts = np.cumsum(sizes) - sizes
    order = np.lexsort((states[starts], -np.bincount(owner, weights=mass), -sizes))
    return [states[starts[k] : starts[k] + sizes[k]] for k in order]


def closed_classes(graph: csr_array) -> tuple[list[np.ndarray], np.ndarray]:
    """The classes that the chain never leaves, largest first, and the transient states."""
    sets = connected_sets(graph)
    if len(sets) == 1:
        return sets, np.empty(0, dtype=np.intp)
    owner = np.empty(graph.shape[0], dtype=np.int32)
    owner[np.concatenate(sets)] = class_numbers(sets)
    source = owner[entry_rows(graph)]
    leaks = np.zeros(len(sets), dtype=bool)
    leaks[source[source != owner[graph.indices]]] = True
    closed = [states for states, leak in zip(sets, leaks, strict=True) if not leak]
    return closed, np.flatnonzero(leaks[owner])
