"""Several featurizers of MD trajectories side by side."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.streams import is_path
from msm_revfix.md.base import MDTransformer
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog


class JoinedFeatures(MDTransformer):
    """MD trajectories to the columns of several featurizers, from one reading of each file.

    The columns keep their own units. TICA does not depend on those, but k-means alone does.

    Args:
        featurizers: a list, such as `[DihedralFeatures(), ContactFeatures()]`. They are copied, so
            yours stay as they are.
        top: a topology or its file, for all the featurizers. By default the one that they name.
        stride: use every `stride`-th frame, in all the featurizers.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        featurizers_: the fitted copies.
        columns_: the slice of the columns that each of them fills.
        feature_names_: theirs, in order. A name that comes a second time ends in " #2".
        atom_indices_: all the atoms that they use.

    Example:
        >>> parts = [mr.DihedralFeatures("phi"), mr.DistanceFeatures("name O")]
        >>> joined = mr.JoinedFeatures(parts, top="examples/data/alanine.pdb", stride=100)
        >>> features = joined.fit_transform("examples/data/alanine-1.xtc")
        >>> joined.feature_names_
        ['sin phi ALA2', 'cos phi ALA2', 'ACE1 O - ALA2 O']
    """

    def __init__(
        self,
        featurizers: Sequence[MDTransformer],
        *,
        top: Any = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.featurizers = featurizers
        self.top = top
        self.stride = stride
        self.n_jobs = n_jobs

    @property
    def _working_width(self) -> int:
        return sum(part._working_width for part in self.featurizers_)

    @property
    def _needed_atoms(self) -> np.ndarray:
        return np.unique(np.concatenate([part._needed_atoms for part in self.featurizers_]))

    @property
    def _units(self) -> list[str]:
        return [unit for part in self.featurizers_ for unit in part._units]

    @property
    def _periods(self) -> dict[str, tuple[float, float]]:
        return {name: own for part in self.featurizers_ for name, own in part._periods.items()}

    def _check_arguments(self) -> None:
        parts = self.featurizers
        if not isinstance(parts, list | tuple) or not parts:
            raise self._refusal(f"Give a list of one or more featurizers; got {parts!r}.")
        for part in parts:
            if not isinstance(part, MDTransformer) or hasattr(part, "n_states"):
                raise self._refusal(
                    f"Cannot join {part!r}, which makes no features from MD files. Give "
                    "featurizers, such as DihedralFeatures() and ContactFeatures()."
                )
            if part.stride not in (1, self.stride):
                raise self._refusal(
                    f"{type(part).__name__} has a stride of {part.stride!r}, but all featurizers "
                    f"take the same frames. Give {option('stride')} once, for all of them."
                )
            part._check_arguments()

    def _refusal(self, message: str) -> InputError:
        return InputError(message, argument="featurizers", value=self.featurizers)

    def _given_top(self) -> Any:
        if self.top is not None:
            return self.top
        tops = [part._given_top() for part in self.featurizers]
        tops = [top for top in tops if top is not None]
        keys = [os.path.abspath(t) if is_path(t) else getattr(t, "topology", t) for t in tops]
        if any(key != keys[0] for key in keys[1:]):
            raise self._refusal(
                f"The featurizers name different topologies. Give {option('top')} once, for all."
            )
        return tops[0] if tops else None

    def _prepare_features(self, sources: Sequence, run: Callable) -> None:
        parts = [clone(part) for part in self.featurizers]
        for part in parts:
            part.top = self._given_top()
            part.stride = self.stride
            part._share_system(self)
            part._prepare_features(sources, run)
        self._join(parts)

    def _join(self, fitted: list[MDTransformer]) -> None:
        """Put the columns of these fitted featurizers side by side."""
        self.featurizers_ = fitted
        self.columns_ = []
        self.feature_names_ = []
        seen: Counter[str] = Counter()
        for part in fitted:
            self.columns_.append(slice(self._width, self._width + part._width))
            for name in part.feature_names_:
                seen[name] += 1
                self.feature_names_.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
        self.atom_indices_ = np.unique(np.concatenate([p.atom_indices_.ravel() for p in fitted]))

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        return np.hstack([part._features(frames, log) for part in self.featurizers_])
