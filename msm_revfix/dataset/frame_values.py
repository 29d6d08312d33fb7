"""A value for every frame of a dataset: given, read again as a feature, or computed from atoms."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, InputWarning, option, warn_caller
from msm_revfix.core.parallel import run_tasks
from msm_revfix.core.periodic import PeriodicEncoder
from msm_revfix.dataset.feature_input import periods_by_name, read_tables
from msm_revfix.dataset.input_file import InputFile, reopened
from msm_revfix.dataset.md_features import FeatureOptions, featurizer_from, own_code_in
from msm_revfix.dataset.md_input import column_names, recipe_details, units_of, with_distance
from msm_revfix.dataset.record import DataRecord
from msm_revfix.md.contacts import ContactFeatures
from msm_revfix.md.files import read_chunks
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.functions import N_PROBES, FrameFunction
from msm_revfix.md.log import FileLog
from msm_revfix.md.whole import WholeFrames
from msm_revfix.tables.feature_files import (
    ColumnChoice,
    FeatureTable,
)

# The advice that ends several messages.
_AS_ARRAYS = "Give the values as an array for each run."
# The share of a file's labels that rounding may change when its features are assigned again.
_CHANGED_LABELS = 0.01
# The frames by whose labels a user's code is known again. More would take longer to read.
_COMPARED_FRAMES = 500


@dataclass(frozen=True, eq=False)
class FeatureReader:
    """`runs(numbers)` gives the chunks of features of each of those runs, with the columns `names`.

    Attributes:
        units, periods: as in `FeatureSample`.
        details: those of the recipe by which these features are read.
        groups: the width of each group of features that may be chosen.
        own: the user's code behind the features, fitted.
    """

    names: list[str]
    units: dict[str, str]
    periods: dict[str, tuple[float, float]]
    runs: Callable[[Iterable[int]], Iterator[Iterator[np.ndarray]]]
    details: dict[str, Any]
    groups: dict[str, int] = field(default_factory=dict)
    own: Sequence[Any] = ()

    @classmethod
    def of(cls, data: DataRecord) -> "FeatureReader":
        """The features that the dataset's states were made from."""
        details = _details(data)
        if data.md is not None and not data.md.ties:
            return cls._of_md(
                data, featurizer_from(details["featurizer"], iter(data.md.own)), details
            )
        titles = details["titles"]
        encoder = PeriodicEncoder(np.array(details["periods"]))
        periods = periods_by_name(titles, details["periods"], details["middles"])

        def runs(numbers: Iterable[int]) -> Iterator[Iterator[np.ndarray]]:
            return map(partial(_table_chunks, data, _table_reader(data), encoder), numbers)

        return cls(encoder.names(titles), {}, periods, runs, details)

    @classmethod
    def of_all_tried(cls, data: DataRecord, pairs: Any = None) -> "FeatureReader":
        """All the features that the data chose from, with the contacts of these residue `pairs`."""
        assert data.md is not None
        chosen: Any = featurizer_from(_details(data)["featurizer"], iter(()))
        selection = getattr(chosen, "featurizers", [chosen])[0].selection
        tried: Any = FeatureOptions(selection=selection).featurizer(
            data.md.parsed_topology(), 1, True
        )
        if pairs:
            tried.featurizers[2] = ContactFeatures(pairs=pairs)
        return cls._of_md(data, tried, _details(data) | {"choices": [], "by_names": False})

    @classmethod
    def _of_md(cls, data: DataRecord, featurizer: Any, details: dict[str, Any]) -> "FeatureReader":
        assert data.md is not None
        featurizer.set_params(top=data.md.parsed_topology())._sees_membrane = True
        files = dict.fromkeys(stretch.file for run in data.runs for stretch in run)
        featurizer._prepare_all(list(map(data.md.trajectory, files)), run_tasks, details)
        groups = getattr(featurizer, "groups", {})
        if groups:
            featurizer = featurizer.keep(list(groups))

        def features(frames: Coordinates) -> np.ndarray:
            own = featurizer._features(frames, FileLog())
            return with_distance(featurizer, own) if data.ligand else own

        def runs(numbers: Iterable[int]) -> Iterator[Iterator[np.ndarray]]:
            for chunks in map(_Rereader(data, featurizer.topology_).chunks, numbers):
                yield map(features, featurizer._loaded(chunks))

        names = column_names(featurizer, bool(data.ligand))
        details = details | recipe_details(featurizer)
        return cls(
            names,
            units_of(featurizer, names),
            featurizer._periods,
            runs,
            details,
            groups,
            own_code_in(featurizer),
        )


