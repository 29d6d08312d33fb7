"""The states of a ligand: one for the bulk, and what the ligand touches in each of the others."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.binding.concentrations import ONE_PER_NM3
from msm_revfix.core.messages import option
from msm_revfix.kinetics.partition import Partition
from msm_revfix.kinetics.source_and_target import UNBOUND, Region, region_of_core, unbound_region
from msm_revfix.msm.chain import Chain
from msm_revfix.states.feature_sample import FeatureSample

# In nm, the default distance beyond which a ligand is unbound. It is about where force fields cut
# off their short-range terms.
UNBOUND_DISTANCE = 1.0
# The name that a membrane has among the residues of the receptor.
MEMBRANE = "membrane"
# The least mean contact that counts as touching. It is half of a contact at the cutoff.
TOUCHING = 0.25
# Boxes whose volumes differ by less than this share count as one, since a barostat moves them.
_SAME_BOX = 0.05
# The key of each field in the dataset file. They are part of its format.
_KEYS = {
    "selection": "ligand_selection",
    "unbound_label": "ligand_unbound_state",
    "unbound_distance": "ligand_unbound_nm",
    "concentration": "ligand_molarity",
    "concentration_origin": "ligand_molarity_from",
    "residues": "ligand_residues",
    "contacts": "ligand_contacts",
    "bulk_volume": "ligand_bulk_nm3",
    "box_volume": "ligand_box_nm3",
    "file_volumes": "ligand_file_boxes_nm3",
}


@dataclass(frozen=True, eq=False)
class LigandStates:
    """What an analysis of binding needs to know of a dataset's states."""

    selection: str
    unbound_label: int  # the last label, even if no frame has it
    unbound_distance: float  # nm
    concentration: float | None  # mol/L
    concentration_origin: str  # a phrase that says how it was found, or why it was not
    residues: list[str]  # of the receptor
    contacts: np.ndarray  # (labels, residues): the mean contact, from 0 to 1
    bulk_volume: float | None = None  # nm^3 of the box in which the ligand is unbound
    box_volume: float | None = None  # nm^3 of the whole of that box
    file_volumes: dict[str, float] = field(default_factory=dict)  # those of each file's own

    @property
    def membrane_labels(self) -> list[int]:
        """The states in which the ligand is at a membrane, and hardly touches the receptor."""
        if self.residues[-1] != MEMBRANE:
            return []
        receptor = self.contacts[:, :-1].max(axis=1)
        membrane = self.contacts[:, -1]
        found = np.flatnonzero((receptor < TOUCHING) & (membrane > receptor))
        return found[found != self.unbound_label].tolist()

    def in_runs(self, dtrajs: list[np.ndarray], files: list[str]) -> "LigandStates":
        """Average the concentration and the bulk over boxes that differ, given a file of each run.

        Bindings are in proportion to the time spent unbound, over the volume of the bulk. So one
        over that volume is averaged over the unbound frames.
        """
        first = self.box_volume or 0
        volumes = np.array([self.file_volumes.get(file) or first for file in files])
        times = np.array([np.count_nonzero(run == self.unbound_label) for run in dtrajs])
        same_boxes = np.allclose(volumes, first, rtol=_SAME_BOX)
        if same_boxes or not (self.bulk_volume and self.concentration and times.any()):
            return self
        # What a box has more than the first is all bulk.
        bulks = np.maximum(self.bulk_volume + volumes - first, 0.1 * volumes)
        return replace(
            self,
            concentration=ONE_PER_NM3 * float(np.average(1 / volumes, weights=times)),
            concentration_origin=f"one ligand in boxes that differ, of {volumes.min():,.0f} to "
            f"{volumes.max():,.0f} nm^3, averaged over the time that it is unbound",
            bulk_volume=1 / float(np.average(1 / bulks, weights=times)),
        )

    def saved(self) -> dict[str, Any]:
        """Its part of the dataset file."""
        return {key: getattr(self, name) for name, key in _KEYS.items()}

    @classmethod
    def from_saved(cls, values: dict[str, Any]) -> "LigandStates | None":
        if _KEYS["selection"] not in values:
            return None
        return cls(**{name: values[key] for name, key in _KEYS.items()})

    def with_boxes(self, featurizer: Any, volumes: dict[str, float]) -> "LigandStates":
        """With what the fitted `LigandFeatures` found of the box, and the volume of each file's."""
        return replace(
            self,
            concentration=featurizer.concentration_,
            concentration_origin=featurizer.concentration_source_,
            bulk_volume=featurizer._bulk_volume(self.unbound_distance),
            box_volume=featurizer._molecules.volume,
            file_volumes=volumes,
        )

    def joined(self, new: "LigandStates", names: dict[str, str]) -> "LigandStates":
        """With the boxes of further runs, whose files get these `names`."""
        volumes = {names.get(name, name): size for name, size in new.file_volumes.items()}
        return replace(self, file_volumes=self.file_volumes | volumes)

    def on_states(self, sample: FeatureSample, n_states: int) -> "LigandStates":
        """The same ligand and boxes, for other states of the same runs."""
        touched = [name.rpartition(" - ")[0] for name in sample.names[:-1]]
        residues, contacts = mean_contacts(sample, n_states, touched)
        return replace(self, unbound_label=n_states - 1, residues=residues, contacts=contacts)

    def with_unbound_apart(self, chain: Chain, sets: Partition) -> Partition:
        """The macrostates, with the unbound state taken out of its own and made the last."""
        assignment = np.where(chain.labels == self.unbound_label, len(sets), sets.assignment)
        name = "bulk" if UNBOUND in sets.names else UNBOUND  # The user may have taken that name.
        return Partition(
            [*sets.names, name],
            chain.labels,
            assignment,
            notes=list(sets.notes),
            _are_own=sets._are_own,
        )

    def site_populations(self, chain: Chain, sets: Partition) -> np.ndarray:
        """The population of each macrostate; 0 if it has the unbound state or is in a membrane."""
        populations = sets.sums(chain.pi)
        populations[sets.assignment[chain.labels == self.unbound_label]] = 0
        populations[sets.means(np.isin(chain.labels, self.membrane_labels), chain.pi) > 0.5] = 0
        return populations

    def default_bound(self, chain: Chain, sets: Partition) -> Region:
        """The core of the most populated macrostate that is a site on the receptor."""
        populations = self.site_populations(chain, sets)
        if not populations.any():
            raise ValueError(
                "No macrostate lies apart from the unbound state, so the ligand stays nowhere "
                f"for long. Name the bound states with {option('target')}, or use a shorter lag."
            )
        return region_of_core(chain, sets, int(populations.argmax()))

    def source_and_target(
        self, chain: Chain, sets: Partition, source: Region | None, target: Region | None
    ) -> tuple[Region, Region]:
        """Fill in the source or the target of the pathways, where it was not given.

        They run from the bulk to the pocket, unless the one that was given says the reverse.
        """
        unbound = unbound_region(chain, self.unbound_label)
        if source is None:
            unbinds = target is not None and unbound.rows[0] in target.rows
            source = self.default_bound(chain, sets) if unbinds else unbound
        if target is None:
            target = self.default_bound(chain, sets)
            if np.isin(target.rows, source.rows).any() and unbound.rows[0] not in source.rows:
                target = unbound
        return source, target

    def macrostate_contacts(self, chain: Chain, sets: Partition) -> dict[str, dict[str, float]]:
        """The residues that each macrostate touches at equilibrium, without the unbound state."""
        weights = chain.pi * (chain.labels != self.unbound_label)
        found = {}
        for k, name in enumerate(sets.names):
            rows = (sets.assignment == k) & (weights > 0)
            if rows.any():
                means = np.average(self.contacts[chain.labels[rows]], axis=0, weights=weights[rows])
                touched = np.argsort(-means, kind="stable")[: np.sum(means >= TOUCHING)]
                found[name] = {self.residues[column]: float(means[column]) for column in touched}
        return found


def mean_contacts(
    sample: FeatureSample, n_states: int, residues: list[str]
) -> tuple[list[str], np.ndarray]:
    """Each residue once, and its mean contact in each state. `residues` has one for each column.

    Where the ligand has several residues, the nearest of them counts in each frame.
    """
    labels = sample.labels
    n = len(labels)
    shares = 1 / np.bincount(labels)[labels]
    average = csr_array((shares, (labels, np.arange(n))), shape=(n_states, n))
    names = list(dict.fromkeys(residues))
    owners = np.array(residues)
    means = [average @ sample.values[:, np.flatnonzero(owners == r)].max(axis=1) for r in names]
    return names, np.column_stack(means)
