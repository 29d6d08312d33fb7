"""Features of MD frames: what a ligand touches, how far off it is, and its concentration."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msm_revfix.binding.bulk_volume import bulk_volume
from msm_revfix.binding.concentrations import ONE_PER_NM3
from msm_revfix.binding.ligand_states import MEMBRANE
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.printing import listed
from msm_revfix.md.contacts import (
    MAX_CANDIDATES,
    ResidueContacts,
    contact_distances,
    smooth_contacts,
)
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.residues import residue_counts, residue_names, waters_in

# The concentration of pure water near room temperature, in mol/L.
_WATER_MOLARITY = 55.4
# Rough volumes in nm^3 of a heavy atom with its hydrogens, and of a coarse-grained bead.
_ATOM_VOLUME = 0.02
_BEAD_VOLUME = 0.1
# Molecules that fill less of the box have had water stripped. The margin is for the rough volumes.
_LEAST_FILLED = 0.85
# A message names at most so many molecules, so that it stays short.
_MOST_NAMED = 3
# The name of the column that stands for all the contacts that were not kept.
_THE_REST = "other residues"
# A lipid has more heavy atoms or beads than these, which tells it from most cosolvents.
_LIPID_ATOMS = 12
_LIPID_BEADS = 5
# A membrane or a micelle has at least so many lipids of each kind, and so many in all. Fewer are
# taken for cofactors or bound lipids.
_LIPID_COPIES = 4
_MEMBRANE_LIPIDS = 20
# One in so many atoms of a lipid stands for it. That is quicker, and close enough for a contact.
_LIPID_STEP = 3


class LigandFeatures(ResidueContacts):
    """MD trajectories to the contacts of one ligand with each residue of its receptor.

    A column is 1 / (1 + (d / cutoff)^6), where d is the closest distance between the heavy atoms of
    the residue and those of the ligand, in its nearest periodic image. So all frames in which the
    ligand is far away look alike. A ligand of several residues, such as a peptide, has a column for
    each pair of residues.

    Args:
        ligand: an mdtraj selection of one molecule or ion, such as "resname BEN".
        selection: the receptor. By default all amino acids and nucleic acids, or if there are none,
            all but the solvent; but not the ligand or its other copies.
        cutoff: the distance in nm at which a contact is 1/2. By default as for `ContactFeatures`.
        max_pairs: the most columns. With more pairs of residues, `fit` keeps the contacts that vary
            most in a sample of the frames. A last column then holds the closest of the rest.
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        feature_names_: such as "ASP171 - BEN225", one for each column.
        residue_names_: the receptor's residue in each column, such as "ASP171".
        atom_indices_: the heavy atoms of the receptor, and then of the ligand.
        cutoff_: the cutoff in use, in nm.
        concentration_: that of the one ligand in mol/L, from the number of waters or else from the
            volume of the box. None if the files hold neither.
        concentration_source_: how it was found, such as "one ligand in 9,870 waters", or why not.

    Example:
        >>> contacts = mr.LigandFeatures("resname NME", "resname ACE", stride=100)
        >>> contacts = contacts.set_params(top="examples/data/alanine.pdb")
        >>> features = contacts.fit_transform("examples/data/alanine-1.xtc")
        >>> contacts.feature_names_
        ['ACE1 - NME3']
    """

    # A data set turns this on. A last column is then the contact with any membrane, so that a
    # ligand in the membrane does not count as being in the bulk.
    _sees_membrane = False

    def __init__(
        self,
        ligand: str,
        selection: str | None = None,
        *,
        cutoff: float | None = None,
        max_pairs: int = 1000,
        top: Any = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.ligand = ligand
        self.selection = selection
        self.cutoff = cutoff
        self.max_pairs = max_pairs
        self.top = top
        self.stride = stride
        self.n_jobs = n_jobs

    def least_distance(self, features: Any) -> np.ndarray:
        """The closest distance between the ligand and the receptor, periodic images included.

        Args:
            features: what `transform` gave for one trajectory, or some of its rows.

        Returns:
            The distance between their heavy atoms in each frame, in nm.
        """
        check_is_fitted(self)
        if isinstance(features, list | tuple) and len(features) and np.ndim(features[0]) == 2:
            raise InputError("Pass the features of one trajectory at a time.", argument="features")
        features = np.asarray(features)
        if features.ndim != 2 or features.shape[1] != self._width:
            raise InputError(
                f"Pass the {self._width} columns that transform gave, with one row a frame; got "
                f"the shape {features.shape}.",
                argument="features",
            )
        return contact_distances(features.max(axis=1), self.cutoff_)

    def _bulk_volume(self, distance: float) -> float | None:
        """The nm^3 of the box in which the ligand is further off than this; None without a box."""
        if self._molecules.boxed_frame is None:
            return None
        xyz, box = self._molecules.boxed_frame
        in_ligand = np.isin(self.atom_indices_, self._ligand)
        xyz = xyz[self.atom_indices_]
        return bulk_volume(xyz[~in_ligand], xyz[in_ligand], box, distance)

    @property
    def _width(self) -> int:
        n_columns = self._n_pairs if self._kept is None else len(self._kept) + 1
        return n_columns + bool(self._membrane)

    @property
    def _working_width(self) -> int:
        return len(self._pairs)

    def _prepare_features(self, sources: Sequence, run: Callable) -> None:
        self._ligand = self._select(self.ligand, "ligand")
        self._kinds = molecule_kinds(self.topology_, self._molecules)
        self._require_one_copy()
        self._kept: np.ndarray | None = None  # the pairs that get a column, if not all do
        super()._prepare_features(sources, run)
        if self._n_pairs > self.max_pairs:
            self._kept = self._chosen(self._n_pairs, lambda: self._most_varying(sources, run))
        self._name_columns()
        self.concentration_, self.concentration_source_ = concentration(
            self.topology_, self._molecules
        )

    def _require_one_copy(self) -> None:
        """Refuse a ligand that includes solvent or copies, and warn of one of several molecules."""
        molecule = self._molecules.molecule
        chosen = np.unique(molecule[self._ligand])
        solvent = self._molecules.solvent[self._ligand]
        if solvent.any() and not solvent.all():  # a chain of a PDB file has its waters and ions
            own = np.unique(molecule[self._ligand[~solvent]])
            if len(chosen) > len(own) + 1:
                raise self._error(
                    f"The ligand {self.ligand!r} includes {len(chosen) - len(own):,} waters or "
                    f"ions of {self._origin}. Leave them out, as in "
                    f"{option('ligand', self._selection_of(own[0]))}.",
                    "ligand",
                )
        kind, n_copies = Counter(self._kinds[chosen].tolist()).most_common(1)[0]
        if n_copies > 1:
            copies = chosen[self._kinds[chosen] == kind]
            choices = " or ".join(repr(self._selection_of(k)) for k in copies[:_MOST_NAMED])
            if n_copies > _MOST_NAMED:
                choices += ", and so on"
            raise self._error(
                f"The ligand {self.ligand!r} is {n_copies} copies of a molecule in {self._origin}, "
                f"and binding is followed for one. Pick one by giving {option('ligand')} as "
                f"{choices}.",
                "ligand",
            )
        if len(chosen) > 1:
            names = list(map(self._selection_of, chosen))
            self._warnings.append(
                f"The ligand {self.ligand!r} is {len(chosen)} molecules "
                f"({listed(names, _MOST_NAMED)}). They count as one ligand, which is unbound only "
                "when all of them are. Select one if they do not stay together."
            )

    def _selection_of(self, molecule: int) -> str:
        """An mdtraj selection of just this molecule."""
        atoms = self._molecules.molecule == molecule
        residues = self._molecules.residue[atoms]
        if np.isin(self._molecules.residue[~atoms], residues).any():  # copies that share a number
            return "index {} to {}".format(*np.flatnonzero(atoms)[[0, -1]])
        first = residues.min()
        last = residues.max()
        return f"resid {first}" if first == last else f"resid {first} to {last}"

    def _other_copies(self) -> np.ndarray:
        """For each atom, whether it is in another molecule of the ligand's kind."""
        molecule = self._molecules.molecule
        own = np.unique(molecule[self._ligand])
        return np.isin(self._kinds[molecule], self._kinds[own]) & ~np.isin(molecule, own)

    def _default_atoms(self) -> np.ndarray:
        """The receptor, if the user has not selected one."""
        molecules = self._molecules
        polymer = molecules.amino | molecules.nucleic
        solute = ~molecules.solvent
        apart = ~np.isin(molecules.molecule, molecules.molecule[self._ligand])
        n_own = len(np.unique(molecules.residue[self._ligand]))
        n_all = len(np.unique(molecules.residue[~apart]))
        if n_all > 2 * n_own:
            raise self._error(
                f"The ligand {self.ligand!r} is part of a molecule of {n_all:,} residues in "
                f"{self._origin}. Select a whole molecule, or name the receptor with "
                f"{option('selection')}.",
                "ligand",
            )
        unlike = apart & ~self._other_copies()
        # The later choices are for a guest in a host, and for two copies that form a dimer.
        for atoms in (polymer & unlike, polymer & apart, solute & unlike, solute & apart):
            if (atoms & molecules.heavy).any():
                return np.flatnonzero(atoms)
        raise self._error(
            f"Besides the molecule of the ligand {self.ligand!r}, {self._origin} holds only "
            f"solvent. Check {option('ligand')}, or name the receptor with {option('selection')}.",
            "ligand",
        )

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        """Pair each residue of the ligand with each of the receptor, and then with each lipid."""
        ligand = self._ligand
        molecules = self._molecules
        receptor = self._by_residue(np.setdiff1d(atoms, ligand))
        # Helium, or an ion whose name gives no element, is a ligand too.
        parts = self._by_residue(ligand, "ligand") if molecules.heavy[ligand].any() else [ligand]
        self._n_pairs = len(receptor) * len(parts)  # without those of the lipids
        if self._n_pairs > MAX_CANDIDATES:
            raise self._error(
                f"Contacts are limited to {MAX_CANDIDATES:,} pairs of residues. Select fewer."
            )
        self._warn_of_copies(atoms)
        self._warn_of_the_rest(atoms)
        self.cutoff_ = self._choose_cutoff(receptor)
        self._membrane = ""  # its lipids in words
        if self._sees_membrane and len(lipids := self._lipids(atoms)):
            receptor += [group[::_LIPID_STEP] for group in self._by_residue(lipids)]
            self._membrane = residue_counts(self.topology_, molecules.residue[lipids])
        pairs = np.argwhere(np.ones((len(receptor), len(parts)), bool))
        pairs[:, 1] += len(receptor)
        used = self._set_pairs(receptor + parts, pairs)
        self._molecule[len(receptor) :] = -1  # the nearest image, whatever bonds were guessed
        return used

    def _lipids(self, receptor: np.ndarray) -> np.ndarray:
        """The atoms of a membrane or a micelle, unless the ligand is one of its molecules."""
        molecules = self._molecules
        is_carbon = molecules.bead | [atom.name.startswith("C") for atom in self.topology_.atoms]
        # For each molecule, the number of its heavy atoms that are of each sort.
        heavy, carbons, beads, polymer = (
            np.bincount(molecules.molecule, molecules.heavy & among)
            for among in (True, is_carbon, molecules.bead, molecules.amino | molecules.nucleic)
        )
        is_large = (heavy > _LIPID_ATOMS) | (beads > _LIPID_BEADS)
        is_lipid = is_large & (3 * carbons > 2 * heavy) & (polymer == 0)
        is_lipid &= np.bincount(self._kinds)[self._kinds] >= _LIPID_COPIES
        if is_lipid.sum() < _MEMBRANE_LIPIDS or is_lipid[molecules.molecule[self._ligand]].any():
            return np.empty(0, np.int64)
        return np.setdiff1d(np.flatnonzero(is_lipid[molecules.molecule]), receptor)

    def _warn_of_copies(self, receptor: np.ndarray) -> None:
        others = self._other_copies()
        if self._molecules.heavy[self._ligand].any():
            others &= self._molecules.heavy
        molecule = self._molecules.molecule
        n_others = len(np.setdiff1d(molecule[others], molecule[receptor]))
        if n_others:
            self._warnings.append(
                f"Besides the ligand {self.ligand!r}, {self._origin} holds {n_others:,} more of "
                "its kind. Only the selected one is followed, and the concentration is that of "
                "one. It cannot bind while another fills the site, so binding may look slower and "
                "weaker than it is."
            )

    def _warn_of_the_rest(self, receptor: np.ndarray) -> None:
        """Warn if the selected receptor is only a part of its molecules."""
        molecule = self._molecules.molecule
        residue = self._molecules.residue
        whole = np.isin(molecule, np.setdiff1d(molecule[receptor], molecule[self._ligand]))
        n_left = len(np.setdiff1d(residue[whole], residue[receptor]))
        if self.selection and n_left:
            self._warnings.append(
                f"The receptor {self.selection!r} leaves out {n_left:,} of its own molecules' "
                "residues. A ligand that sits on those counts as unbound, so binding may look "
                f"weaker than it is. Give {option('selection')} the whole receptor."
            )

    def _moments(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        """For each pair, the number of frames, and the sums of its contact and of the square."""
        contacts = self._features(frames, log).astype(float)
        return np.array([contacts**power for power in range(3)]).sum(axis=1)

    def _most_varying(self, sources: Sequence, run: Callable) -> np.ndarray:
        """The pairs whose contacts vary most in a sample of the frames."""
        moments = self._summed_over_sample(self._moments, sources, run)
        n_frames, sums, squares = moments[:, : self._n_pairs]
        scatter = squares - sums**2 / np.maximum(n_frames, 1)
        n_kept = int(self.max_pairs) - 1
        self._notes.append(
            f"Of {len(scatter):,} contacts of the ligand, the {n_kept:,} that vary most are kept, "
            "and one more feature holds the closest of the rest."
        )
        return np.sort(np.argsort(-scatter, kind="stable")[:n_kept])

    def _name_columns(self) -> None:
        names = residue_names(self.topology_)
        residues = self._molecules.residue[[group[0] for group in self._groups]]
        kept = slice(self._n_pairs) if self._kept is None else self._kept
        pairs = residues[self._pairs[kept]]
        self.residue_names_ = [names[i] for i, _ in pairs]
        self.feature_names_ = [f"{names[i]} - {names[j]}" for i, j in pairs]
        if self._kept is not None:
            self.residue_names_.append(_THE_REST)
            self.feature_names_.append(f"{_THE_REST} - ligand")
        if self._membrane:
            self.residue_names_.append(MEMBRANE)
            self.feature_names_.append(f"{MEMBRANE} - ligand")

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        log.record_volume(frames)
        distances, to_lipids = np.hsplit(self._distances(frames, log), [self._n_pairs])
        if self._kept is not None:
            kept = distances[:, self._kept]
            distances[:, self._kept] = np.inf
            distances = np.column_stack((kept, distances.min(axis=1)))
        if self._membrane:  # all frames within it look alike, so that they take few states
            nearest = to_lipids.min(axis=1)
            distances = np.column_stack((distances, np.where(nearest > self.cutoff_, nearest, 0)))
        return smooth_contacts(distances, self.cutoff_)


def molecule_kinds(topology: Any, molecules: Molecules) -> np.ndarray:
    """A number for each molecule, which is the same for those with the same sequence."""
    sequences: list[list[str]] = [[] for _ in range(molecules.molecule.max() + 1)]
    names = [residue.name for residue in topology.residues]
    members = np.unique(np.column_stack((molecules.molecule, molecules.residue)), axis=0)
    for molecule, residue in members.tolist():
        sequences[molecule].append(names[residue])
    numbers: dict[tuple[str, ...], int] = {}
    return np.array([numbers.setdefault(tuple(s), len(numbers)) for s in sequences])


def concentration(topology: Any, molecules: Molecules) -> tuple[float | None, str]:
    """The concentration of one molecule in mol/L, and how it was found; or None, and why.

    Counting waters leaves out the room that the receptor and a membrane take. But it is wrong if
    only some waters were saved, so they must fill the box.
    """
    waters = np.array([waters_in(residue, molecules.bead.any()) for residue in topology.residues])
    n_waters = int(waters.sum())
    box = molecules.volume
    others = molecules.heavy & (waters[molecules.residue] == 0)
    of_others = np.where(molecules.bead[others], _BEAD_VOLUME, _ATOM_VOLUME).sum()
    of_water = n_waters * ONE_PER_NM3 / _WATER_MOLARITY
    if box is None:  # nothing then shows that waters were stripped, unless they are very few
        has_all_water = of_water > 3 * of_others
    else:
        has_all_water = of_water + of_others >= _LEAST_FILLED * box
    if n_waters and has_all_water:
        return _WATER_MOLARITY / n_waters, f"one ligand in {n_waters:,} waters"
    if box is None:
        held = f"only {n_waters:,} waters and no" if n_waters else "neither water nor a"
        return None, f"the files hold {held} periodic box"
    few = f", which its {n_waters:,} waters do not fill" if n_waters else ""
    return ONE_PER_NM3 / box, f"one ligand in a box of {box:,.0f} nm^3{few}"