def with_own_code(data: DataRecord, features: Any) -> DataRecord:
    """A saved data set with the user's code again, if that gives the first frames their labels."""
    own = FeatureOptions(features).own_code
    state_map = data.clustering and data.clustering.state_map
    is_md = data.md is not None and not data.md.ties
    reader = FeatureReader.of(replace(data, md=replace(data.md, own=own))) if is_md else None  # type: ignore[type-var]
    if not (reader and reader.own and state_map and data.md):
        message = "These states were not made with code of your own. Leave out features."
        raise InputError(message, argument="features")
    labels = data.dtrajs[0][:_COMPARED_FRAMES]
    found: list[int] = []
    if len(reader.names) == len(data.details["features"]):
        for chunk in next(reader.runs([0])):
            found += state_map.assign(chunk)[0].tolist()
            if len(found) >= len(labels):
                break
    if not found or np.mean(found[: len(labels)] != labels) > _CHANGED_LABELS:
        raise InputError(
            "These features do not give the saved labels, so they are not those that made the "
            "states. Give the same function, or the transformer as it was fitted.",
            argument="features",
        )
    return replace(data, md=replace(data.md, own=reader.own))


def _details(data: DataRecord) -> dict[str, Any]:
    if data.sample is None or data.recipe is None:
        raise InputError("These states were not made from features that can be read again.")
    return data.details


def _table_reader(data: DataRecord) -> Callable[[str], list[FeatureTable]]:
    """A function from a source's name to its tables, which remembers the last source."""
    assert data.recipe is not None
    stride = 1 if data.recipe.skip or data.is_joined or data.md else data.stride
    choice = ColumnChoice(data.details["columns"], (), data.details["run_column"], stride)

    last: dict[Any, list[FeatureTable]] = {}

    def tables(name: str) -> list[FeatureTable]:
        source = data.tables.get(name)
        key = source if isinstance(source, InputFile) else name  # MD files may share one table.
        if key not in last:
            last.clear()
            found = reopened(source, f"The array for {name}" if data.md else name)
            last[key] = read_tables(found, name, choice)[0]
        return last[key]

    return tables


def _table_chunks(
    data: DataRecord,
    tables: Callable[[str], list[FeatureTable]],
    encoder: PeriodicEncoder,
    number: int,
) -> Iterator[np.ndarray]:
    """The features of the run with this number, read again from its tables."""
    wanted = data.details["titles"]
    row = 0
    for stretch in data.runs[number]:
        own = tables(stretch.file)
        table = own[min(stretch.table, len(own) - 1)]
        is_named = data.details["named"] and set(wanted) == set(table.titles)
        order = list(map(table.titles.index, wanted) if is_named else range(len(wanted)))
        rows = stretch.frames
        if data.md is not None:
            tie = data.md.ties[stretch.file]
            rows = np.asarray(table.runs[tie.run])[tie.rows_of(rows)]
        for chunk in map(encoder.encode, table.chunks(rows, order)):
            if getattr(data.tables[stretch.file], "size", 0) is None:
                _require_labels(data, stretch.file, chunk, data.dtrajs[number][row:][: len(chunk)])
            row += len(chunk)
            yield chunk


def _require_labels(data: DataRecord, name: str, chunk: np.ndarray, labels: np.ndarray) -> None:
    """A file without a fingerprint is known by giving the same labels as before."""
    state_map = data.clustering and data.clustering.state_map
    if (
        state_map
        and not data.equilibrium
        and np.mean(state_map.assign(chunk)[0] != labels) > _CHANGED_LABELS
    ):
        path = reopened(data.tables[name], name)
        raise InputError(
            f"{path} is not the file that the states were made from. Work in the folder of the "
            "first reading, or fit again.",
            file=path,
        )


class _Rereader:
    """Reads runs again from their MD files. It goes on where it can, as one file may hold many."""

    def __init__(self, data: DataRecord, topology: Any) -> None:
        self._data = data
        self._topology = topology
        self._file = ""
        self._n_passed = 0  # the frames of that file that can no longer be had
        self._chunks: Iterator[Coordinates] = iter(())

    def chunks(self, number: int) -> Iterator[Coordinates]:
        """The frames of the run with this number, as `read_chunks` gives them."""
        for stretch in self._data.runs[number]:
            wanted = np.asarray(stretch.frames)
            if len(wanted) and (stretch.file != self._file or wanted[0] < self._n_passed):
                self._open(stretch.file)
            while len(wanted):
                frames = self._current
                own, wanted = np.split(wanted, [wanted.searchsorted(frames.numbers[-1], "right")])
                if len(own):
                    yield frames[np.searchsorted(frames.numbers, own)]
                if len(wanted):
                    self._n_passed = frames.numbers[-1] + 1
                    self._advance()

    def _advance(self) -> None:
        frames = next(self._chunks, None)
        if frames is None:
            message = f"{self._file} has lost frames since it was read. Restore it, or fit again."
            raise InputError(message, file=self._file)
        self._current = frames

    def _open(self, file: str) -> None:
        assert self._data.md is not None
        self._file = file
        self._n_passed = 0
        self._chunks = read_chunks(self._data.md.trajectory(file), self._topology, FileLog(file))
        self._advance()


