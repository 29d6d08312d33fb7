"""Features from a user's own function, or from a scikit-learn transformer or pipeline."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from deeptime.base import Estimator
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

from msm_revfix.core.chains.checks import require_finite
from msm_revfix.core.messages import InputError, option
from msm_revfix.md.base import MDTransformer, jobs
from msm_revfix.md.files import first_frames, sampled_frames, source_name
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.functions import N_PROBES, FrameFunction
from msm_revfix.md.log import FileLog
from msm_revfix.md.whole import WholeFrames
from msm_revfix.states.ragged import RaggedTransformer

# The frames on which a function is tried first, to find its columns and to check it.
_TRIED_FRAMES = 32
# A transformer of trajectories is fitted on at most so many atoms times frames, which is 240 MB.
_FITTED_ATOMS = 20_000_000


@dataclass(frozen=True, eq=False)
class OwnCode:
    """What the user gave. It lives only in memory, and a folder keeps just its names.

    Attributes:
        first: takes trajectories. It is a function, a transformer, or a featurizer of ours.
        steps: transformers that then take arrays, in turn.
        is_fitted: whether all of them have been fitted here, and must stay as they are.
    """

    first: Any
    steps: Sequence[Any] = ()
    is_fitted: bool = False

    @classmethod
    def of(cls, given: Any) -> "OwnCode":
        steps = [step for _, step in given.steps] if isinstance(given, Pipeline) else [given]
        first, *steps = (step for step in steps if step not in (None, "passthrough"))
        if any(hasattr(step, "n_states") for step in (first, *steps)):
            message = "This pipeline makes states, and not features. Leave out that step."
            raise InputError(message, argument="features")
        is_for_arrays = type(first).__module__.startswith(("sklearn.", "deeptime."))
        if is_for_arrays and not isinstance(first, FunctionTransformer | FeatureUnion | Pipeline):
            raise InputError(
                f"{_name_of(first)} takes arrays, and not trajectories. Put a featurizer first, "
                "as in make_pipeline(DihedralFeatures(), PCA(2)).",
                argument="features",
            )
        return cls(first, steps)

    @property
    def name(self) -> str:
        return _name_of([self.first, *self.steps][-1])

    def __sklearn_clone__(self) -> "OwnCode":
        """A clone would forget what the user's transformers have learnt."""
        return self

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "steps": list(map(_name_of, (self.first, *self.steps)))}


def _name_of(step: Any) -> str:
    name = getattr(step, "__name__", type(step).__name__)
    return name if name.isidentifier() else "feature"


def is_own_code(given: Any) -> bool:
    """Whether this is a function or a transformer, but none of our own estimators."""
    is_code = callable(given) or hasattr(given, "transform") or isinstance(given, Pipeline)
    return is_code and not isinstance(given, MDTransformer | RaggedTransformer | type)


