"""The states of a chain, divided into macrostates by PCCA+ or by the user."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import labels_to_indices
from msm_revfix.core.linalg.spectra import timescales
from msm_revfix.core.printing import listed
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.pcca import with_warning

# The most macrostates that are made unless the user asks for more. With more, the network and the
# table of times between them become hard to read.
MOST_MACROSTATES = 6
# The least depth of a macrostate's core, on a scale from 0 outside the macrostate to 1 inside. It
# is close to 1, so that a molecule which reaches the core seldom turns straight back.
_CORE_DEPTH = 0.98
# A macrostate is metastable if the slow eigenvectors hold this share of its indicator's variance.
_METASTABLE = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    """Named macrostates. `partition[k]` or `partition[name]` gives the labels in one.

    `assignment` has the number of the macrostate of each of `labels`, or -1 for none.
    """

    names: list[str]
    labels: np.ndarray
    assignment: np.ndarray
    notes: list[str] = field(default_factory=list, kw_only=True)
    _are_own: bool = field(default=False, kw_only=True)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: int | str) -> np.ndarray:
        return self.labels[self.assignment == number_of(self.names, key)]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each macrostate of a value that each state has."""
        return np.bincount(self.assignment + 1, values, len(self) + 1)[1:]

    def means(self, values: np.ndarray, pi: np.ndarray) -> np.ndarray:
        """The equilibrium mean over each macrostate; NaN for an empty one."""
        with np.errstate(invalid="ignore"):
            return self.sums(pi * values) / self.sums(pi)


def numbered_names(n_sets: int) -> list[str]:
    return [f"set {k}" for k in range(n_sets)]


def short_names(names: list[str]) -> list[str]:
    """What tables and figures call the macrostates: the user's names, or else bare numbers."""
    return list(map(str, range(len(names)))) if names == numbered_names(len(names)) else names


def rows_in(partition: Partition, number: int) -> np.ndarray:
    """The rows of the chain that belong to one macrostate."""
    return np.flatnonzero(partition.assignment == number)


def macrostates_of(partition: Partition, labels: np.ndarray) -> np.ndarray:
    """The number of the macrostate that holds each of these labels, or -1 for none."""
    return np.append(partition.assignment, -1)[labels_to_indices([labels], partition.labels)[0]]


def number_of(names: list[str], key: int | str) -> int:
    """The number of a macrostate that is given by its name, or by an index as into a list."""
    if isinstance(key, Integral):
        return range(len(names))[key]
    if key not in names:
        raise KeyError(f"No macrostate is named {key!r}. The names are {listed(names)}.")
    return names.index(str(key))


def numbered(chain: Chain, assignment: np.ndarray, n_sets: int) -> Partition:
    """Macrostates that are known by their numbers, with a note on any that are empty."""
    partition = Partition(numbered_names(n_sets), chain.labels, assignment)
    empty = np.setdiff1d(range(n_sets), assignment)
    if len(empty):
        which = f"Set {listed(empty)} is" if len(empty) == 1 else f"Sets {listed(empty)} are"
        partition.notes.append(
            f"{which} empty: no state belongs there most. The model supports fewer macrostates."
        )
    return partition


def widest_gap(chain: Chain) -> int:
    """The number of macrostates at the widest gap between timescales that the lag resolves."""
    values = chain.slow(MOST_MACROSTATES + 1)[0][1:]
    slow = values[values > 0]
    if not len(slow):
        return 1
    times = np.ones(MOST_MACROSTATES)  # in lags; a process that is faster than one counts as one
    times[: len(slow)] = np.clip(timescales(slow, 1), 1, 1e300)
    return int(np.argmax(times[:-1] / times[1:])) + 2


def by_pcca(chain: Chain, n_sets: int | None) -> tuple[Partition, np.ndarray]:
    """Give each state to the macrostate in which its PCCA+ membership is largest.

    Returns the partition and the memberships.
    """
    n_sets = widest_gap(chain) if n_sets is None else whole_number(n_sets, "n_sets")
    require_enough_states(chain, n_sets)
    memberships = with_warning(chain.pcca(n_sets)).memberships
    partition = numbered(chain, memberships.argmax(axis=1), n_sets)
    n_positive = np.count_nonzero(chain.slow(max(n_sets, 2))[0] > 0)
    if n_positive == 1:
        partition.notes.append("No macrostate is metastable: the model has no slow process.")
    elif n_positive < n_sets:
        partition.notes.append(
            f"The model has only {n_positive} positive eigenvalues, so at most {n_positive} of "
            "these macrostates are metastable."
        )
    return partition, memberships


def require_enough_states(chain: Chain, n_sets: int) -> None:
    if n_sets > len(chain.pi):
        raise ValueError(
            f"Cannot make {n_sets} macrostates of {len(chain.pi)} states. Ask for fewer."
        )


def as_given(chain: Chain, sets: Any) -> Partition:
    """The user's macrostates: an earlier result, a list of lists of labels, or a dict of those."""
    named = []
    if isinstance(sets, Partition):
        if np.array_equal(sets.labels, chain.labels):
            notes = list(sets.notes)
            return Partition(
                sets.names, chain.labels, sets.assignment, notes=notes, _are_own=sets._are_own
            )
        named = list(zip(sets.names, sets, strict=True))
    elif isinstance(sets, Mapping):
        named = [(str(name), labels) for name, labels in sets.items()]
    elif isinstance(sets, Iterable) and not isinstance(sets, str):
        named = [(f"set {k}", labels) for k, labels in enumerate(sets)]
    if not named:
        raise ValueError(
            "sets must be a list with the labels of each macrostate, a dict of those by name, or "
            f"the result of metastable_sets; got {sets!r}."
        )

    names: list[str] = []
    assignment = np.full(len(chain.pi), -1)
    notes = []
    for name, labels in named:
        rows, left_out = chain.select(labels, name)
        taken = rows[assignment[rows] >= 0]
        if len(taken):
            raise ValueError(
                f"Label {chain.labels[taken[0]]} is in both {names[assignment[taken[0]]]} and "
                f"{name}. A state can be in one macrostate only."
            )
        assignment[rows] = len(names)
        names.append(name)
        notes += left_out
        if not len(rows):
            notes.append(f"No state is in {name}: it is empty.")
    return Partition(names, chain.labels, assignment, notes=notes)


def core(chain: Chain, partition: Partition, number: int) -> np.ndarray:
    """The rows of a macrostate that lie in its well, and not on the barriers around it.

    The macrostate's indicator is projected on the slow eigenvectors, and scaled to a mean of 1
    inside and of 0 outside. The core is where that depth is at least `_CORE_DEPTH`. A macrostate
    of the user's that is not metastable has no well, and is taken whole.
    """
    inside = partition.assignment == number
    if inside.all() or not inside.any():
        return np.flatnonzero(inside)
    pi = chain.pi
    right = chain.slow(max(len(partition), 2))[1][:, 1:]
    depth = right @ (pi[inside] @ right[inside])
    within, without = (np.average(depth[part], weights=pi[part]) for part in (inside, ~inside))
    if partition._are_own and within - without < _METASTABLE:
        return np.flatnonzero(inside)
    least = min(without + _CORE_DEPTH * (within - without), depth[inside].max())
    return np.flatnonzero(inside & (depth >= least))


def cores_of(chain: Chain, partition: Partition) -> Partition:
    """The `core` of each macrostate. The states on the barriers belong to none."""
    assignment = np.full(len(chain.pi), -1)
    for number in range(len(partition)):
        assignment[core(chain, partition, number)] = number
    return Partition(partition.names, partition.labels, assignment)
