"""Notes on the molecules of a system that a fitted featurizer does not look at."""

from collections import Counter

import numpy as np

from msm_revfix.core.messages import option
from msm_revfix.core.printing import listed
from msm_revfix.md.base import MDTransformer
from msm_revfix.md.residues import residue_counts, residue_names

# The heavy atoms of a molecule that may be a ligand: more than an ion's, fewer than a protein's.
_FEWEST_ATOMS = 3
_MOST_ATOMS = 120
# The most for a peptide, which is lower because a longer one is more likely a chain of the protein.
_MOST_PEPTIDE_ATOMS = 30
# With more copies than this, a molecule is taken for a lipid or a cosolvent.
_MOST_COPIES = 8


def left_out_notes(featurizer: MDTransformer, has_ligand: bool) -> list[str]:
    """A note on what may be a ligand, and one on the other solutes that have no features.

    The second is given only if the user did not select the atoms.
    """
    molecules = featurizer._molecules
    topology = featurizer.topology_
    # These arrays have an entry for each molecule.
    polymer = np.bincount(molecules.molecule, molecules.amino | molecules.nucleic)
    heavy = np.bincount(molecules.molecule, molecules.heavy & ~molecules.solvent)
    first_atoms = np.unique(molecules.molecule, return_index=True)[1]
    names = np.array([topology.atom(k).residue.name for k in first_atoms.tolist()])
    is_left = heavy >= _FEWEST_ATOMS

    notes = []
    if not has_ligand:
        is_candidate = is_left & (polymer < polymer.max())
        is_small = is_candidate & (polymer == 0) & (heavy <= _MOST_ATOMS)
        if not is_small.any():
            is_small = is_candidate & (heavy <= _MOST_PEPTIDE_ATOMS)
        copies = Counter(names[is_small].tolist())
        small = [name for name, n in copies.items() if n <= _MOST_COPIES]
        if small:
            notes.append(
                f"The system holds the small molecule {listed(small, 3)}. To study its binding, "
                f"give {option('ligand', f'resname {small[0]}')}; the states are then made from "
                "its contacts."
            )
            is_left &= ~(is_small & np.isin(names, small))

    is_left[molecules.molecule[featurizer.atom_indices_]] = False
    if is_left.any() and getattr(featurizer, "selection", "") is None:
        titles = residue_names(topology)
        parts = []
        for k in np.flatnonzero(is_left & (polymer > 0)):
            chain = molecules.residue[molecules.molecule == k]
            parts.append(f"the chain {titles[chain.min()]} to {titles[chain.max()]}")
        others = molecules.residue[(is_left & (polymer == 0))[molecules.molecule]]
        if len(others):
            parts.append(f"further residues ({residue_counts(topology, others)})")
        notes.append(
            f"The features leave out {listed(parts, 5)}, so the states cannot see their motions. "
            f"{option('selection')} and {option('features')} choose others."
        )
    return notes
