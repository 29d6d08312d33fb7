"""Matching the atoms of a trajectory that brings its own topology to those of the one in use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msm_revfix.trajectories.md.residues import is_heavy

_KEYS: tuple[Callable[[Any], tuple], ...] = (
    lambda residue: (residue.chain.chain_id, residue.resSeq, residue.name),
    lambda residue: (residue.resSeq, residue.name),
)


def atom_order(own: Any, topology: Any, name: str) -> np.ndarray | None:
    """For each atom of `topology`, its index in `own`; None if they are in the same order."""
    if own is None or own is topology:
        return None
    if own.n_residues != topology.n_residues:
        if [atom.name for atom in own.atoms] == [atom.name for atom in topology.atoms]:
            return None
        raise _refusal(name, f"it has {own.n_residues} residues, not {topology.n_residues}")
    order = np.empty(topology.n_atoms, np.int64)
    for wanted, found in zip(topology.residues, _residues_in_order(own, topology), strict=True):
        atoms = _matched_atoms(found, wanted)
        if atoms is None:
            raise _refusal(name, f"its residue {found} does not have the atoms of {wanted}")
        order[[atom.index for atom in wanted.atoms]] = [atom.index for atom in atoms]
    return None if np.array_equal(order, np.arange(len(order))) else order


def _residues_in_order(own: Any, topology: Any) -> list[Any]:
    """By chain, number and name where these tell all residues apart, and else as they come."""
    for key in _KEYS:
        found = {key(residue): residue for residue in own.residues}
        wanted = [key(residue) for residue in topology.residues]
        if len(found) == len(wanted) and found.keys() == set(wanted):
            return [found[k] for k in wanted]
    return list(own.residues)


def _matched_atoms(found: Any, wanted: Any) -> list[Any] | None:
    """The atoms of the residue `found` in the order of those of `wanted`."""
    atoms, targets = list(found.atoms), list(wanted.atoms)
    if len(atoms) != len(targets) or _are_different_amino_acids(found, wanted):
        return None
    if len(atoms) == 1 or [atom.name for atom in atoms] == [atom.name for atom in targets]:
        return atoms
    by_name = {atom.name: atom for atom in atoms}
    names = {target.name for target in targets}
    if len(by_name) == len(atoms) and by_name.keys() == names:
        return [by_name[target.name] for target in targets]
    # Force fields name some atoms in their own ways, and number hydrogens from 1 or from 2. The
    # order is then believed, if no heavy atom's name or element speaks against it.
    for atom, target in zip(atoms, targets, strict=True):
        if atom.name != target.name and (is_heavy(atom) or is_heavy(target)):
            elsewhere = atom.name in names or target.name in by_name
            if elsewhere or atom.name[:1] != target.name[:1]:
                return None
    return atoms


def _are_different_amino_acids(first: Any, second: Any) -> bool:
    if first.name == second.name or not (first.is_protein and second.is_protein):
        return False
    codes = {first.code, second.code}
    return len(codes) == 2 and not codes & {None, "X"}


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"{name} does not match the topology: {reason}. Use trajectories of one system, with the "
        "same names for its atoms."
    )
