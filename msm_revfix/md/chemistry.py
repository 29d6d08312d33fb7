"""What the covalent bonds of the solute say: which atoms are alike, and where a backbone runs.

Force fields name atoms in their own ways, and give different names to atoms that cannot be told
apart, such as the two sides of a phenyl ring. The bonds are the same in all of them.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

# An atom is planar if the unit vectors along its three bonds span less than this volume. It lies
# midway between the 0 of a planar atom and the 0.77 of a tetrahedral one.
_PLANAR = 0.4


class Chemistry:
    """The graph of covalent bonds.

    Args:
        elements: the symbol of each atom that takes part, by its index.
        residue: that of every atom of the system.
        bonds: pairs of atoms.
        directions: the unit vector along each bond, from its first atom to its second.
    """

    def __init__(
        self,
        elements: dict[int, str],
        residue: np.ndarray,
        bonds: np.ndarray,
        directions: np.ndarray,
    ) -> None:
        self._elements = elements
        self._bonded: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for (i, j), direction in zip(bonds.tolist(), directions, strict=True):
            self._bonded[i][j], self._bonded[j][i] = direction, -direction
        self._kinds = self._kinds_of_atoms(residue)
        self._twins = self._find_twins()

    def twins(self, atom: int) -> list[int]:
        """The atoms that a turn of a symmetric group exchanges with this one, and itself."""
        return self._twins.get(atom, [atom])

    def symmetry(self, dihedral: list[int]) -> int:
        """How many times in a full turn of the dihedral the molecule looks the same."""
        first, near, far, last = dihedral
        return math.lcm(len(self._turning(near, first, far)), len(self._turning(far, last, near)))

    def backbone_dihedrals(self) -> Iterator[tuple[str, list[int]]]:
        """Each phi and psi: around a carbon between a nitrogen and a carbonyl group."""
        for alpha in sorted(self._bonded):
            if self._elements[alpha] != "C" or self._is_carbonyl(alpha):
                continue
            for nitrogen, carbonyl in product(self._neighbours(alpha, "N"), self._carbonyls(alpha)):
                for before in self._carbonyls(nitrogen)[:1]:
                    yield "phi", [before, nitrogen, alpha, carbonyl]
                for after in self._neighbours(carbonyl, "N")[:1]:
                    yield "psi", [nitrogen, alpha, carbonyl, after]

    def _neighbours(self, atom: int, element: str) -> list[int]:
        return sorted(k for k in self._bonded.get(atom, ()) if self._elements[k] == element)

    def _carbonyls(self, atom: int) -> list[int]:
        return list(filter(self._is_carbonyl, self._neighbours(atom, "C")))

    def _is_carbonyl(self, carbon: int) -> bool:
        """Whether the carbon is planar and has a terminal oxygen.

        Without hydrogens an alcohol's oxygen is terminal too, but its carbon is not planar.
        """
        has_oxygen = any(len(self._bonded[k]) == 1 for k in self._neighbours(carbon, "O"))
        return has_oxygen and self._is_planar(carbon)

    def _is_planar(self, atom: int) -> bool:
        directions = list(self._bonded[atom].values())
        return len(directions) == 3 and abs(np.linalg.det(directions)) < _PLANAR

    def _kinds_of_atoms(self, residue: np.ndarray) -> dict[int, int]:
        """The same number for atoms of one residue whose surroundings are alike however far out.

        Kinds are split by those of their neighbours until none splits (Morgan's algorithm).
        """
        keys: dict[int, tuple] = {k: (residue[k], self._elements[k]) for k in self._bonded}
        n_kinds = -1
        while True:
            numbers: dict[tuple, int] = {}
            kinds = {atom: numbers.setdefault(key, len(numbers)) for atom, key in keys.items()}
            if len(numbers) == n_kinds:
                return kinds
            n_kinds = len(numbers)
            keys = {
                atom: (kinds[atom], *sorted(kinds[k] for k in bonded))
                for atom, bonded in self._bonded.items()
            }

    def _turning(self, centre: int, atom: int, axis: int) -> list[int]:
        """The atoms on `centre` that take the place of `atom` as it turns about its bond to `axis`.

        The two methyl groups of a valine are alike, but no turn exchanges them.
        """
        others = [k for k in self._bonded.get(centre, ()) if k != axis]
        are_alike = atom in others and all(self._kinds[k] == self._kinds[atom] for k in others)
        is_symmetric = len(others) == 3 or (len(others) == 2 and self._is_planar(centre))
        return others if are_alike and is_symmetric and axis in self._bonded[centre] else [atom]

    def _find_twins(self) -> dict[int, list[int]]:
        """For each atom that a turn of a symmetric group exchanges, all the atoms of its kind."""
        members = defaultdict(list)
        for atom in sorted(self._kinds):
            members[self._kinds[atom]].append(atom)
        todo = []
        for centre, bonded in self._bonded.items():
            alike = [k for k in bonded if len(members[self._kinds[k]]) > 1]
            # A centre with just two bonds, as in benzene without hydrogens, is an axis by itself.
            is_axis = len(bonded) == 2 and len({self._kinds[k] for k in bonded}) == 1
            for atom in alike:
                if is_axis or any(len(self._turning(centre, atom, k)) > 1 for k in bonded):
                    todo.append((centre, atom))
        twins: dict[int, list[int]] = {}
        while todo:  # outwards along each exchanged branch
            inner, atom = todo.pop()
            if atom not in twins and len(members[self._kinds[atom]]) > 1:
                twins[atom] = members[self._kinds[atom]]
                todo += [(atom, k) for k in self._bonded[atom] if k != inner]
        return twins
