"""State trajectories with all that is known of where they came from."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib.parallel import get_active_backend

from msm_revfix.chains.checks import one_of, whole_number
from msm_revfix.chains.dtrajs import check_dtrajs
from msm_revfix.io.dataset_file import read_dataset, write_dataset
from msm_revfix.io.feature_files import column_choice, holds_features
from msm_revfix.io.feature_tables import feature_tables
from msm_revfix.io.model_file import load
from msm_revfix.io.results_folder import DATASET
from msm_revfix.io.state_files import read_state_series
from msm_revfix.io.streams import open_input
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.presentation.tables import Table, Tabulated, listed
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.messages import InputError, InputWarning, OptionError, option
from msm_revfix.runtime.parallel import one_thread, run_tasks
from msm_revfix.trajectories.from_md import discretize_md
from msm_revfix.trajectories.ligand_states import LigandStates
from msm_revfix.trajectories.md.contacts import ContactFeatures
from msm_revfix.trajectories.md.features import DihedralFeatures, DistanceFeatures
from msm_revfix.trajectories.md.files import READERS, source_list, source_name
from msm_revfix.trajectories.md.log import notes_and_warnings
from msm_revfix.trajectories.md.structures import read_structures
from msm_revfix.trajectories.md.topology import is_path, load_topology
from msm_revfix.trajectories.states.feature_sample import FeatureValues
from msm_revfix.trajectories.states.kmeans import KMeansStates
from msm_revfix.trajectories.states.rmsd import RMSDStates
from msm_revfix.trajectories.states.tica import TICAFeatures
from msm_revfix.trajectories.streaming import CACHE_MEGABYTES, Discretized, Discretizer
from msm_revfix.workflow.feature_input import discretize_features

_MD_FEATURES = ("dihedrals", "distances", "contacts", "rmsd")
_MD_SUFFIXES = {*READERS, ".tng", ".g96"}  # with a topology, the last two are told how to convert
_MOST_STATES = 100_000
_KEPT_ATOMS = 20_000_000  # over the structures of all states, beyond which none is kept

_MD_ONLY = ("features", "angles", "selection", "other")
_CLUSTERING = ("tica", "tica_lag", "n_states", "cache")
_STATES_ONLY, _FEATURES_ONLY = ("column", "rows"), ("columns", "periodic")


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Tabulated):
    """State trajectories, ready for any number of studies. Make one with a `from_` method.

    It keeps a sample of the features and the structure at the centre of each state, so a study at
    another lag or with other sets has its maps and structures without reading the files again.

    Attributes:
        dtrajs: the state label of each frame, as one array for each trajectory.
        sources: the file of each trajectory, or a name such as "Trajectory 0" for an array.
        notes: what was assumed or left out in reading the data.
        warnings: what may make a model of these data wrong. Each was raised as an `InputWarning`.

    Example:
        >>> data = mr.Dataset.from_states([[0, 0, 1, 1, 0], [1, 0, 0]], frame_time="2 ps")
        >>> data.n_frames, data.frame_time, data.time_unit
        (8, 2.0, 'ps')
    """

    dtrajs: list[np.ndarray]
    sources: list[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _time: FrameTime = field(default_factory=FrameTime)
    _stride: int = 1
    _files: list[str] = field(default_factory=list)  # as given, each once for each time it was
    _inputs: list[str] = field(default_factory=list)  # whole paths, which no result may replace
    _clustering: Discretized | None = None
    _md: list[Any] = field(default_factory=list)  # whole paths or trajectories, one a trajectory
    _top: Any = None
    _centres: Any = None  # an mdtraj trajectory with a frame for each state
    _ligand: LigandStates | None = None

    @property
    def frame_time(self) -> float:
        """The time between the frames of `dtrajs`, so after any stride, in `time_unit`."""
        return self._time.value

    @property
    def time_unit(self) -> str:
        """The unit of the frame time that was given, or else "frames"."""
        return self._time.unit

    @property
    def n_frames(self) -> int:
        """The frames of all trajectories."""
        return sum(map(len, self.dtrajs))

    @classmethod
    def from_md(
        cls,
        files: Any,
        top: Any = None,
        *,
        features: str = "dihedrals",
        angles: str | Sequence[str] | None = None,
        selection: str | None = None,
        other: str | None = None,
        n_states: int = 100,
        tica: int | None = None,
        tica_lag: int | None = None,
        stride: int = 1,
        frame_time: Any = None,
        cache: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> "Dataset":
        """Featurize and cluster MD trajectories, in two passes that never hold all the features.

        Args:
            files: a trajectory or a list of them. Each is a file name, an mdtraj trajectory, or an
                array of coordinates in nm with the shape (frames, atoms, 3).
            top: the topology, as a file name or an mdtraj topology. Files that hold their own need
                none.
            features: what to cluster on: "dihedrals", "distances", "contacts" or "rmsd".
            angles: the dihedrals, by default phi and psi. There are also omega, and chi1 to chi5.
            selection: the atoms to use, in mdtraj's selection language.
            other: for contacts, a second group of atoms, such as a ligand.
            n_states: the number of clusters.
            tica: cluster on so many TICA components, and not on the features themselves.
            tica_lag: TICA's lag, in frames after the stride. By default it is 10, or a twentieth
                of the first trajectory if that is less.
            stride: use one frame in so many.
            frame_time: the time between the frames of the files, such as "2 ps".
            cache: megabytes of features to keep between the passes: 250, or on a cluster 0.
            random_state: seeds the clustering.
            n_jobs: joblib workers, each of which reads whole files.
            progress: show progress bars.

        Returns:
            The dataset.

        Example:
            >>> files = [f"examples/data/alanine-{k}.xtc" for k in (1, 2, 3)]
            >>> data = mr.Dataset.from_md(files, "examples/data/alanine.pdb", n_states=20)
            >>> [len(labels) for labels in data.dtrajs]
            [3000, 3000, 3000]
        """
        one_of(features, "features", _MD_FEATURES)
        _needs("angles", angles, features == "dihedrals", option("features", "dihedrals"))
        _needs("other", other, features == "contacts", option("features", "contacts"))
        _needs(
            "tica",
            tica,
            features != "rmsd",
            f"features, and {option('features', 'rmsd')} makes none",
        )
        time, given = _strided_time(frame_time, stride), source_list(_with_topology(files, top))[0]
        steps = _discretizer(n_states, tica, tica_lag, cache, random_state, n_jobs, progress)
        reading = {"top": _for_workers(top), "selection": selection, "stride": stride}
        if features == "rmsd":
            featurizer: Any = RMSDStates(**reading, **steps.clusterer.get_params())
            steps = replace(steps, clusterer=featurizer)
        elif features == "dihedrals":
            names = angles.replace(",", " ").split() if isinstance(angles, str) else angles
            featurizer = DihedralFeatures(("phi", "psi") if names is None else names, **reading)
        elif features == "contacts":
            featurizer = ContactFeatures(other=other, **reading)
        else:
            featurizer = DistanceFeatures(**reading)
        with one_thread():
            found, logs = discretize_md(list(map(_for_workers, given)), featurizer, steps)
        notes, warnings = notes_and_warnings(logs, FrameTime.parse(frame_time).picoseconds)
        data = cls(
            found.dtrajs,
            [source_name(source, k) for k, source in enumerate(given)],
            [*map(str, notes), *_tica_note(steps, tica_lag)],
            list(map(str, warnings)),
            _clustering=found,
            _md=list(map(_whole, given)),
            _top=_whole(top) if is_path(top) else featurizer.topology_,
            _centres=_central_structures(found, given, featurizer),
        )
        return data._finished(given, time, stride, top, warnings)

    @classmethod
    def from_features(
        cls,
        files: Any,
        *,
        columns: Any = None,
        periodic: Any = None,
        run_column: int | str | None = None,
        n_states: int = 100,
        tica: int | None = None,
        tica_lag: int | None = None,
        stride: int = 1,
        frame_time: Any = None,
        cache: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool = False,
        _guessed: bool = False,
    ) -> "Dataset":
        """Cluster features, such as the collective variables of a COLVAR or .xvg file.

        Args:
            files: a file name or an array with a row for each frame, or a list of those.
            columns: the features, as names or as numbers from 1. By default a file gives all its
                columns but times, runs and biases, and an array gives all.
            periodic: the columns that are angles; True for all; or a dict with the period of each.
            run_column: the column that tells the runs of a table apart; "none" makes it one run.
            n_states: the number of clusters.
            tica: cluster on so many TICA components, and not on the features themselves.
            tica_lag: TICA's lag, as in `from_md`.
            stride: use one frame in so many.
            frame_time: the time between the rows of the files, such as "2 ps".
            cache: megabytes of features to keep between the passes: 250, or on a cluster 0.
            random_state: seeds the clustering.
            n_jobs: joblib workers, each of which reads whole files.
            progress: show progress bars.

        Returns:
            The dataset.

        Example:
            >>> angles = np.random.default_rng(0).uniform(-180, 180, (500, 2))
            >>> data = mr.Dataset.from_features(angles, periodic=True, n_states=5)
            >>> np.unique(data.dtrajs[0]).tolist()
            [0, 1, 2, 3, 4]
        """
        time, given = _strided_time(frame_time, stride), _feature_sources(files)
        choice = column_choice(columns, periodic, run_column, stride)
        steps = _discretizer(n_states, tica, tica_lag, cache, random_state, n_jobs, progress)
        _refuse_md_files(given, read_state_series if _guessed else _look_at_table)
        paths = list(map(_for_workers, given))
        with one_thread():
            found, origins, notes, warnings = discretize_features(
                paths, choice, steps, not _guessed
            )
        typed = {
            path: os.fspath(name) for path, name in zip(paths, given, strict=True) if is_path(name)
        }
        sources, notes = (
            [typed.get(name, name) for name in origins],
            notes + _tica_note(steps, tica_lag),
        )
        data = cls(found.dtrajs, sources, notes, list(map(str, warnings)), _clustering=found)
        return data._finished(given, time, stride, warnings=warnings)

    @classmethod
    def from_states(
        cls,
        files: Any,
        *,
        column: int | str | None = None,
        rows: bool = False,
        run_column: int | str | None = None,
        stride: int = 1,
        frame_time: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> "Dataset":
        """Take trajectories that are already state labels, with -1 for an unassigned frame.

        Args:
            files: a file name or a list of them; or trajectories, as the estimator takes them.
            column: the column of the labels in a table, as a name or as a number from 1.
            rows: each row of a file is a trajectory.
            run_column: the column that tells the runs of a table apart; "none" makes it one run.
            stride: use one frame in so many.
            frame_time: the time between the frames given, such as "2 ps".
            n_jobs: joblib workers, each of which reads whole files.
            progress: show a progress bar.

        Returns:
            The dataset.

        Example:
            >>> np.savetxt("labels.txt", [0, 0, 1, 1, 0, 1], "%d")
            >>> mr.Dataset.from_states("labels.txt", stride=2).dtrajs[0].tolist()
            [0, 1, 0]
        """
        for name, value in (("column", column), ("run_column", run_column)):
            if rows and value is not None:
                raise OptionError(
                    f"{option(name)} and {option('rows')} exclude each other.", argument=name
                )
        time, (given, are_paths) = _strided_time(frame_time, stride), _listed_paths(files)
        if not are_paths:
            for name, value in (
                ("column", column),
                ("rows", rows or None),
                ("run_column", run_column),
            ):
                _needs(name, value, False, "files, and these are arrays")
            dtrajs = [
                array[:: int(stride)].astype(np.int32) for array in check_dtrajs(given).arrays
            ]
            sources = [source_name(array, k) for k, array in enumerate(dtrajs)]
            return cls(dtrajs, sources)._finished([], time, stride)
        layout: Any = {"column": _text(column), "rows": rows, "run_column": _text(run_column)}
        _refuse_md_files(given, partial(read_state_series, **layout))
        read, paths = partial(_read_states, layout, int(stride)), list(map(_for_workers, given))
        data = cls([], [])
        found = run_tasks(read, paths, "Reading", n_jobs=n_jobs, progress=progress)
        for name, (arrays, notes) in zip(given, found, strict=True):
            data.dtrajs.extend(arrays)
            data.sources.extend([os.fspath(name)] * len(arrays))
            data.notes.extend(notes)
        return data._finished(given, time, stride)

    @classmethod
    def from_results(cls, folder: str | os.PathLike[str], *, frame_time: Any = None) -> "Dataset":
        """Open the dataset of an earlier study, without reading its input files.

        Args:
            folder: one that `Study.write` or `msm-revfix fit` wrote.
            frame_time: replaces the time between the frames of the original files.

        Returns:
            The dataset. That of a folder from an older release has its labels, but no maps or
            structures.

        Example:
            >>> path = np.cumsum(np.random.default_rng(0).random(2000) < 0.05) % 2
            >>> written = mr.run_study(path, 1, n_samples=0).write("earlier")
            >>> mr.Dataset.from_results("earlier").n_frames
            2000
        """
        folder = Path(folder)
        data = cls._read(folder) if (folder / DATASET).is_file() else cls._of_older_release(folder)
        data = (
            data
            if frame_time is None
            else replace(data, _time=_strided_time(frame_time, data._stride))
        )
        raise_warnings(list(map(InputWarning, data.warnings)))
        return data

    @classmethod
    def from_files(cls, files: Any, **options: Any) -> "Dataset":
        """Read files of any kind, as the command does.

        They are MD trajectories if `top` is given, and a results folder if they are one folder.
        They hold features if `columns` or `periodic` is given or `features` is "columns", or if the
        first file's values are not whole numbers. Otherwise they hold state labels.

        Args:
            files: a file name or a list of them, or a results folder.
            **options: any keyword of the `from_` method of that kind.

        Returns:
            The dataset.

        Example:
            >>> np.save("labels.npy", [0, 0, 1, 1, 0])
            >>> mr.Dataset.from_files("labels.npy").sources
            ['labels.npy']
        """
        files, are_paths = _listed_paths(files)
        if not are_paths:
            raise InputError("Give a file name, or a list of at least one.", argument="files")
        refuse, forced = partial(_refuse, options), options.get("features") == "columns"
        if any(map(os.path.isdir, files)):
            if len(files) > 1:
                raise OptionError("A results folder must be the only input.", argument="files")
            fixed = set(options) - {"frame_time", "random_state", "n_jobs", "progress"}
            refuse(sorted(fixed), "changes the states, and a results folder has them already.")
            return cls.from_results(files[0], frame_time=options.get("frame_time"))
        top = option("top")
        if options.get("top") is not None:
            refuse(_STATES_ONLY, f"is for state files, and {top} for MD files. Use one of them.")
            refuse([*_FEATURES_ONLY, "run_column"], f"is for tables, and {top} for MD files.")
            refuse(["features"] * forced, f"columns is for tables, and {top} for MD files.")
            return cls.from_md(files, **options)
        options.pop("top", None)
        refuse(_MD_ONLY[forced:], f"is for MD trajectories. Add {top}, or leave it out.")
        options.pop("features", None)
        forced = forced or any(name in options for name in _FEATURES_ONLY)
        has_labels = any(name in options for name in _STATES_ONLY)
        if forced or (not has_labels and holds_features(os.fspath(files[0]))):
            refuse(_STATES_ONLY, f"is for state files. Choose features with {option('columns')}.")
            return cls.from_features(files, **options, _guessed=not forced)
        refuse(
            _CLUSTERING,
            "is for MD trajectories and features, and these files are read as state labels. Add "
            f"{top} or {option('features', 'columns')}, or leave it out.",
        )
        options.pop("random_state", None)
        return cls.from_states(files, **options)

    def _table(self) -> Table:
        rows = [
            ("trajectories", len(self.dtrajs)),
            ("frames", f"{self.n_frames:,}"),
            ("states", len(check_dtrajs(self.dtrajs).visited())),
            ("frame time", self._time.show(1)),
            ("sources", listed(list(dict.fromkeys(self.sources)), 3)),
        ]
        return Table(("dataset", ""), rows, self.warnings + self.notes)

    def _finished(
        self,
        given: list[Any],
        time: FrameTime,
        stride: int,
        top: Any = None,
        warnings: Sequence[Warning] = (),
    ) -> "Dataset":
        files = [os.fspath(name) for name in given if is_path(name)]
        repeated = [name for name, n in Counter(map(os.path.normpath, files)).items() if n > 1]
        notes = [f"{name} is given more than once, and counted each time." for name in repeated]
        inputs = [_whole(name) for name in (*files, top) if is_path(name)]
        raise_warnings(list(warnings))
        data = replace(self, notes=notes + self.notes, _files=files, _inputs=inputs)
        return replace(data, _time=time, _stride=int(stride))

    def _file_frame(self, number: int, row: int) -> int:
        """The frame of its file, counted from 0, that a row of trajectory `number` stands for."""
        return self._clustering.file_frame(number, row) if self._clustering else row * self._stride

    def _place(self, number: int, row: int) -> tuple[str | None, int]:
        """The file, and the frame of it, that a row of trajectory `number` stands for."""
        return self.sources[number] if self._clustering else None, self._file_frame(number, row)

    def _central_place(self, label: int) -> tuple[str | None, int]:
        """The file and the frame at the centre of a state."""
        assert (found := self._clustering) is not None
        return self.sources[found.central_file[label]], int(found.central_frame[label])

    def _feature(self, name: str) -> FeatureValues:
        """A feature by its name, in a sample of the frames of every state."""
        if self._clustering is None or self._clustering.sample is None:
            raise InputError("These states were not made from features.", value=name)
        return self._clustering.sample.feature(name)

    def _structures(self, frames: list[tuple[Any, int]], solvent: bool) -> Any:
        """These (file, frame of it) pairs, read from the files, and superposed."""
        md = dict(zip(self.sources, self._md, strict=True)) | dict(enumerate(self._md))
        sources = [(md[name], frame) for name, frame in frames]
        for source in (self._top, *(source for source, _ in sources)):
            if source is None or (is_path(source) and not os.path.exists(source)):
                raise InputError(
                    f"These structures need the MD files, and {source or 'their source'} is gone. "
                    f"Restore it, or leave out {option('frames_per_set')} and {option('solvent')}.",
                    file=source,
                )
        return read_structures(sources, self._top, solvent=solvent, align=len(frames) > 1)

    def _write(self, path: Path) -> None:
        about = {name: getattr(self, name) for name in ("sources", "notes", "warnings")} | {
            "frame_time": self.frame_time,
            "time_unit": self.time_unit,
            "stride": self._stride,
            "files": self._files,
            "md": [source if is_path(source) else None for source in self._md],
            "top": self._top if is_path(self._top) else None,
        }
        write_dataset(path, about, self.dtrajs, self._clustering, self._centres)

    @classmethod
    def _read(cls, folder: Path) -> "Dataset":
        about, dtrajs, clustering, centres = read_dataset(folder / DATASET)
        return cls(
            dtrajs,
            about["sources"],
            about["notes"],
            about["warnings"],
            _time=FrameTime(about["frame_time"], about["time_unit"]),
            _stride=about["stride"],
            _files=about["files"],
            _clustering=clustering,
            _md=about["md"],
            _top=about["top"],
            _centres=centres,
        )

    @classmethod
    def _of_older_release(cls, folder: Path) -> "Dataset":
        labels = folder / "dtrajs.npz"
        if not labels.is_file() or not (folder / "model.npz").is_file():
            raise InputError(
                f"{folder} does not hold the trajectories of an earlier study. Give the folder "
                "that one wrote, or the original files.",
                file=str(folder),
            )
        about, data = load(folder / "model.npz").metadata, cls.from_states(labels)
        note = f"{folder} is from an older release, and keeps no maps, structures or warnings."
        time = FrameTime(about.get("frame_time", 1.0), about.get("time_unit", "frames"))
        return replace(data, notes=[note], _time=time)


def _needs(name: str, value: Any, is_met: bool, condition: str) -> None:
    if value is not None and not is_met:
        raise OptionError(f"{option(name)} needs {condition}.", argument=name, value=value)


def _refuse(options: dict[str, Any], names: Iterable[str], reason: str) -> None:
    """Stop if one of these options was given, as it would have no effect."""
    for name in filter(options.__contains__, names):
        raise OptionError(f"{option(name)} {reason}", argument=name, value=options[name])


def _strided_time(frame_time: Any, stride: int) -> FrameTime:
    time = FrameTime.parse(frame_time)
    return replace(time, value=time.value * whole_number(stride, "stride"))


def _text(column: Any) -> str | None:
    return None if column is None else str(column)


def _whole(source: Any) -> Any:
    return os.path.abspath(source) if is_path(source) else source


def _on_cluster() -> bool:
    return "dask" in type(get_active_backend()[0]).__name__.lower()


def _for_workers(source: Any) -> Any:
    """The name as it was typed, unless the workers have a folder of their own."""
    return _whole(source) if _on_cluster() else os.fspath(source) if is_path(source) else source


def _listed_paths(files: Any) -> tuple[Any, bool]:
    """`files` as a list if it names files, and whether it does."""
    if is_path(files):
        return [files], True
    if hasattr(files, "__array__") or not isinstance(files, Iterable) or isinstance(files, dict):
        return files, False
    files = list(files)
    return files, bool(files) and all(map(is_path, files))


def _feature_sources(files: Any) -> list[Any]:
    files = _listed_paths(files)[0]
    is_one = np.ndim(files) < 3 if hasattr(files, "__array__") else False
    if not is_one and (not isinstance(files, Iterable) or not len(files := list(files))):
        raise InputError(
            "Give a file name or an array, or a list of at least one.", argument="files"
        )
    sources = []
    for k, source in enumerate(
        [files] if is_one or (np.isscalar(files[0]) and not is_path(files[0])) else files
    ):
        array = source if is_path(source) else np.asarray(source)
        if not is_path(source) and (
            array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size
        ):
            raise InputError(
                f"Trajectory {k} is a {array.dtype} array of shape {array.shape}. Give numbers, "
                "with a row for each frame.",
                argument="files",
            )
        sources.append(source if is_path(source) else array.reshape(len(array), -1))
    return sources


def _with_topology(files: Any, top: Any) -> Any:
    """With each array of coordinates made an mdtraj trajectory."""
    if is_path(files) or hasattr(files, "xyz") or not isinstance(files, Iterable):
        return files
    files = [files] if isinstance(files, np.ndarray) and files.ndim == 3 else list(files)
    if not any(isinstance(source, np.ndarray) for source in files):
        return files
    from mdtraj import Trajectory

    _needs("files", files, top is not None, f"{option('top')} for arrays of coordinates")
    topology = load_topology(top)
    return [Trajectory(s, topology) if isinstance(s, np.ndarray) else s for s in files]


def _refuse_md_files(files: list[Any], read: Any) -> None:
    """People also give endings such as .trj and .xyz to their own tables, so those are tried."""
    for name in map(os.fspath, filter(is_path, files)):
        if Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix in _MD_SUFFIXES:
            with suppress(ValueError):
                read(name)
                continue
            advice = f"Give its topology with {option('top')}."
            raise OptionError(f"{name} is an MD file. {advice}", argument="top", file=name)


def _look_at_table(path: str) -> None:
    with open_input(path) as (stream, kind):
        feature_tables(path, stream, kind, None)


def _read_states(layout: dict[str, Any], stride: int, path: str) -> tuple[list, list[str]]:
    arrays, notes = read_state_series(path, **layout)
    return [array[::stride].copy() if stride > 1 else array for array in arrays], notes


def _discretizer(
    n_states: int,
    tica: int | None,
    tica_lag: int | None,
    cache: int | None,
    random_state: Any,
    n_jobs: int | None,
    progress: bool,
) -> Discretizer:
    _needs("tica_lag", tica_lag, tica is not None, option("tica"))
    if whole_number(n_states, "n_states") > _MOST_STATES:
        limit = f"{option('n_states')} is limited to {_MOST_STATES:,}."
        raise OptionError(limit, argument="n_states", value=n_states)
    lag = 0 if tica_lag is None else whole_number(tica_lag, "tica_lag")
    # Sending features to a cluster and back costs more than reading them again there.
    usual = 0 if _on_cluster() else CACHE_MEGABYTES
    return Discretizer(
        None if tica is None else TICAFeatures(lag, whole_number(tica, "tica")),
        KMeansStates(int(n_states), random_state=random_state),
        partial(run_tasks, n_jobs=n_jobs, progress=progress),
        10**6 * (usual if cache is None else whole_number(cache, "cache", 0)),
    )


def _tica_note(steps: Discretizer, tica_lag: int | None) -> list[str]:
    if steps.tica is None or tica_lag is not None:
        return []
    return [
        f"TICA's lag is {steps.tica.lagtime}, as no lag is given. {option('tica_lag')} changes it."
    ]


def _central_structures(found: Discretized, sources: list[Any], featurizer: Any) -> Any:
    """The frame at the centre of each state, without solvent; None if they are too large."""
    if len(found.central_file) * np.count_nonzero(~featurizer._molecules.solvent) > _KEPT_ATOMS:
        return None
    used = np.flatnonzero(found.central_file >= 0)
    order = used[np.lexsort((found.central_frame[used], found.central_file[used]))]
    frames = [(sources[found.central_file[k]], found.central_frame[k]) for k in order]
    place = np.zeros(
        len(found.central_file), dtype=int
    )  # a state without frames is never asked for
    place[order] = np.arange(len(order))
    return read_structures(frames, featurizer.topology_)[place]
