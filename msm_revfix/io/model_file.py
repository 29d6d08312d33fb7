"""The model file: a versioned archive of plain arrays. `docs/formats.md` describes it."""

import json
import os
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array

from msm_revfix import __version__
from msm_revfix.chains.checks import stochastic_matrix
from msm_revfix.chains.matrices import as_csr, block_bounds, block_diagonal
from msm_revfix.io.atomic import atomic_file
from msm_revfix.io.streams import MAX_BYTES, open_input, read_npz
from msm_revfix.msm.assembly import DIAGNOSTICS, Sets, assemble
from msm_revfix.msm.fit_warnings import CATEGORIES
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings

FORMAT = "msm-revfix-model"
VERSION = 1
_CSR = ("data", "indices", "indptr")
_CONSTRAINT = "stationary_distribution_constraint"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, or a fitted estimator's, to exactly `path`. An existing file is replaced."""
    arrays = model_arrays(model.fetch_model() if hasattr(model, "fetch_model") else model)
    with atomic_file(path) as file:
        np.savez_compressed(file, **arrays)


def model_arrays(model: Any) -> dict[str, Any]:
    if not isinstance(model, ReversibleMSM):
        raise ValueError("save takes a fitted RiemannianReversibleMSM, or the model of one.")
    results, counts = model.solver_results, model.count_models[0]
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
        "warnings": [[type(warning).__name__, str(warning)] for warning in model.fit_warnings],
        "metadata": model.metadata,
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
        "histogram": counts.state_histogram_full,
        "constraint": np.empty(0) if constraint is None else constraint,
    }
    nearest = block_diag([as_csr(result.transition_matrix) for result in results], format="csr")
    for name, matrix in (("transitions", nearest), ("counts", as_csr(counts.count_matrix_full))):
        arrays |= {f"{name}_{part}": getattr(matrix, part) for part in _CSR}
    arrays |= {name: np.array([getattr(r, name) for r in results]) for name in DIAGNOSTICS}
    if sum(np.asarray(array).nbytes + 1024 for array in arrays.values()) > MAX_BYTES:
        raise ValueError(f"The model is past the file's limit of {MAX_BYTES // 10**9} GB.")
    return arrays


def load(path: str | os.PathLike[str]) -> ReversibleMSM:
    """Open a file written by `save` or by the command, in this or any earlier release."""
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
            return _version_1(arrays)
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            raise EOFError(f"{type(error).__name__}: {error}") from None


def _version_1(arrays: dict[str, np.ndarray]) -> ReversibleMSM:
    about, constraint = json.loads(str(arrays["about"])), arrays["constraint"]
    settings = Settings.check(
        about["settings"] | {_CONSTRAINT: constraint if len(constraint) else None}
    )
    labels, bounds, histogram = arrays["labels"], arrays["set_bounds"], arrays["histogram"]
    pi, diagnostics = arrays["stationary_distribution"], {k: arrays[k] for k in DIAGNOSTICS}
    sound = (
        bounds[0] == 0
        and np.all(np.diff(bounds) > 0)
        and bounds[-1] == len(labels) == len(pi) == len(np.unique(labels))
        and labels.min() >= 0
        and pi.min() > 0
        and np.allclose(np.add.reduceat(pi, bounds[:-1]), 1)
        and all(values.shape == (len(bounds) - 1,) for values in diagnostics.values())
    )
    if not sound:
        raise ValueError("its sets, labels and populations do not fit together")
    members, by_label = np.split(labels, bounds[1:-1]), _matrix(arrays, "counts", len(histogram))
    nearest = stochastic_matrix(_matrix(arrays, "transitions", len(labels)), "the matrix")
    if block_diagonal(nearest, np.split(np.arange(len(pi)), bounds[1:-1])).nnz != nearest.nnz:
        raise ValueError("a transition leaves its set")
    sets = Sets(members, block_diagonal(by_label, members), nearest, pi, diagnostics)
    trouble = [CATEGORIES[name](text) for name, text in about["warnings"]]
    model = assemble(sets, by_label, histogram, about["counting_mode"], settings, trouble)
    model.metadata = about["metadata"]
    model.select(about["selected"])
    return model


def _matrix(arrays: dict[str, np.ndarray], name: str, size: int) -> csr_array:
    matrix = csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR), shape=(size, size))
    matrix.check_format(full_check=True)
    return matrix
