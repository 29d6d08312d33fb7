"""Notes on the molecules of a system that a fitted featurizer does not look at."""

from collections import Counter

import numpy as np

from msm_revfix.core.messages import option
from msm_revfix.core.printing import listed
from msm_revfix.md.base import MDTransformer
from msm_revfix.md.residues import residue_counts, residue_names

_LIGAND_ATOMS = 3, 120  # heavy ones
_LIGAND_COPIES = 8  # with more it is a lipid or a cosolvent


def left_out_notes(featurizer: MDTransformer, has_ligand: bool) -> list[str]:
    """On what may be a ligand; and unless the user chose the atoms, on all else but solvent."""
    molecules, topology = featurizer._molecules, featurizer.topology_
    polymer = np.bincount(molecules.molecule, molecules.amino | molecules.nucleic)
    heavy = np.bincount(molecules.molecule, molecules.heavy & ~molecules.solvent)
    first = np.unique(molecules.molecule, return_index=True)[1]
    names = np.array([topology.atom(k).residue.name for k in first.tolist()])
    is_small = (heavy >= _LIGAND_ATOMS[0]) & (heavy <= _LIGAND_ATOMS[1]) & (polymer < polymer.max())
    is_plain = is_small & (polymer == 0)  # failing that, a short peptide may be the ligand
    is_small = is_plain if is_plain.any() else is_small & (heavy <= _LIGAND_ATOMS[1] / 4)
    copies = Counter(names[is_small & (not has_ligand)].tolist())
    notes, small = [], [name for name, n in copies.items() if n <= _LIGAND_COPIES]
    if small:
        notes.append(
            f"The system holds the small molecule {listed(small, 3)}. To study its binding, give "
            f"{option('ligand', f'resname {small[0]}')}; the states are then made from its "
            "contacts."
        )
    is_left = (heavy >= _LIGAND_ATOMS[0]) & ~(is_small & np.isin(names, small))
    is_left[molecules.molecule[np.ravel(featurizer.atom_indices_)]] = False
    if is_left.any() and getattr(featurizer, "selection", "") is None:
        residues, titles = molecules.residue, residue_names(topology)
        chains = (
            residues[molecules.molecule == k] for k in np.flatnonzero(is_left & (polymer > 0))
        )
        parts = [f"the chain {titles[own.min()]} to {titles[own.max()]}" for own in chains]
        if (others := (is_left & (polymer == 0))[molecules.molecule]).any():
            parts.append(f"further residues ({residue_counts(topology, residues[others])})")
        notes.append(
            f"The features leave out {listed(parts, 5)}, so the states cannot see their motions. "
            f"{option('selection')} and {option('features')} choose others."
        )
    return notes