class OwnFeatures(MDTransformer):
    """The featurizer that runs `code`. A function sees the atoms of `selection`, or else all."""

    def __init__(
        self, code: OwnCode, selection: str | None = None, *, top: Any = None, stride: int = 1
    ) -> None:
        self.code = code
        self.selection = selection
        self.top = top
        self.stride = stride

    @property
    def _needed_atoms(self) -> np.ndarray:
        return self._first._needed_atoms if self._first else self._whole.needed

    @property
    def _working_width(self) -> int:
        return self._first._working_width if self._first else 3 * len(self._whole.atoms)

    def _given_top(self) -> Any:
        first = self.code.first
        is_ours = isinstance(first, MDTransformer)
        return first._given_top() if is_ours and self.top is None else self.top

    def _prepare_features(self, sources: Sequence, run: Callable) -> None:
        code = self.code
        self._first: MDTransformer | None = None
        frames = first_frames(sources, self.topology_, _TRIED_FRAMES)
        if isinstance(code.first, MDTransformer):
            first = self._first = self._prepared(code.first, sources, run)
            self.atom_indices_ = first.atom_indices_
        else:
            first = self._prepare_function(sources, frames)
        self.code = replace(code, first=first, steps=(), is_fitted=True)
        if code.is_fitted or not any(map(_needs_fit, code.steps)):
            steps = code.steps
        else:
            read = run(self._whole_run, jobs(sources), "Fitting the pipeline")
            steps = _fitted_steps(code.steps, [own for own in read if own is not None])
        self.code = replace(self.code, steps=steps)
        self.feature_names_ = self._names(self._values(frames, FileLog()))

    def _prepared(self, given: MDTransformer, sources: Sequence, run: Callable) -> MDTransformer:
        """A copy of our featurizer for this system. If it was fitted, its choices are kept."""
        if given.stride not in (1, self.stride):
            message = f"Give the {option('stride')} to from_md, and not to the pipeline."
            raise InputError(message, argument="features")
        own = clone(given).set_params(top=self.top, stride=self.stride)
        own._share_system(self)
        own._earlier_choices = list(getattr(given, "_choices", ()))
        own._choices = []
        own._check_arguments()
        own._prepare_features(sources, run)
        return own

    def _prepare_function(self, sources: Sequence, frames: Coordinates) -> Any:
        """Set up and check the function of trajectories. Returns it, fitted if it had to be."""
        molecules = self._molecules
        everything = np.arange(self.topology_.n_atoms)
        atoms = everything if self.selection is None else self._select(self.selection)
        self._whole = WholeFrames(molecules, atoms)
        solute = atoms[~molecules.solvent[atoms]]
        self.atom_indices_ = solute if len(solute) else atoms
        first = self.code.first
        if not self.code.is_fitted and _needs_fit(first):
            first = clone(first).fit(self._sample(sources))
        self._function = FrameFunction(_function_of(first), self._whole, "features")
        values = np.asarray(self._function(frames))
        probes = [(frames[[k]], values[[k]]) for k in range(len(frames))[-N_PROBES:]]
        self._function.require_frame_by_frame(probes, values)
        return first

    def _sample(self, sources: Sequence) -> Any:
        """An mdtraj trajectory of evenly spaced frames from all the sources."""
        atoms = self._whole.needed
        most = max(_FITTED_ATOMS // len(atoms) // len(sources), 1)
        parts = []
        for number, source in enumerate(sources):
            log = FileLog(source_name(source, number), self.stride)
            parts += sampled_frames(source, self.topology_, log, atoms, most)[0]
        return self._whole.trajectory(Coordinates.joined(parts), "A frame")

    def _whole_run(self, job: Any) -> np.ndarray | None:
        source, number, name = job
        chunks = list(self._feature_chunks(source, number, FileLog(name)))
        return np.concatenate(chunks) if chunks else None

    def _values(self, frames: Coordinates, log: FileLog) -> Any:
        """What the last step returns."""
        values = self._first._features(frames, log) if self._first else self._function(frames)
        if self.code.steps:
            values = _as_columns(values)
        return reduce(lambda x, step: _function_of(step)(x), self.code.steps, values)

    def _names(self, values: Any) -> list[str]:
        """The columns of a data frame, or else numbers after the name of the code."""
        if self._first and not self.code.steps:
            return self._first.feature_names_
        width = _as_columns(values).shape[1]
        names = list(map(str, getattr(values, "columns", ())))
        if len(set(names)) == width and not all(name.isdecimal() for name in names):
            return names
        name = self.code.name
        return [name] if width == 1 else [f"{name} {k + 1}" for k in range(width)]

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        values = _as_columns(self._values(frames, log))
        for k in np.flatnonzero(~np.isfinite(values).all(axis=1)):
            require_finite(values[[k]], f"{self.code.name} of {log.name}", int(frames.numbers[k]))
        return values


def _as_columns(values: Any) -> np.ndarray:
    """A new array of floats, with a row for each frame and at least one column."""
    array = np.array(values)
    if array.dtype.kind not in "biuf" or not array.size:
        message = f"The features must be numbers; got {array.dtype} of shape {array.shape}."
        raise InputError(message, argument="features")
    kind = np.float32 if array.dtype == np.float32 else np.float64
    return array.reshape(len(array), -1).astype(kind, copy=False)


def _function_of(step: Any) -> Callable:
    return getattr(step, "transform", step)


def _needs_fit(step: Any) -> bool:
    if isinstance(step, Estimator):
        return not step.has_model
    if not isinstance(step, BaseEstimator):
        return False
    with suppress(NotFittedError):
        check_is_fitted(step)
        return False
    return True


def _fitted_steps(steps: Sequence[Any], runs: list[np.ndarray]) -> list[Any]:
    """Fit copies of those that need it. Ours and deeptime's get the runs apart, for their lags."""
    fitted = []
    for step in steps:
        if _needs_fit(step):
            knows_runs = isinstance(step, RaggedTransformer | Estimator)
            step = clone(step).fit(runs if knows_runs else np.concatenate(runs))
        fitted.append(step)
        runs = list(map(partial(_applied, step), runs))
    return fitted


def _applied(step: Any, run: np.ndarray) -> np.ndarray:
    return _as_columns(_function_of(step)(run))
