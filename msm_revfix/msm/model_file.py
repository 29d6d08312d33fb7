"""The model file: a versioned archive of plain arrays. See `docs/reference/model-file.md`."""

import json
import os
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array

from msm_revfix import __version__
from msm_revfix.core.atomic import atomic_file
from msm_revfix.core.chains.checks import MAX_LABEL, stochastic_matrix, whole_number
from msm_revfix.core.chains.counting import SparseCounts
from msm_revfix.core.linalg.matrices import as_csr, block_bounds, block_diagonal
from msm_revfix.core.messages import FactWarning
from msm_revfix.core.streams import MAX_BYTES, open_input, read_npz
from msm_revfix.msm.delay.record import DelayCorrection
from msm_revfix.msm.estimation import assemble
from msm_revfix.msm.fit import ConnectedSets, Fit
from msm_revfix.msm.fit_warnings import CATEGORIES
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.nearest.result import DIAGNOSTICS

# The file's first two keys say what it is. `load` reads every version up to this one.
FORMAT = "msm-revfix-model"
VERSION = 4
# A sparse matrix is stored as these three arrays.
_CSR = ("data", "indices", "indptr")
# This one setting is an array, so it is stored beside the JSON that holds the others.
_CONSTRAINT = "stationary_distribution_constraint"
# The settings that version 1 lacked, with the values that give its behaviour.
_SINCE_VERSION_2 = {
    "delay": 0,
    "n_slow": "auto",
    "objective": "frobenius",
    "unassigned": "skip",
    "reversible": True,
}

Arrays = dict[str, np.ndarray]


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model to a file of plain arrays, which `load` reads in this and later releases.

    Args:
        model: a `ReversibleMSM`, or a fitted estimator.
        path: the file, to which no ending is added. An existing file is replaced.

    Example:
        >>> mr.save(mr.RiemannianReversibleMSM(1).fit([0, 0, 1, 1, 0]), "model.npz")
        >>> mr.load("model.npz").n_states
        2
    """
    arrays = model_arrays(model.fetch_model() if hasattr(model, "fetch_model") else model)
    with atomic_file(path) as file:
        np.savez_compressed(file, **arrays)


def model_arrays(model: Any) -> dict[str, Any]:
    """The contents of a model's file, by key."""
    if not isinstance(model, ReversibleMSM):
        raise ValueError("save takes a fitted RiemannianReversibleMSM, or the model of one.")
    results = model.solver_results
    counts = model.count_models[0]
    tally = counts.full.tally
    if model.transition_matrix is not results[model.current_model].transition_matrix:
        raise ValueError("The model's matrix was replaced after the fit. Save that with NumPy.")
    sets = [count_model.state_symbols for count_model in model.count_models]
    settings = dict(model.settings)
    constraint = settings.pop(_CONSTRAINT)
    about = {
        "written_by": __version__,
        "settings": settings,
        "counting_mode": counts.counting_mode,
        "selected": int(model.current_model),
        "warnings": list(map(_warning_record, model.fit_warnings)),
        "metadata": model.metadata,
        "n_labels": int(tally.n_labels),
        "delay_corrections": [
            {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(record).items()}
            for record in model.delay_corrections
        ],
    }
    try:
        text = json.dumps(about)
    except TypeError as error:
        raise ValueError(f"model.metadata must hold only what JSON can: {error}.") from None
    arrays = {
        "format": FORMAT,
        "version": VERSION,
        "about": text,
        "labels": np.concatenate(sets),
        "set_bounds": block_bounds(sets),
        "stationary_distribution": np.concatenate([r.stationary_distribution for r in results]),
        "visited": tally.labels,
        "histogram": tally.visits,
        "constraint": np.empty(0) if constraint is None else constraint,
    }
    nearest = block_diag([as_csr(result.transition_matrix) for result in results], format="csr")
    for name, matrix in (("transitions", nearest), ("counts", tally.pairs)):
        arrays |= {f"{name}_{part}": getattr(matrix, part) for part in _CSR}
    arrays |= {name: np.array([getattr(r, name) for r in results]) for name in DIAGNOSTICS}
    if sum(np.asarray(array).nbytes + 1024 for array in arrays.values()) > MAX_BYTES:
        raise ValueError(f"The model is past the file's limit of {MAX_BYTES // 10**9} GB.")
    return arrays


def _warning_record(warning: Warning) -> list[Any]:
    """A warning as plain values: the name of its class, its text, and its facts if it has any."""
    if isinstance(warning, FactWarning) and warning.facts:
        return [type(warning).__name__, warning.template, warning.facts]
    return [type(warning).__name__, str(warning)]


