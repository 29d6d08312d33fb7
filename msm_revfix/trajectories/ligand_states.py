"""The states of a ligand: one for the bulk, and what the ligand touches in each of the others."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.presentation.concentrations import ONE_PER_NM3
from msm_revfix.runtime.messages import InputError, option
from msm_revfix.trajectories.states.feature_sample import FeatureSample

UNBOUND_DISTANCE = 1.0  # nm, about where force fields cut off their short-range terms
DISTANCE_NAME, MEMBRANE = "ligand distance", "membrane"
TOUCHING = 0.25  # the least mean contact that counts
_SAME_BOX = 0.05  # of the volume, within which the pressure moves it


@dataclass(frozen=True)
class Bulk:
    """Sets apart the frames in which a ligand is unbound.

    A frame's features are the ligand's contacts, and last its least distance from the receptor.
    """

    distance: float

    def holds(self, frames: np.ndarray) -> np.ndarray:
        return frames[:, -1] > self.distance

    def lacks(self, frames: np.ndarray) -> np.ndarray:
        return ~self.holds(frames)

    def contacts(self, frames: np.ndarray) -> np.ndarray:
        """What TICA and the clustering see. All unbound frames are one point, without contacts.

        So TICA spends nothing on diffusion in the bulk, but still sees the ligand leave. With the
        unbound frames left out, a site that holds the ligand for a moment would look as slow as the
        pocket, as no pair of frames would lead out of either.
        """
        return frames[:, :-1] * self.lacks(frames)[:, None]

    def require_bound(self, n_frames: int, n_states: int) -> None:
        if n_frames < n_states:
            raise InputError(
                f"The ligand is within {self.distance:g} nm of the receptor in {n_frames} frames, "
                f"too few for {n_states} bound states. Check {option('ligand')}, raise "
                f"{option('unbound_distance')}, or lower {option('n_states')}.",
                argument="unbound_distance",
                value=self.distance,
            )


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
        own, membrane = self.contacts[:, :-1].max(axis=1), self.contacts[:, -1]
        found = np.flatnonzero((own < TOUCHING) & (membrane > own))
        return found[found != self.unbound_label].tolist()

    def in_runs(self, dtrajs: list[np.ndarray], files: list[str]) -> "LigandStates":
        """With the concentration and the bulk of runs whose boxes differ, given a file of each.

        Bindings are in proportion to the time spent unbound, over the volume of the bulk. So one
        over that volume is averaged over the unbound frames.
        """
        first = self.box_volume or 0
        volumes = np.array([self.file_volumes.get(file) or first for file in files])
        times = np.array([np.count_nonzero(run == self.unbound_label) for run in dtrajs])
        if not (self.bulk_volume and self.concentration and times.any()) or np.allclose(
            volumes, first, rtol=_SAME_BOX
        ):
            return self
        bulks = np.maximum(self.bulk_volume + volumes - first, 0.1 * volumes)
        return replace(
            self,
            concentration=ONE_PER_NM3 * float(np.average(1 / volumes, weights=times)),
            concentration_origin=f"one ligand in boxes that differ, of {volumes.min():,.0f} to "
            f"{volumes.max():,.0f} nm^3, averaged over the time that it is unbound",
            bulk_volume=1 / float(np.average(1 / bulks, weights=times)),
        )


def mean_contacts(
    sample: FeatureSample, n_states: int, residues: list[str]
) -> tuple[list[str], np.ndarray]:
    """Each residue once, and its mean contact in each state. `residues` has one for each column.

    Where the ligand has several residues, the nearest of them counts in each frame.
    """
    labels, n = sample.labels, len(sample.labels)
    shares = 1 / np.bincount(labels)[labels]
    average = csr_array((shares, (labels, np.arange(n))), shape=(n_states, n))
    names, owners = list(dict.fromkeys(residues)), np.array(residues)
    means = [average @ sample.values[:, np.flatnonzero(owners == r)].max(axis=1) for r in names]
    return names, np.column_stack(means)
