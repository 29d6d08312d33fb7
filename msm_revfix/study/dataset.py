"""The public `Dataset`, which holds a `DataRecord` and hands its work to the readers."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from msm_revfix.biased.equilibrium import Equilibrium
from msm_revfix.biased.runs import BiasedRuns
from msm_revfix.biased.states import BiasedInput
from msm_revfix.binding.features import LigandFeatures
from msm_revfix.binding.ligand_states import LigandStates
from msm_revfix.binding.reading import ligand_options, read_ligand
from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import HoldsDtrajs, check_dtrajs
from msm_revfix.core.messages import InputError, InputWarning, option
from msm_revfix.core.printing import Table, Tabulated, as_json, listed
from msm_revfix.core.results_folder import DATASET, check_file, results_draft, write_files
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.dataset_file import read_folder, write_dataset
from msm_revfix.dataset.feature_input import feature_sources, read_features_input
from msm_revfix.dataset.frame_values import with_own_code
from msm_revfix.dataset.input_files import (
    flattened,
    listed_paths,
    needs,
    run_layout,
    strided_time,
)
from msm_revfix.dataset.input_kinds import input_kind, keywords_for_states
from msm_revfix.dataset.md_features import FeatureOptions
from msm_revfix.dataset.md_input import md_sources, read_md
from msm_revfix.dataset.new_runs import joined, read_new_runs
from msm_revfix.dataset.recipe import Recipe
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.state_input import read_states
from msm_revfix.dataset.subset import subset_of
from msm_revfix.dataset.tied_md import GivenMD
from msm_revfix.md.files import with_universes_read
from msm_revfix.md.log import frame_time_doubt
from msm_revfix.md.structure_files import write_models
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.study.repeating import recorded
from msm_revfix.tables.feature_files import column_choice


class Dataset(HoldsDtrajs, Tabulated):
    """State trajectories, ready for any number of studies. Make one with a `from_` method.

    It keeps the map from frames to states, so that further runs can be given the same states. It
    also keeps a sample of the features and the structure at the centre of each state, so a study at
    another lag or with other sets has its maps and structures without reading the files again.

    Example:
        >>> data = mr.Dataset.from_states([[0, 0, 1, 1, 0], [1, 0, 0]], frame_time="2 ps")
        >>> data.n_frames, data.frame_time, data.time_unit
        (8, 2.0, 'ps')
    """

    def __init__(
        self,
        dtrajs: list[np.ndarray],
        sources: list[str],
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        self._record = DataRecord(dtrajs, sources, list(notes), list(warnings))

    @classmethod
    def _of(cls, record: DataRecord) -> "Dataset":
        data = cls.__new__(cls)
        data._record = record
        return data

    @property
    def dtrajs(self) -> list[np.ndarray]:  # type: ignore[override]
        """The state label of each frame, as one array for each trajectory."""
        return self._record.dtrajs

    @property
    def sources(self) -> list[str]:
        """The file of each trajectory, or a name such as "Trajectory 0" for an array.

        Of a run in several files, it is the first.
        """
        return self._record.sources

    @property
    def notes(self) -> list[str]:
        """What was assumed or left out in reading the data."""
        return self._record.notes

    @property
    def warnings(self) -> list[str]:
        """What may make a model of these data wrong. Each was raised as an `InputWarning`."""
        return self._record.warnings

    @property
    def frame_time(self) -> float:
        """The time between the frames of `dtrajs`, so after any stride, in `time_unit`."""
        return self._record.frame_time

    @property
    def time_unit(self) -> str:
        """The unit of the frame time that was given, or else "frames"."""
        return self._record.time_unit

    @property
    def n_frames(self) -> int:
        """The frames of all trajectories."""
        return self._record.n_frames

    @property
    def stationary_distribution(self) -> np.ndarray | None:
        """That of each label, from the biased runs; None if there are none.

        Every function that is given the dataset prescribes it, with its errors. The array and its
        copies carry those errors too, but what `numpy.array` or arithmetic makes of it does not.
        """
        return self._record.stationary_distribution

    @classmethod
    @recorded
    def from_md(
        cls,
        files: Any,
        top: Any = None,
        *,
        features: Any = None,
        angles: str | Sequence[str] | None = None,
        selection: str | None = None,
        other: str | None = None,
        cutoff: float | None = None,
        ligand: str | None = None,
        unbound_distance: float | None = None,
        n_states: int | None = None,
        tica: int | str | None = None,
        tica_lag: int | None = None,
        join: bool = False,
        skip: int = 0,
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
                array of coordinates in nm with the shape (frames, atoms, 3). An inner list holds
                the parts of one run, which are joined. An MDAnalysis universe or atom group gives
                a run for each of its files.
            top: the topology, as a file name, an mdtraj topology or a universe. Files that hold
                their own need none.
            features: what to cluster on: "dihedrals", "distances", "contacts",
                "binary-contacts", "smooth-contacts" or "rmsd". Or a featurizer, such as
                `ContactFeatures`, of which a copy is fitted. Or your own function of an mdtraj
                trajectory, which gets chunks with whole molecules; or a scikit-learn transformer of
                those; or a pipeline that starts with either or with a featurizer, and whose
                unfitted steps are fitted on copies. Those in a list stand side by side.
                A `LigandFeatures` alone does what `ligand` does. By default they are the
                dihedrals, and side-chain torsions and contacts are tried beside them unless
                `angles` is given or `tica` is a number or "none". A system without dihedrals, such
                as one of beads, gets contacts, or else distances.
            angles: the dihedrals, as for `DihedralFeatures`; of a protein by default phi and psi.
            selection: the atoms to use, in mdtraj's selection language; with `ligand`, those of the
                receptor. If no feature is given by name, it is for your own function, which then
                sees only these atoms, numbered from 0.
            other: for contacts, a second group of atoms.
            cutoff: the distance of a contact in nm; by default 0.45, or more for beads.
            ligand: a selection of one ligand, such as "resname BEN". The states are then made from
                its contacts with the receptor (`LigandFeatures`), and the last is the unbound one.
            unbound_distance: the ligand is unbound where none of its heavy atoms is within so many
                nm of the receptor's. By default 1.
            n_states: the number of states. By default it is 100: fewer for under 3,000 frames, and
                more where short runs need a finer barrier.
            tica: the coordinates to cluster on. A number takes so many TICA components, "auto"
                takes slow coordinates as those of `IVACFeatures`, and "none" takes the features as
                they are. By default the data choose between the last two.
            tica_lag: TICA's lag, in frames after the stride. By default it is 10, or a twentieth
                of the first trajectory if that is less.
            join: the files are the parts of one run. Time stamps give their order, and frames that
                a restart repeats are dropped. Where the time starts again, a new run begins, unless
                it does so in every file.
            skip: leave out so many frames at the start of each run, counted before the stride.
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
        time = strided_time(frame_time, stride)
        choice = FeatureOptions(features, angles, selection, other, cutoff)
        if ligand is not None:
            choice = ligand_options(ligand, choice)
        options = ClusteringOptions(n_states, tica, tica_lag, cache, random_state, n_jobs, progress)
        featurizer = choice.featurizer(top, stride, options.leaves_features_open)
        top = featurizer.top
        files, groups = flattened(with_universes_read(files), 3)
        given = md_sources(files, top)
        layout = run_layout(len(given), groups, join, skip, stride)
        data = DataRecord.empty_for(given, time, stride, Recipe("md", bool(join), layout.skip), top)
        if isinstance(featurizer, LigandFeatures):
            return cls._of(read_ligand(data, given, layout, featurizer, unbound_distance, options))
        needs("unbound_distance", unbound_distance, False, option("ligand"))
        return cls._of(read_md(data, given, layout, featurizer, options)[0])

    @classmethod
    @recorded
    def from_features(
        cls,
        files: Any,
        *,
        columns: Any = None,
        periodic: Any = None,
        run_column: int | str | None = None,
        biased: BiasedRuns | None = None,
        md: Any = None,
        top: Any = None,
        n_states: int | None = None,
        tica: int | str | None = None,
        tica_lag: int | None = None,
        join: bool = False,
        skip: int = 0,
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
            files: a file name or an array with a row for each frame, or a list of those. An inner
                list of files, or of two-dimensional arrays, holds the parts of one run.
            columns: the features, as names or as numbers from 1. By default a file or a data
                frame gives all its columns but times, runs and biases, and an array gives all.
            periodic: the columns that are angles; True for all; or a dict with the period of each.
            run_column: the column that tells the runs of a table apart; "none" makes it one run.
            biased: umbrella windows or PLUMED runs with the same features. They are clustered with
                `files` and give the stationary distribution, but none of their transitions count.
                With them, `n_states` is by default 100, and nothing is chosen.
            md: the trajectories that the features came from, one for each run and in their order.
                Each pair must start together, or have times which show that the frame at the start
                was not saved. If one of the two was saved a whole number of times as often, only
                the rows that have a frame are used. Results then have structures, and name the MD
                files and their frames.
            top: the topology of those, as in `from_md`.
            n_states, tica, tica_lag, join, skip, stride: as in `from_md`, with a row for a frame.
            frame_time, cache, random_state, n_jobs, progress: likewise.

        Returns:
            The dataset.

        Example:
            >>> angles = np.random.default_rng(0).uniform(-180, 180, (500, 2))
            >>> data = mr.Dataset.from_features(angles, periodic=True, n_states=5)
            >>> np.unique(data.dtrajs[0]).tolist()
            [0, 1, 2, 3, 4]
        """
        time = strided_time(frame_time, stride)
        files, groups = flattened(files, 2)
        given = feature_sources(files)
        layout = run_layout(len(given), groups, join, skip, stride)
        choice = column_choice(columns, periodic, run_column, 1)
        options = ClusteringOptions(n_states, tica, tica_lag, cache, random_state, n_jobs, progress)
        needs("top", top, md is not None, option("md"))
        needs("md", md, biased is None, "unbiased runs alone")
        frames = None if md is None else GivenMD(md, top)
        more = None if biased is None else BiasedInput.checked(biased, given)
        data = DataRecord.empty_for(
            given, time, stride, Recipe("features", bool(join), layout.skip)
        )
        return cls._of(
            read_features_input(data, given, layout, choice, options, not _guessed, more, frames)
        )

    @classmethod
    @recorded
    def from_states(
        cls,
        files: Any,
        *,
        column: int | str | None = None,
        rows: bool = False,
        run_column: int | str | None = None,
        join: bool = False,
        skip: int = 0,
        stride: int = 1,
        frame_time: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> "Dataset":
        """Take trajectories that are already state labels, with -1 for an unassigned frame.

        Args:
            files: a file name or a list of them; or trajectories, as the estimator takes them. An
                inner list of files, or of NumPy arrays, holds the parts of one run.
            column: the column of the labels in a table, as a name or as a number from 1.
            rows: each row of a file is a trajectory.
            run_column: the column that tells the runs of a table apart; "none" makes it one run.
            join, skip, stride, frame_time, n_jobs, progress: as in `from_md`.

        Returns:
            The dataset.

        Example:
            >>> np.savetxt("labels.txt", [0, 0, 1, 1, 0, 1], "%d")
            >>> mr.Dataset.from_states("labels.txt", stride=2).dtrajs[0].tolist()
            [0, 1, 0]
        """
        record = read_states(
            files,
            column=column,
            rows=rows,
            run_column=run_column,
            join=join,
            skip=skip,
            stride=stride,
            frame_time=frame_time,
            n_jobs=n_jobs,
            progress=progress,
        )
        return cls._of(record)

    @classmethod
    @recorded
    def from_results(
        cls, folder: str | os.PathLike[str], *, frame_time: Any = None, features: Any = None
    ) -> "Dataset":
        """Open the dataset of an earlier study, without reading its input files.

        Args:
            folder: one that `Study.write`, `Dataset.write` or `msm-revfix fit` wrote.
            frame_time: replaces the time between the frames of the original files.
            features: your own function or transformer again, if the states were made with one. A
                folder keeps no code, so it is needed for further runs, for a feature by its name,
                and for a comparison. It is checked on the first frames of the input.

        Returns:
            The dataset. That of an older release cannot be given further runs, and the oldest
            have only their labels, without maps or structures.

        Example:
            >>> path = np.cumsum(np.random.default_rng(0).random(2000) < 0.05) % 2
            >>> written = mr.run_study(path, 1, n_samples=0).write("earlier")
            >>> mr.Dataset.from_results("earlier").n_frames
            2000
        """
        data = open_folder(Path(folder))
        if frame_time is not None:
            data = replace(data, time=strided_time(frame_time, data.stride))
            stamped = data.md and not data.md.ties and data.details.get("spacing")
            doubt = frame_time_doubt(FrameTime.parse(frame_time).picoseconds, stamped)
            if doubt:
                data = replace(data, warnings=[*data.warnings, doubt])
        if features is not None:
            data = with_own_code(data, features)
        raise_warnings(list(map(InputWarning, data.warnings)))
        return cls._of(data)

    @classmethod
    @recorded
    def from_files(cls, files: Any, *, states_from: Any = None, **options: Any) -> "Dataset":
        """Read files of any kind, as the command does.

        They hold features if `md` is given. Otherwise they are MD trajectories if `top` is given,
        and a results folder if they are one folder. They also hold features if `columns`,
        `periodic` or `biased` is given or `features` is "columns", or if the first file's values
        are not whole numbers. Otherwise they hold state labels.

        Args:
            files: a file name or a list of them, with inner lists for runs in parts; or a results
                folder.
            states_from: a dataset or a results folder, whose states these files are to be given,
                as by `assign`. The result holds only their runs, with their maps and structures.
            **options: any keyword of the `from_` method of that kind. With `states_from`, only
                `top`, `md`, `join`, `skip`, `stride`, `frame_time`, `n_jobs` and `progress`.

        Returns:
            The dataset.

        Example:
            >>> np.save("labels.npy", [0, 0, 1, 1, 0])
            >>> mr.Dataset.from_files("labels.npy").sources
            ['labels.npy']
        """
        files, groups = flattened(files, 1)
        files, are_paths = listed_paths(files)
        if not are_paths:
            raise InputError("Give a file name, or a list of at least one.", argument="files")
        runs = files if groups is None else [[files[k] for k in group] for group in groups]
        if states_from is not None:
            keywords = keywords_for_states(options)
            is_folder = not isinstance(states_from, Dataset)
            known = open_folder(Path(states_from)) if is_folder else states_from._record
            return cls._of(read_new_runs(known, runs, **keywords))
        kind, keywords = input_kind(files, options)
        if kind == "results":
            return cls.from_results(files[0], **keywords)
        return getattr(cls, f"from_{kind}")(runs, **keywords)

    def assign(
        self, files: Any, top: Any = None, *, n_jobs: int | None = None, progress: bool = False
    ) -> list[np.ndarray]:
        """Label further runs with these states, by the same features, `skip`, `stride` and `join`.

        Other atoms or columns are refused. If over 0.5% of the frames lie far from every centre,
        an `InputWarning` gives their `share`.

        Args:
            files: what the method that made the dataset takes: files, trajectories or arrays.
            top: for MD files, their topology, if it is not that of the dataset. The atoms that the
                features use must be the same; the solvent may differ.
            n_jobs: joblib workers, each of which reads whole files.
            progress: show progress bars.

        Returns:
            The labels, as one array for each run.

        Example:
            >>> top, new = "examples/data/alanine.pdb", "examples/data/alanine-2.xtc"
            >>> data = mr.Dataset.from_md("examples/data/alanine-1.xtc", top, n_states=9, stride=2)
            >>> [len(labels) for labels in data.assign(new)]
            [1500]
        """
        return read_new_runs(self._record, files, top, n_jobs=n_jobs, progress=progress).dtrajs

    @recorded
    def extend(
        self,
        files: Any,
        top: Any = None,
        *,
        md: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> "Dataset":
        """Add further runs, which are labelled as by `assign`. The states stay as they are.

        Args:
            files, n_jobs, progress: as for `assign`.
            top: for MD files, their topology; it must have as many atoms as that of the dataset.
            md: the trajectories of the new runs, if the dataset is from `from_features` with `md`.

        Returns:
            A new dataset, with the new runs after the old ones. Its maps and the structures at the
            centres of its states are still those of the runs that made the states.

        Example:
            >>> old, new = np.random.default_rng(0).normal(size=(2, 1000, 3))
            >>> mr.Dataset.from_features(old, n_states=5).extend(new).sources
            ['Trajectory 0', 'Trajectory 1']
        """
        new = read_new_runs(self._record, files, top, md=md, n_jobs=n_jobs, progress=progress)
        return self._of(joined(self._record, new))

    @recorded
    def subset(self, indices: Any) -> "Dataset":
        """Choose some of the runs. The states, the notes and the warnings stay those of all.

        The frame that stands for each state is then one of those runs' own.

        Args:
            indices: the number of a run from 0, a list of those, a slice, or a mask.

        Returns:
            A new dataset, with those runs in that order.

        Example:
            >>> mr.Dataset.from_states([[0, 1], [1, 1, 0], [0, 0]]).subset([2, 1]).n_frames
            5
        """
        try:
            chosen = indices if isinstance(indices, slice) else np.ravel(indices)
            kept = np.arange(len(self.dtrajs))[chosen].tolist()
        except (IndexError, TypeError, ValueError):
            kept = []
        if not kept:
            message = (
                f"Choose at least one of the runs 0 to {len(self.dtrajs) - 1}; got {indices!r}."
            )
            raise InputError(message, argument="indices", value=indices)
        return self._of(subset_of(self._record, kept))

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Save the dataset without a study, for `from_results`. Nothing is pickled.

        Args:
            folder: it is made if need be.
            overwrite: replace a dataset there, and any results that were made from it.

        Returns:
            The files that were written.

        Example:
            >>> written = mr.Dataset.from_states([0, 1, 1, 0]).write("labels")
            >>> mr.Dataset.from_results("labels").dtrajs[0].tolist()
            [0, 1, 1, 0]
        """
        with results_draft(Path(folder), overwrite, self._record.inputs) as (draft, written):
            write_dataset(draft / DATASET, self._record, Path(folder))
        return written

    def write_structures(
        self,
        path: str | os.PathLike[str],
        states: Any,
        *,
        solvent: bool = False,
        overwrite: bool = False,
    ) -> list[str]:
        """Write the frame nearest to the centre of each state, as superposed models of a PDB file.

        Args:
            path: it ends in .pdb.
            states: a label, or several.
            solvent: keep solvent and ions. That reads the frames again.
            overwrite: replace a file of that name.

        Returns:
            The file, and an mmCIF file beside it if PDB cannot hold every name and number.

        Example:
            >>> top = "examples/data/alanine.pdb"
            >>> data = mr.Dataset.from_md("examples/data/alanine-1.xtc", top, n_states=20)
            >>> data.write_structures("states.pdb", [3, 17])
            ['states.pdb']
        """
        path = Path(path)
        labels = [whole_number(k, "A state", 0) for k in np.ravel(states).tolist()]
        if path.suffix.lower() != ".pdb":
            raise InputError(f"Give a file name that ends in .pdb; got {path}.", file=str(path))
        models = self._record.central_structures(labels, solvent)
        assert self._record.md is not None
        with TemporaryDirectory() as draft:
            remarks = [f"STATE {label}" for label in labels]
            write_models(
                Path(draft) / path.name, models, remarks, self._record.md.insertion_codes()
            )
            written = sorted(Path(draft).iterdir(), reverse=True)  # The PDB file comes first.
            files = {file.name: file.read_bytes() for file in written}
        for name in files:
            check_file(path.with_name(name), overwrite)
        return write_files(path.parent, files, overwrite, self._record.inputs)

    def to_dict(self) -> dict[str, Any]:
        """What the dataset holds, without the labels themselves.

        Returns:
            Plain values. `has_state_map` says whether frames can be given these states.
        """
        names = "sources n_frames frame_time time_unit stationary_distribution notes warnings"
        clustering = self._record.clustering
        return as_json({name: getattr(self, name) for name in names.split()}) | {
            "lengths": list(map(len, self.dtrajs)),
            "n_states": len(check_dtrajs(self.dtrajs).visited()),
            "has_state_map": bool(clustering and clustering.state_map and self._record.recipe),
        }

    def _table(self) -> Table:
        rows = [
            ("trajectories", len(self.dtrajs)),
            ("frames", f"{self.n_frames:,}"),
            ("states", len(check_dtrajs(self.dtrajs).visited())),
            ("frame time", self._record.time.show(1)),
            ("sources", listed(list(dict.fromkeys(self.sources)), 3)),
        ]
        return Table(("dataset", ""), rows, self.warnings + self.notes)


def open_folder(folder: Path) -> DataRecord:
    """The data set of a results folder, with what each subject has saved in it."""
    return read_folder(folder, {"ligand": LigandStates, "equilibrium": Equilibrium})
