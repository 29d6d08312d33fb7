"""The source and the target of a transition."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.partition import Partition, core
from msm_revfix.presentation.tables import listed

_MINOR = 0.25  # of the variance of the slowest process that the main set on the same side holds


@dataclass(frozen=True)
class End:
    """Rows of a chain, and what to call them in a sentence."""

    rows: np.ndarray
    name: str
    notes: Sequence[str] = ()


def end_from(chain: Chain, partition: Partition | None, given: Any, role: str) -> End | None:
    """From labels or from the name of a set. None is left to `complete_ends`."""
    if given is None:
        return None
    if not isinstance(given, str):
        return states_end(chain, given, role)
    assert partition is not None
    if given not in partition.names:
        raise ValueError(
            f"The {role} {given!r} is not the name of a set. Give state labels as numbers, or "
            f"one of: {listed(partition.names)}."
        )
    return set_end(partition, partition.names.index(given))


def states_end(chain: Chain, labels: Any, role: str) -> End:
    rows, notes = chain.select(labels, f"the {role}")
    return End(rows, f"state{'s' * (len(rows) > 1)} {listed(chain.labels[rows], 5)}", notes)


def set_end(partition: Partition, number: int) -> End:
    return End(np.flatnonzero(partition.assignment == number), partition.names[number])


def core_end(chain: Chain, partition: Partition, number: int) -> End:
    whole, rows = set_end(partition, number), core(chain, partition, number)
    return whole if len(rows) == len(whole.rows) else End(rows, f"the core of {whole.name}")


def slowest_ends(chain: Chain, partition: Partition) -> tuple[int, int]:
    """The two sets that lie furthest apart on the slowest eigenvector, lower number first."""
    places = _places(chain, partition)
    first, second = sorted((int(np.nanargmin(places)), int(np.nanargmax(places))))
    return first, second


def complete_ends(
    chain: Chain, partition: Partition | None, source: End | None, target: End | None
) -> tuple[End, End]:
    """Both ends, checked. One that is missing is the core of a set at the far end."""
    for role, end in (("source", source), ("target", target)):
        if end is not None and not len(end.rows):
            raise ValueError(f"The {role} is empty. Give it at least one state.")
    if source is None or target is None:
        assert partition is not None
        if source is None and target is None:
            source = core_end(chain, partition, slowest_ends(chain, partition)[0])
        source, target = (
            end or _opposite(chain, partition, source or target) for end in (source, target)
        )
    if len(shared := np.intersect1d(source.rows, target.rows)):
        raise ValueError(
            f"The source and the target must not overlap, but both hold the labels "
            f"{listed(chain.labels[shared])}."
        )
    return source, target


def _places(chain: Chain, partition: Partition) -> np.ndarray:
    """The mean of the slowest eigenvector over each set; NaN for one that hardly takes part.

    A rare trap behind a well lies further out than the well, but the process is not about it.
    """
    if np.count_nonzero(partition.sums(chain.pi)) < 2 or chain.slow_modes(2)[0][1] <= 0:
        raise ValueError(
            "No slow process runs between two sets, so there is no default source or target."
        )
    places = partition.means(chain.slow_modes(2)[1][:, 1], chain.pi)
    shares = np.nan_to_num(partition.sums(chain.pi) * places**2)
    largest = np.where(
        places > 0, *(shares.max(where=side, initial=0) for side in (places > 0, places <= 0))
    )
    return np.where(shares >= _MINOR * largest, places, np.nan)


def _opposite(chain: Chain, partition: Partition, known: End | None) -> End:
    assert known is not None
    places, slowest = _places(chain, partition), chain.slow_modes(2)[1][known.rows, 1]
    here = np.average(slowest, weights=chain.pi[known.rows])
    return core_end(chain, partition, int(np.nanargmax(np.abs(places - here))))
