"""Which residue of one system is which of another, by aligning their sequences."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputWarning, warn_caller
from msm_revfix.core.printing import listed
from msm_revfix.md.residues import is_amino_acid, is_nucleotide, residue_names

# The names that force fields give to an amino acid with other protons, or in a disulfide bridge.
_VARIANTS = {
    "ARG": "ARN ARGN",
    "ASP": "ASH ASPP ASPH AS4",
    "CYS": "CYX CYM CYS2 CYSH",
    "GLU": "GLH GLUP GLUH GL4",
    "HIS": "HID HIE HIP HSD HSE HSP HISA HISB HISD HISE HISH",
    "LYS": "LYN LSN LYSH LYSN",
    "TYR": "TYM",
}
_PARENT = {variant: name for name, variants in _VARIANTS.items() for variant in variants.split()}
# The scores of the alignment. A gap costs more than a mutation, and equal numbers only break ties.
_SAME = 2000
_MUTATED = -1000
_GAP = -2000
_SAME_NUMBER = 1
# With a smaller share of equal residues, an alignment of two proteins is mostly chance.
_LEAST_IDENTITY = 0.3


@dataclass(frozen=True)
class Sequence:
    """The residues of all of a system's polymers in a row."""

    names: list[str]  # as in the names of features, such as "B:ASH12"
    kinds: np.ndarray  # such as "ASP"
    numbers: np.ndarray

    @classmethod
    def of(cls, topology: Any) -> "Sequence":
        kept = [
            (name, residue)
            for name, residue in zip(residue_names(topology), topology.residues, strict=True)
            if residue.is_protein or is_amino_acid(residue) or is_nucleotide(residue)
        ]
        return cls(
            [name for name, _ in kept],
            np.array([_PARENT.get(residue.name, residue.name) for _, residue in kept], str),
            np.array([residue.resSeq for _, residue in kept]),
        )


@dataclass(frozen=True)
class Alignment:
    """Several systems, each aligned to the first.

    Attributes:
        places: for each system, the place of each residue by its name. Residues that correspond
            have the same place, such as "#12".
        mutated: the places at which some system has another kind of residue than the first.
    """

    places: dict[str, dict[str, str]]
    mutated: set[str]
    notes: list[str]

    @classmethod
    def of(cls, sequences: dict[str, Sequence]) -> "Alignment":
        found = cls({}, set(), [])
        for name, sequence in sequences.items():
            first_name, first = next(iter(sequences.items()))
            pairs = _aligned(first, sequence)
            alone = {residue: f"#{name}/{k}" for k, residue in enumerate(sequence.names)}
            found.places[name] = alone | {sequence.names[j]: f"#{i}" for i, j in pairs}
            changed = [(i, j) for i, j in pairs if first.kinds[i] != sequence.kinds[j]]
            found.mutated.update(f"#{i}" for i, _ in changed)
            differences = _differences(first, sequence, pairs, changed)
            if differences:
                found.notes.append(f"Residues are matched by sequence. {name} {differences}.")
            n_same = len(pairs) - len(changed)
            shorter = min(len(first.names), len(sequence.names))
            if len(changed) > 2 and n_same < _LEAST_IDENTITY * shorter:
                message = (
                    f"Only {n_same} residues of {name} are as in {first_name}, "
                    "too few to align the two. Check that they are the same protein, with its "
                    "chains in the same order."
                )
                warn_caller(InputWarning(message))
        return found


def _differences(
    first: Sequence, other: Sequence, pairs: list[tuple[int, int]], changed: list[tuple[int, int]]
) -> str:
    """In words, how `other` differs from `first`. Of the aligned `pairs`, some are `changed`."""
    in_first = {i for i, _ in pairs}
    in_other = {j for _, j in pairs}
    renumbered = [(i, j) for i, j in pairs if first.numbers[i] != other.numbers[j]]
    found = {
        "changes": [f"{first.names[i]} to {other.names[j]}" for i, j in changed],
        "lacks": [name for i, name in enumerate(first.names) if i not in in_first],
        "adds": [name for j, name in enumerate(other.names) if j not in in_other],
        "has shifted numbers, as in": [
            f"{other.names[j]} for {first.names[i]}" for i, j in renumbered[:1]
        ],
    }
    return "; ".join(f"{verb} {listed(names, 6)}" for verb, names in found.items() if names)


def _aligned(first: Sequence, other: Sequence) -> list[tuple[int, int]]:
    """The positions that correspond, by the method of Needleman and Wunsch."""

    def scores(i: int) -> np.ndarray:
        same = np.where(other.kinds == first.kinds[i], _SAME, _MUTATED)
        return same + _SAME_NUMBER * (other.numbers == first.numbers[i])

    if np.array_equal(first.kinds, other.kinds):
        return [(k, k) for k in range(len(first.names))]
    gaps = _GAP * np.arange(len(other.names) + 1)
    best = np.empty((len(first.names) + 1, len(gaps)), np.int32)
    best[0] = gaps
    for i in range(len(first.names)):
        row = best[i] + _GAP
        row[1:] = np.maximum(row[1:], best[i, :-1] + scores(i))
        best[i + 1] = np.maximum.accumulate(row - gaps) + gaps  # with gaps along the row
    # Trace the best path back from the ends of both sequences.
    pairs = []
    i = len(first.names)
    j = len(other.names)
    while i and j:
        if best[i, j] == best[i - 1, j] + _GAP:
            i -= 1
        elif best[i, j] == best[i, j - 1] + _GAP:
            j -= 1
        else:
            i -= 1
            j -= 1
            pairs.append((i, j))
    return pairs[::-1]