def load(path: str | os.PathLike[str]) -> ReversibleMSM:
    """Read a model that `save` or the command wrote, in this or any earlier release.

    Args:
        path: the model file. Nothing in it is unpickled or run.

    Returns:
        The model, with its counts, settings and warnings.

    Example:
        >>> mr.save(mr.RiemannianReversibleMSM(1).fit([0, 0, 1, 1, 0]), "model.npz")
        >>> mr.load("model.npz").stationary_distribution.round(2).tolist()
        [0.5, 0.5]
    """
    with open_input(path) as (stream, kind):
        arrays = read_npz(stream) if kind == "npz" else {}
        if str(arrays.get("format")) != FORMAT:
            raise ValueError("this is not a model file of msm_revfix, or its start is damaged.")
        version = arrays.get("version", np.empty(0))
        if version.shape or version.dtype.kind not in "iu" or version < 1:
            raise EOFError("it has no version")
        if version > VERSION:
            raise ValueError(
                f"it has format version {version}, and this release reads up to {VERSION}. "
                "Upgrade msm_revfix to a newer release."
            )
        try:
            about = json.loads(str(arrays["about"]))
            if version == 1:
                arrays, about = _from_version_1(arrays, about)
            if version <= 2:  # its delay left the populations alone
                about["settings"]["correct_populations"] = False
            return _model(arrays, about)
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            raise EOFError(f"{type(error).__name__}: {error}") from None


def _from_version_1(arrays: Arrays, about: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Version 1 held the counts of every label up to the largest, and knew no delay."""
    histogram = arrays["histogram"]
    tally = SparseCounts.compact(_matrix(arrays, "counts", len(histogram)), histogram)
    arrays = arrays | {"visited": tally.labels, "histogram": tally.visits}
    arrays |= {f"counts_{part}": getattr(tally.pairs, part) for part in _CSR}
    added = {"settings": _SINCE_VERSION_2 | about["settings"], "delay_corrections": []}
    return arrays, about | added | {"n_labels": tally.n_labels}


def _model(arrays: Arrays, about: dict[str, Any]) -> ReversibleMSM:
    """Check the contents of a file of the present version, and make their model."""
    constraint = arrays["constraint"] if len(arrays["constraint"]) else None
    settings = Settings.check(about["settings"] | {_CONSTRAINT: constraint})
    sets = _sets(arrays, whole_number(about["n_labels"], "n_labels"), settings)
    pi = arrays["stationary_distribution"]
    diagnostics = {name: arrays[name] for name in DIAGNOSTICS}
    corrections = [_correction(record) for record in about["delay_corrections"]]
    consistent = (
        pi.shape == sets.states.shape
        and pi.min() > 0
        and np.allclose(np.add.reduceat(pi, sets.bounds[:-1]), 1)
        and all(values.shape == (len(sets),) for values in diagnostics.values())
        and len(corrections) == (len(sets) if settings.delay else 0)
    )
    if not consistent:
        raise ValueError("its sets, populations and diagnostics do not fit together")
    matrix = stochastic_matrix(_matrix(arrays, "transitions", len(pi)), "the matrix")
    if block_diagonal(matrix, np.split(np.arange(len(pi)), sets.bounds[1:-1])).nnz != matrix.nnz:
        raise ValueError("a transition leaves its set")
    warnings = [CATEGORIES[name](text, **dict(*facts)) for name, text, *facts in about["warnings"]]
    fit = Fit(sets, settings, matrix, pi, diagnostics, warnings, corrections)
    model = assemble(fit, sets.tally, about["counting_mode"])
    model.metadata = about["metadata"]
    model.select(about["selected"])
    return model


def _correction(record: dict[str, Any]) -> DelayCorrection:
    for key in ("before", "after", "amplitudes"):
        if record.get(key) is not None:
            record[key] = np.array(record[key], float)
    return DelayCorrection(**record)


def _sets(arrays: Arrays, n_labels: int, settings: Settings) -> ConnectedSets:
    visited = arrays["visited"]
    labels = arrays["labels"]
    bounds = arrays["set_bounds"]
    states = np.searchsorted(visited, labels)
    consistent = (
        np.all(np.diff(np.r_[-1, visited, n_labels]) > 0)
        and n_labels <= MAX_LABEL + 1
        and visited.shape == arrays["histogram"].shape
        and np.array_equal(visited[states], labels)
        and bounds[0] == 0
        and np.all(np.diff(bounds) > 0)
        and bounds[-1] == len(labels) == len(np.unique(labels))
    )
    if not consistent:
        raise ValueError("its sets and labels do not fit together")
    tally = SparseCounts(
        visited, n_labels, _matrix(arrays, "counts", len(visited)), arrays["histogram"]
    )
    counts = block_diagonal(tally.pairs, np.split(states, bounds[1:-1]))
    return ConnectedSets(tally, states, bounds, counts, settings.support, None)


def _matrix(arrays: Arrays, name: str, size: int) -> csr_array:
    matrix = csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR), shape=(size, size))
    matrix.check_format(full_check=True)
    return matrix
