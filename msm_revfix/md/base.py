"""What the transformers of MD trajectories share: topology, atom selection and chunked reading."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError, option, warn_caller
from msm_revfix.core.parallel import FollowsCaller, run_tasks
from msm_revfix.core.plain_output import PlainOutput
from msm_revfix.core.streams import is_path
from msm_revfix.md.files import read_chunks, source_list, source_name, workers_for
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog, notes_and_warnings
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.placement import Placement
from msm_revfix.md.residues import NUCLEOTIDE_CENTRES, first_named, named_atoms
from msm_revfix.md.topology import select_atoms

Job = tuple[Any, int, str]  # a trajectory, its number, and its name for the user
# The values that are computed at a time: 8 MB, which bounds the memory of a wide featurizer.
_CHUNK_VALUES = 2_000_000
# From this many residues on, one atom of each describes a chain. Fewer give too few distances.
LEAST_RESIDUES = 5
# The most chains that a message lists, to keep it readable.
_MOST_CHAINS = 8


class MDTransformer(
    FollowsCaller, PlainOutput, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """Takes mdtraj trajectories or file names. A list gives a list, and one gives one array."""

    top: Any
    selection: str | None
    stride: int
    n_jobs: int | None
    atom_indices_: np.ndarray
    feature_names_: list[str]
    _place: Placement
    _unit = ""  # of all the features: "nm", or "" for a pure number

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the molecules, and choose the features.

        Args:
            X: an MD file or an mdtraj trajectory, or a list of them.
            y: ignored.

        Returns:
            This transformer.
        """
        sources = source_list(X)[0]
        self._prepare_all(
            sources, partial(run_tasks, n_jobs=self.n_jobs, prefer=workers_for(sources))
        )
        self._warned = self._warn([FileLog(shared_warnings=self._warnings)])
        return self

    def transform(self, X: Any) -> Any:
        """Compute the features, or for `RMSDStates` the label, of every `stride`-th frame.

        Args:
            X: an MD file or an mdtraj trajectory, or a list of them.

        Returns:
            An array with one row a frame, or a list of such arrays if `X` is a list.
        """
        check_is_fitted(self)
        sources, single = source_list(X)
        done = run_tasks(
            self._transform_one,
            jobs(sources),
            "Reading",
            n_jobs=self.n_jobs,
            prefer=workers_for(sources),
        )
        results, logs = zip(*done, strict=True)
        self._warn(logs)
        return results[0] if single else list(results)

    def _transform_one(self, job: Job) -> tuple[np.ndarray, FileLog]:
        source, number, name = job
        log = FileLog(name)
        parts = [self._output(chunk) for chunk in self._feature_chunks(source, number, log)]
        return np.concatenate(parts or [self._output(np.empty((0, self._width), np.float32))]), log

    def _warn(self, logs: Sequence[FileLog]) -> set[str]:
        """Raise the logs' warnings, except those that `fit` raised. Returns all their texts."""
        notes, warnings = notes_and_warnings(replace(log, shared_notes=[]) for log in logs)
        for warning in notes + warnings:
            if str(warning) not in self._warned:
                warn_caller(warning)
        return set(map(str, notes + warnings))

    def _prepare_all(self, sources: Sequence, run: Callable, earlier: Any = None) -> None:
        """Choose the features. `run(function, items, description)` runs one task a file."""
        self._prepare_system(sources, earlier)
        self._prepare_features(sources, run)

    def _prepare_system(self, sources: Sequence, earlier: Any) -> None:
        """Check the arguments, and find the topology and the molecules.

        `earlier` is what a dataset recorded of an earlier fit, whose choices are then made again.
        """
        earlier = earlier or {}
        self._earlier_choices = list(earlier.get("choices", ()))
        self._choices: list[list[int]] = []
        whole_number(self.stride, "stride")
        self._check_arguments()
        top = self._given_top()
        given = sources[0] if top is None else top
        self._origin = source_name(given, 0) if top is None or is_path(top) else "the topology"
        self._file = os.fspath(given) if is_path(given) else None
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self._warned = set()
        self._molecules = Molecules.of(given, sources, earlier.get("by_names", False))
        self.topology_ = self._molecules.topology

    def _check_arguments(self) -> None:
        """Refuse what is wrong whatever the files hold, before any is read."""

    def _chosen(self, n_candidates: int, choose: Callable[[], np.ndarray]) -> np.ndarray:
        """The candidates that a pass over the data picks, or that it picked in the earlier fit."""
        kept = np.array(self._earlier_choices.pop(0), int) if self._earlier_choices else choose()
        self._choices.append(kept.tolist())
        return kept[kept < n_candidates]  # with other atoms, the names will show the difference

    def _given_top(self) -> Any:
        return self.top

    def _share_system(self, other: "MDTransformer") -> None:
        """Take the topology and the molecules of another, and add to its notes and warnings."""
        self.topology_ = other.topology_
        self._molecules = other._molecules
        self._origin = other._origin
        self._file = other._file
        self._earlier_choices = other._earlier_choices
        self._choices = other._choices
        self._notes = other._notes
        self._warnings = other._warnings
        self._warned = set()

    def _prepare_features(self, sources: Sequence, run: Callable) -> None:
        """Choose the features, once the topology and the molecules are known."""
        atoms = self._default_atoms() if self.selection is None else self._select(self.selection)
        self.atom_indices_ = self._choose(atoms)

    def _default_atoms(self) -> np.ndarray:
        """With a protein, one atom of each residue; else the heavy atoms, but not the solvent."""
        molecules = self._molecules
        alpha = self._one_a_residue(molecules.amino, ["CA"])
        if len(alpha) >= LEAST_RESIDUES:
            return np.union1d(alpha, self._one_a_residue(molecules.nucleic, NUCLEOTIDE_CENTRES))
        heavy = np.flatnonzero(molecules.heavy & ~molecules.solvent)
        return heavy if len(heavy) else np.flatnonzero(~molecules.solvent)

    def _one_a_residue(self, among: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """In each residue with an atom `among` these, the first of the names that it has.

        A nucleotide with none of them gives its first atom, so that it is not lost.
        """
        residues = map(self.topology_.residue, np.unique(self._molecules.residue[among]))
        found = []
        for atoms in map(named_atoms, residues):
            first = min(atoms.values())
            atom = first_named(atoms, names, first if self._molecules.nucleic[first] else None)
            if atom is not None:
                found.append(atom)
        return np.array(found, np.int64)

    def _select(self, text: str, argument: str = "selection") -> np.ndarray:
        """The atoms of a selection that the user gave as this argument."""
        if not isinstance(text, str):
            message = f"{option(argument)} must be a selection, such as 'resname LIG'"
            raise self._error(f"{message}; got {text!r}.", argument)
        chains = self._chains_advice() if "chainid" in text else ""
        nucleic = np.unique(self._molecules.residue[self._molecules.nucleic])
        try:
            atoms = select_atoms(self.topology_, text, self._origin, nucleic, self._unknown_amino())
        except ValueError as error:
            raise self._error(f"{error} {chains}".strip(), argument) from None
        if chains and chains not in self._warnings:
            self._warnings.append(chains)
        return atoms

    def _unknown_amino(self) -> list[int]:
        """The residues of proteins that mdtraj does not know by name. One alone is a ligand."""
        molecules = self._molecules
        residues, first = np.unique(molecules.residue[molecules.amino], return_index=True)
        molecule = molecules.molecule[molecules.amino][first]
        linked = residues[np.bincount(molecule)[molecule] > 1].tolist()
        return [k for k in linked if not self.topology_.residue(k).is_protein]

    def _atoms_of(self, group: Any, argument: str) -> np.ndarray:
        """The atoms of a selection, or the user's own indices, checked."""
        if isinstance(group, str):
            return self._select(group, argument)
        n = self.topology_.n_atoms
        atoms = list(group) if isinstance(group, Collection) else []
        for atom in atoms or [group]:
            is_index = isinstance(atom, Integral) and not isinstance(atom, bool)
            if not (atoms and is_index and 0 <= atom < n):
                raise self._error(
                    f"In {option(argument)}, {atom!r} is neither a selection nor among a list of "
                    f"atom indices from 0 to {n - 1}.",
                    argument,
                )
        return np.unique(np.array(atoms, np.int64))

    def _error(self, message: str, argument: str = "selection") -> InputError:
        """An error about an argument that does not suit the topology."""
        value = getattr(self, argument)
        return InputError(message, argument=argument, value=value, file=self._file)

    def _chains_advice(self) -> str:
        """Advice for a topology that puts several proteins in one chain, as GRO files do."""
        amino = self._molecules.amino
        molecule = self._molecules.molecule[amino]
        residue = self._molecules.residue[amino]
        found = np.unique(molecule)
        if len(found) < 2 or self.topology_.n_chains > 1:
            return ""
        spans = (residue[molecule == k] for k in found[:_MOST_CHAINS])
        ranges = ", ".join(f"'resid {span.min()} to {span.max()}'" for span in spans)
        return (
            f"There are no chains in {self._origin}, so 'chainid 0' is all of it. Select its "
            f"{len(found)} protein molecules by residue: {ranges}."
        )

    def _feature_chunks(
        self, source: Any, number: int, log: FileLog | None = None
    ) -> Iterator[np.ndarray]:
        """The features of one trajectory. The log is complete once they have all been taken."""
        log = FileLog() if log is None else log
        self._describe(log, source, number)
        for frames in self._loaded(read_chunks(source, self.topology_, log)):
            yield self._features(frames, log)

    def _describe(self, log: FileLog, source: Any, number: int) -> None:
        """Tell the log which trajectory is read, and how."""
        log.name = log.name or source_name(source, number)
        log.stride = int(self.stride)
        log.shared_notes = self._notes
        log.shared_warnings = self._warnings

    def _loaded(self, chunks: Iterable[Coordinates]) -> Iterator[Coordinates]:
        """The needed atoms, in so few frames at a time that their features take little memory."""
        atoms = self._needed_atoms
        most = max(_CHUNK_VALUES // self._working_width, 1)
        for chunk in chunks:
            yield from chunk.in_chunks(atoms, most)

    @property
    def _needed_atoms(self) -> np.ndarray:
        """The atoms that have to be read, in rising order."""
        return self._place.needed

    @property
    def _width(self) -> int:
        """The number of features."""
        return len(self.feature_names_)

    @property
    def _units(self) -> list[str]:
        """The unit of each feature: "nm", or "" for a pure number."""
        return [self._unit] * self._width

    @property
    def _periods(self) -> dict[str, tuple[float, float]]:
        """The period and the middle of each angle that repeats within a full turn, in degrees."""
        return {}

    @property
    def _working_width(self) -> int:
        """The number of values that are computed for each frame on the way to the features."""
        return self._width

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        """Set up the features of the selected atoms, and return what becomes `atom_indices_`."""
        raise NotImplementedError

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        """The features of these frames, with one row for each."""
        raise NotImplementedError

    def _output(self, features: np.ndarray) -> np.ndarray:
        """What `transform` returns for these features."""
        return features


def jobs(sources: Sequence) -> list[Job]:
    """One job a trajectory. Paths are absolute, as a cluster's workers have their own folder."""
    return [
        (os.path.join(os.getcwd(), s) if is_path(s) else s, k, source_name(s, k))
        for k, s in enumerate(sources)
    ]


def named_items(given: Any, argument: str, example: str) -> list[tuple[str, Any]]:
    """The entries of a dict with their names, or those of a list with empty names."""
    if isinstance(given, str) or not isinstance(given, Collection) or not len(given):
        message = f"{option(argument)} must be a list such as {example}, or a dict by name"
        raise InputError(f"{message}; got {given!r}.", argument=argument, value=given)
    if isinstance(given, Mapping):
        return [(str(name), item) for name, item in given.items()]
    return [("", item) for item in given]


def index_pairs(pairs: Any, n: int, what: str) -> np.ndarray:
    """The user's pairs of indices below `n`, checked."""
    try:
        array = np.array(pairs)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "iu" or array.ndim != 2 or array.shape[1] != 2 or not len(array):
        message = f"pairs must list pairs of {what} indices, such as [(0, 8), (3, 12)]."
        raise InputError(message, argument="pairs", value=pairs)
    wrong = (array.min(axis=1) < 0) | (array.max(axis=1) >= n) | (array[:, 0] == array[:, 1])
    if wrong.any():
        raise InputError(
            f"The pair {array[wrong][0].tolist()} is not two different {what}s. "
            f"Use indices from 0 to {n - 1}.",
            argument="pairs",
        )
    return array.astype(np.int64)
