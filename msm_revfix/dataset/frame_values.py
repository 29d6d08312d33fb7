"""A value for every frame of a dataset: given, read again as a feature, or computed from atoms."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from msm_revfix.dataset.dataset import Dataset
from msm_revfix.dataset.md_features import FeatureOptions, featurizer_from
from msm_revfix.io.feature_files import (
    ColumnChoice,
    FeatureTable,
    array_features,
    read_feature_tables,
)
from msm_revfix.io.tables import named_array
from msm_revfix.runtime.messages import InputError, InputWarning, option, warn_caller
from msm_revfix.runtime.parallel import run_tasks
from msm_revfix.trajectories.md.contacts import ContactFeatures
from msm_revfix.trajectories.md.files import read_chunks
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.md.topology import load_topology
from msm_revfix.trajectories.states.periodic import PeriodicEncoder

_AS_ARRAYS = "Give the values as an array for each run."


@dataclass(frozen=True, eq=False)
class FeatureReader:
    """`chunks(k)` gives the features of run `k` again, with the columns `names`."""

    names: list[str]
    units: dict[str, str]
    chunks: Callable[[int], Iterator[np.ndarray]]
    groups: dict[str, int] = field(default_factory=dict)  # the width of each that may be chosen

    @classmethod
    def of(cls, data: Dataset, all_tried: bool = False, pairs: Any = None) -> "FeatureReader":
        """The dataset's own features, or all that were tried when those were chosen. The contacts
        among the latter may be given, as `pairs` of residues."""
        found, recipe = data._clustering, data._recipe
        if found is None or found.sample is None or recipe is None:
            raise InputError("These states were not made from features that can be read again.")
        names, units = found.sample.names, found.sample.units
        if recipe.kind == "features":
            return cls(names, units, partial(_table_chunks, data, _table_reader(data)))
        assert data._md is not None
        data._md.require(data._md.sources)
        featurizer: Any = featurizer_from(recipe.details["featurizer"]).set_params(top=data._md.top)
        if all_tried:
            backbone = getattr(featurizer, "featurizers", [featurizer])[0]
            featurizer = FeatureOptions(selection=backbone.selection).featurizer(
                data._md.top, 1, may_try=True
            )
            if pairs:
                featurizer.featurizers[2] = ContactFeatures(pairs=pairs)
        featurizer._sees_membrane = True
        choices = () if all_tried else recipe.details["choices"]
        featurizer._prepare_all(list(data._md.sources.values()), run_tasks, choices)

        def features(frames: Coordinates) -> np.ndarray:
            own = featurizer._features(frames, FileLog())
            return (
                np.c_[own, featurizer.least_distance(own).astype(own.dtype)]
                if data._ligand
                else own
            )

        def chunks(run: int) -> Iterator[np.ndarray]:
            return map(features, _md_chunks(data, run))

        if not all_tried:
            return cls(names, units, chunks)
        names = list(featurizer.feature_names_)
        units = {name: unit for name, unit in zip(names, featurizer._units, strict=True) if unit}
        return cls(names, units, chunks, featurizer.groups)


def _table_reader(data: Dataset) -> Callable[[str], list[FeatureTable]]:
    assert data._recipe is not None
    details = data._recipe.details
    stride = 1 if data._recipe.skip or data._is_joined else data._stride
    choice = ColumnChoice(details["columns"], (), details["run_column"], stride)

    @lru_cache(maxsize=1)
    def tables(name: str) -> list[FeatureTable]:
        if name in data._arrays:
            array, names = named_array(data._arrays[name])
            return [array_features(name, array, choice, names)[0]]
        if not os.path.isfile(name):
            message = f"The features must be read again, and {name} is not there. Restore it"
            raise InputError(f"{message}, or work in the folder of the first reading.", file=name)
        return read_feature_tables(name, choice)[0]

    return tables


def _table_chunks(
    data: Dataset, tables: Callable[[str], list[FeatureTable]], number: int
) -> Iterator[np.ndarray]:
    assert data._recipe is not None
    details, files = data._recipe.details, [run[0].file for run in data._runs]
    encoder, wanted = PeriodicEncoder(np.array(details["periods"])), details["titles"]
    for stretch in data._runs[number]:
        own = tables(stretch.file)
        if len(own) > 1 and Counter(files)[stretch.file] != len(own):
            message = (
                f"The runs of {stretch.file} can be read again only if the data hold all of them."
            )
            raise InputError(message, file=stretch.file)
        table = own[files[:number].count(stretch.file) if len(own) > 1 else 0]
        is_named = details["named"] and set(wanted) == set(table.titles)
        order = list(map(table.titles.index, wanted) if is_named else range(len(wanted)))
        yield from map(encoder.encode, table.chunks(stretch.frames, order))


def _md_chunks(data: Dataset, number: int) -> Iterator[Coordinates]:
    assert data._md is not None
    topology = load_topology(data._md.top)
    for stretch in data._runs[number]:
        wanted = np.asarray(stretch.frames)
        for frames in read_chunks(data._md.sources[stretch.file], topology, FileLog(stretch.file)):
            own = wanted[slice(*np.searchsorted(wanted, frames.numbers[[0, -1]] + [0, 1]))]
            if len(own):
                yield frames[np.searchsorted(frames.numbers, own)]


def frame_values(data: Dataset, values: Any) -> list[np.ndarray]:
    """An array for each run: a vector, or a column for each observable."""
    if isinstance(values, str):
        runs = _by_name(data, values)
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


def _for_run(data: Dataset, number: int, array: np.ndarray) -> np.ndarray:
    n, skip = len(data.dtrajs[number]), data._recipe.skip if data._recipe else 0
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not np.isfinite(array).all():
        message = f"The values of run {number} must be finite numbers, with a row for each frame."
        raise InputError(message, argument="values")
    if len(array) != n and len(thinned := array[skip :: data._stride]) != n:
        before = f", after {option('skip', skip)} and {option('stride', data._stride)}"
        raise InputError(
            f"Run {number} has {n:,} frames{before * (len(thinned) != len(array))}, but its values "
            f"have {len(array):,} rows.",
            argument="values",
        )
    return array if len(array) == n else thinned


def _by_name(data: Dataset, name: str) -> list[np.ndarray]:
    feature, reader = data._feature(name), FeatureReader.of(data)
    assert data._clustering is not None and data._clustering.sample is not None
    decoded = partial(data._clustering.sample.decoded, feature.name)
    runs = [np.concatenate(list(map(decoded, reader.chunks(k)))) for k in range(len(data.dtrajs))]
    if feature.period and any((np.abs(np.diff(run)) > 0.75 * feature.period).any() for run in runs):
        message = (
            f"{feature.name} wraps around in these runs, so its mean and its correlation depend on "
            "where the circle is cut. Give its cosine or its sine as the values."
        )
        warn_caller(InputWarning(message))
    return runs


def _by_function(data: Dataset, function: Callable) -> list[np.ndarray]:
    from mdtraj import Trajectory

    if data._md is None:
        message = f"A function of a trajectory needs data from MD files. {_AS_ARRAYS}"
        raise InputError(message, argument="values")
    data._md.require(data._md.sources)
    topology = load_topology(data._md.top)

    def of(frames: Coordinates) -> np.ndarray:
        trajectory = Trajectory(frames.xyz.copy(), topology, frames.times)
        if frames.boxes is not None and frames.boxes.any():
            trajectory.unitcell_vectors = frames.boxes
        found = function(trajectory)
        found = found[-1] if isinstance(found, tuple) else found  # mdtraj gives the atoms first
        if np.shape(found)[:1] != (len(frames),):
            message = f"The function must return a row for each of the {len(frames)} frames given."
            raise InputError(message, argument="values")
        return found

    return [np.concatenate(list(map(of, _md_chunks(data, k)))) for k in range(len(data.dtrajs))]