def frame_values(data: DataRecord, values: Any, may_wrap: bool = False) -> list[np.ndarray]:
    """A user's `values` as an array for each run: a vector, or a column for each observable.

    Unless `may_wrap`, an angle that wraps around gets a warning.
    """
    if isinstance(values, str):
        runs = _by_name(data, values, may_wrap)
    elif callable(values):
        runs = _by_function(data, values)
    else:
        is_one = len(data.dtrajs) == 1 and len(values) != 1
        runs = [values] if is_one else list(values)
    if len(runs) != len(data.dtrajs):
        message = f"The data have {len(data.dtrajs):,} runs, and the values have {len(runs):,}."
        raise InputError(f"{message} {_AS_ARRAYS}", argument="values")
    arrays = [_for_run(data, k, np.asarray(run)) for k, run in enumerate(runs)]
    if len({array.shape[1:] for array in arrays}) > 1:
        raise InputError("The runs' values differ in their number of columns.", argument="values")
    return arrays


def _for_run(data: DataRecord, number: int, array: np.ndarray) -> np.ndarray:
    """The checked values of a run, thinned as its frames were if they are for the whole file."""
    n = len(data.dtrajs[number])
    skip = data.recipe.skip if data.recipe else 0
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        message = f"The values of run {number} must be numbers, with a row for each frame."
        raise InputError(message, argument="values")
    if len(array) == n:
        return array
    thinned = array[skip :: data.stride]
    if len(thinned) == n:
        return thinned
    after = ""
    if len(thinned) != len(array):
        after = f", after {option('skip', skip)} and {option('stride', data.stride)}"
    message = f"Run {number} has {n:,} frames{after}, but its values have {len(array):,} rows."
    raise InputError(message, argument="values")


def derived_values(data: DataRecord, function: Callable) -> list[np.ndarray]:
    """A function of the features that made the states, which are read again for every frame."""
    reader = FeatureReader.of(data)
    columns = reader.details.get("shared_columns", slice(None))
    return [
        np.concatenate([function(chunk[:, columns]) for chunk in chunks])
        for chunks in reader.runs(range(len(data.dtrajs)))
    ]


def _by_name(data: DataRecord, name: str, may_wrap: bool) -> list[np.ndarray]:
    """The feature of this name, read again for every frame."""
    feature = data.feature(name)
    assert data.sample is not None
    runs = derived_values(data, partial(data.sample.decoded, feature.name))
    jumps = ((np.abs(np.diff(run)) > 0.75 * feature.period).any() for run in runs)
    if feature.period and not may_wrap and any(jumps):
        message = (
            f"{feature.name} wraps around in these runs, so its mean and its correlation depend on "
            "where the circle is cut. Give its cosine or its sine as the values."
        )
        warn_caller(InputWarning(message))
    return runs


def _by_function(data: DataRecord, function: Callable) -> list[np.ndarray]:
    """The values of a function of mdtraj trajectories, which gets the frames in chunks."""
    md = data.md
    if md is None:
        message = f"A function of a trajectory needs data from MD files. {_AS_ARRAYS}"
        raise InputError(message, argument="values")
    molecules = md.molecules([md.trajectory(data.sources[0])])
    topology = molecules.topology
    of = FrameFunction(function, WholeFrames(molecules), "values")
    runs = []
    probes: list[tuple[Coordinates, np.ndarray]] = []
    for chunks in map(_Rereader(data, topology).chunks, range(len(data.dtrajs))):
        parts = []
        for frames in (part for chunk in chunks for part in chunk.in_chunks(None)):
            parts.append(np.asarray(of(frames)))
            if len(probes) < N_PROBES:
                probes.append((frames[np.array([-1])], parts[-1][-1:]))
        runs.append(np.concatenate(parts))
    of.require_frame_by_frame(probes, np.concatenate(runs))
    return runs
