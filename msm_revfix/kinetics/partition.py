"""The states of a chain, divided into sets by PCCA+ or by the user."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.linalg.spectra import timescales
from msm_revfix.core.printing import listed
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.pcca import with_warning

MOST_SETS = 6  # unless more are asked for
_CORE_DEPTH = 0.98


@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    """`assignment` has the set number of each of `labels`, or -1. `sets[k]` is a set's labels."""

    names: list[str]
    labels: np.ndarray
    assignment: np.ndarray
    notes: list[str] = field(default_factory=list, kw_only=True)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: int | str) -> np.ndarray:
        return self.labels[self.assignment == number_of(self.names, key)]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each set of one value a row."""
        return np.bincount(self.assignment + 1, values, len(self) + 1)[1:]

    def means(self, values: np.ndarray, pi: np.ndarray) -> np.ndarray:
        """The equilibrium mean over each set; NaN for an empty one."""
        with np.errstate(invalid="ignore"):
            return self.sums(pi * values) / self.sums(pi)


def number_of(names: list[str], key: int | str) -> int:
    """The position of a set, given by that or by its name."""
    if isinstance(key, Integral):
        return range(len(names))[key]
    if key not in names:
        raise KeyError(f"No set is named {key!r}. The names are {listed(names)}.")
    return names.index(str(key))


def numbered(chain: Chain, assignment: np.ndarray, n_sets: int) -> Partition:
    """Sets that are known by their numbers, with a note on any that are empty."""
    empty = np.setdiff1d(np.arange(n_sets), assignment)
    which = f"Set {listed(empty)} is" if len(empty) == 1 else f"Sets {listed(empty)} are"
    note = f"{which} empty: no state belongs there most. The model supports fewer sets."
    names = [f"set {k}" for k in range(n_sets)]
    return Partition(names, chain.labels, assignment, notes=[note] * bool(len(empty)))


def _widest_gap(chain: Chain) -> int:
    """The number of sets at the widest gap between timescales that the lag resolves."""
    values = chain.slow(MOST_SETS + 1)[0][1:]
    slow = values[values > 0]
    lags = np.ones(MOST_SETS)
    lags[: len(slow)] = np.clip(timescales(slow, 1), 1, 1e300)
    return int(np.argmax(lags[:-1] / lags[1:])) + 2 if len(slow) else 1


def by_pcca(chain: Chain, n_sets: int | None) -> tuple[Partition, np.ndarray]:
    """Each state given whole to the set of which it is most a member, and the memberships."""
    n_sets = _widest_gap(chain) if n_sets is None else whole_number(n_sets, "n_sets")
    if n_sets > len(chain.pi):
        raise ValueError(f"Cannot make {n_sets} sets of {len(chain.pi)} states. Ask for fewer.")
    memberships = with_warning(chain.pcca(n_sets)).memberships
    partition = numbered(chain, memberships.argmax(axis=1), n_sets)
    n_positive = np.count_nonzero(chain.slow(max(n_sets, 2))[0] > 0)
    if n_positive == 1:
        partition.notes.append("No set is metastable: the model has no slow process.")
    elif n_positive < n_sets:
        partition.notes.append(
            f"The model has only {n_positive} positive eigenvalues, so at most {n_positive} of "
            "these sets are metastable."
        )
    return partition, memberships


def as_given(chain: Chain, sets: Any) -> Partition:
    """From an earlier result, a list of lists of labels, or a dict of them by name."""
    if isinstance(sets, Partition):
        if np.array_equal(sets.labels, chain.labels):
            return Partition(sets.names, chain.labels, sets.assignment, notes=list(sets.notes))
        named = list(zip(sets.names, sets, strict=True))
    elif isinstance(sets, Mapping):
        named = [(str(name), labels) for name, labels in sets.items()]
    elif isinstance(sets, Iterable) and not isinstance(sets, str):
        named = [(f"set {k}", labels) for k, labels in enumerate(sets)]
    else:
        named = []
    if not named:
        raise ValueError(
            "sets must be a list with the labels of each set, a dict of those by name, or the "
            f"result of metastable_sets; got {sets!r}."
        )
    return _from_labels(chain, named)


def _from_labels(chain: Chain, named: Sequence[tuple[str, Any]]) -> Partition:
    names, assignment, notes = [name for name, _ in named], np.full(len(chain.pi), -1), []
    for k, (name, labels) in enumerate(named):
        rows, left_out = chain.select(labels, name)
        if len(taken := rows[assignment[rows] >= 0]):
            raise ValueError(
                f"Label {chain.labels[taken[0]]} is in both {names[assignment[taken[0]]]} and "
                f"{name}. A state can be in one set only."
            )
        assignment[rows] = k
        notes += left_out + [f"No state is in {name}: it is empty."] * (not len(rows))
    return Partition(names, chain.labels, assignment, notes=notes)


def core(chain: Chain, partition: Partition, number: int) -> np.ndarray:
    """The rows of a set that lie in its well, and not on the barriers around it.

    The set's indicator is projected on the slow eigenvectors, and scaled to a mean of 1 inside
    and of 0 outside. The core is where that depth is at least 0.98.
    """
    inside, pi = partition.assignment == number, chain.pi
    if inside.all() or not inside.any():
        return np.flatnonzero(inside)
    right = chain.slow(max(len(partition), 2))[1][:, 1:]
    depth = right @ (pi[inside] @ right[inside])
    within, without = (np.average(depth[part], weights=pi[part]) for part in (inside, ~inside))
    least = min(without + _CORE_DEPTH * (within - without), depth[inside].max())
    return np.flatnonzero(inside & (depth >= least))


def cores_of(chain: Chain, partition: Partition) -> Partition:
    """The `core` of each set. The states on the barriers belong to none."""
    assignment = np.full(len(chain.pi), -1)
    for number in range(len(partition)):
        assignment[core(chain, partition, number)] = number
    return Partition(partition.names, partition.labels, assignment)
