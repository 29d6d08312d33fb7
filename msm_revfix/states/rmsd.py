"""States by k-centers on the RMSD after superposition."""

from typing import Any, Self

import numpy as np

from msm_revfix.core.parallel import run_tasks
from msm_revfix.md.base import MDTransformer
from msm_revfix.md.files import source_list
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.placement import Placement
from msm_revfix.md.residues import atom_names
from msm_revfix.states.kmeans import new_sample, require_frames
from msm_revfix.states.sample import MAX_FRAMES


class RMSDStates(MDTransformer):
    """MD trajectories to state labels. Each new centre is the frame farthest from the others.

    Args:
        n_states: the number of centres.
        selection: the atoms to compare; by default as for `DistanceFeatures`. Molecules are made
            whole, and those of a complex are put together. Atoms that a turn of their group
            exchanges, as in a phenyl ring, all count at their midpoint.
        max_frames: the centres come from a sample of frames, as for `KMeansStates`.
        random_state: seeds the sample and the first centre.
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        cluster_centers_: the coordinates of the selected atoms, with one frame for each label.
        atom_indices_: the selected atoms.

    Example:
        >>> states = mr.RMSDStates(3, top="examples/data/alanine.pdb", stride=100, random_state=0)
        >>> np.unique(states.fit_transform("examples/data/alanine-1.xtc")).tolist()
        [0, 1, 2]
    """

    def __init__(
        self,
        n_states: int = 100,
        *,
        selection: str | None = None,
        top: Any = None,
        stride: int = 1,
        max_frames: int = MAX_FRAMES,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_states = n_states
        self.selection = selection
        self.top = top
        self.stride = stride
        self.max_frames = max_frames
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the centres from a sample of the frames.

        Args:
            X: an MD file or an mdtraj trajectory, or a list of them.
            y: ignored.

        Returns:
            This transformer.
        """
        sample = new_sample(self.n_states, self.max_frames, self.random_state)
        sources = source_list(X)[0]
        self._prepare_all(sources, run_tasks)
        logs = [FileLog() for _ in sources]
        for k, source in enumerate(sources):
            sample.add(k, self._feature_chunks(source, k, logs[k]))
        self._warned = self._warn(logs)
        return self._fit_frames(sample.frames)

    @property
    def _width(self) -> int:
        return 3 * len(self.atom_indices_)

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        """Prepare to read these atoms, and the twins that symmetry exchanges them with."""
        if len(atoms) < 3:
            raise self._error(f"RMSD needs three atoms or more of {self._origin}. Select more.")
        names = atom_names(self.topology_, atoms).values()
        self.feature_names_ = [f"{axis} {name}" for name in names for axis in "xyz"]
        twins = [self._molecules.chemistry.twins(atom) for atom in atoms.tolist()]
        if 2 * sum(len(own) > 1 for own in twins) > len(atoms):  # too little would be left of it
            twins = [[atom] for atom in atoms.tolist()]
        used, self._twins = np.unique(np.concatenate(twins), return_inverse=True)
        self._starts = np.cumsum([0, *map(len, twins)])
        self._place = Placement(self._molecules, used, together=True)
        return atoms

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        xyz = self._place(frames, log)[0]
        if len(self._twins) > len(self.atom_indices_):
            sums = np.add.reduceat(xyz[:, self._twins], self._starts[:-1], axis=1)
            xyz = sums / np.diff(self._starts)[:, None].astype(np.float32)
        return xyz.reshape(len(frames), -1)

    def _output(self, features: np.ndarray) -> np.ndarray:
        if not len(features):
            return np.empty(0, dtype=np.int32)
        return nearest_by_rmsd(features, self.cluster_centers_)[0]

    def _fit_frames(self, frames: np.ndarray) -> Self:
        require_frames(frames, self.n_states)
        structures = _centred(frames)
        chosen = [0]  # The sample is in random order, so this is a random frame.
        distances = np.full(len(frames), np.inf)
        while len(chosen) < self.n_states:
            distances = np.minimum(distances, _rmsd(structures, structures, chosen[-1]))
            distances[chosen[-1]] = -1
            chosen.append(int(distances.argmax()))
        self.cluster_centers_ = structures.xyz[chosen]
        return self


def nearest_by_rmsd(frames: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's label, and its RMSD from that centre."""
    structures, references = _centred(frames), _centred(centres)
    labels = np.zeros(len(frames), dtype=np.int32)
    best = np.full(len(frames), np.inf)
    for label in range(len(centres)):
        distances = _rmsd(structures, references, label)
        closer = distances < best
        labels[closer] = label
        best[closer] = distances[closer]
    return labels, best


def _centred(frames: np.ndarray) -> Any:
    from mdtraj import Trajectory

    return Trajectory(frames.reshape(len(frames), -1, 3).copy(), None).center_coordinates()


def _rmsd(structures: Any, references: Any, frame: int) -> np.ndarray:
    from mdtraj import rmsd

    return rmsd(structures, references, frame, precentered=True)
