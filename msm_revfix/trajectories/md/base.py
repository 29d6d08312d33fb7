"""What the transformers of MD trajectories share: topology, atom selection and chunked reading."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from msm_revfix.trajectories.md.files import (
    is_path,
    load_topology,
    read_chunks,
    source_list,
    source_name,
)
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.ragged import at_least, require_finite

_CHUNK_VALUES = 2_000_000
_HEAVY_ATOMS = "not water and mass > 4.1"


class MDTransformer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Takes mdtraj trajectories or file names. A list gives a list, and one gives one array."""

    top: Any
    selection: str | None
    stride: int
    n_jobs: int | None
    atom_indices_: np.ndarray
    feature_names_: list[str]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the atoms from the topology."""
        return self._prepare(source_list(X)[0][0])

    def transform(self, X: Any) -> Any:
        """One row for every `stride`-th frame."""
        check_is_fitted(self)
        sources, single = source_list(X)
        tasks = (delayed(self._transform_one)(source, k) for k, source in enumerate(sources))
        results = Parallel(self.n_jobs)(tasks)
        return results[0] if single else results

    def _transform_one(self, source: Any, number: int) -> np.ndarray:
        parts = [self._output(chunk) for chunk in self._feature_chunks(source, number)]
        return np.concatenate(parts or [self._output(np.empty((0, self._width), np.float32))])

    def _prepare_all(self, sources: Sequence, run: Callable) -> Self:
        """Choose the features. `run(function, items, description)` runs one task a file."""
        return self._prepare(sources[0])

    def _prepare(self, first_source: Any) -> Self:
        at_least(self.stride, "stride")
        self.topology_ = load_topology(self.top, first_source)
        origin = source_name(first_source, 0) if self.top is None else self.top
        self._origin = str(origin) if is_path(origin) else "the topology"
        self.atom_indices_ = self._choose(self._selected_atoms())
        return self

    def _default_atoms(self) -> np.ndarray:
        """The alpha carbons of a protein, or the heavy atoms of a small molecule, not solvent."""
        topology = self.topology_
        alpha = topology.select("protein and name CA")
        if len(alpha) >= 5:
            return alpha
        heavy = topology.select(_HEAVY_ATOMS)
        bonded = [k for k in heavy if topology.atom(k).residue.n_atoms > 1]  # not ions
        return np.array(bonded) if bonded else np.arange(topology.n_atoms)

    def _selected_atoms(self) -> np.ndarray:
        if (text := self.selection) is None:
            return self._default_atoms()
        try:
            atoms = self.topology_.select(text)
        except Exception:  # the selection is parsed and then run, and either step can fail
            raise ValueError(
                f"Cannot understand the selection {text!r}. Use mdtraj's language, such as "
                "'protein and name CA'."
            ) from None
        if len(atoms) == 0:
            raise ValueError(
                f"The selection {text!r} matches no atom of {self._origin}. Check its atom and "
                "residue names."
            )
        return atoms

    def _feature_chunks(
        self, source: Any, number: int, log: FileLog | None = None
    ) -> Iterator[np.ndarray]:
        name, offset = source_name(source, number), 0
        if log is not None:
            log.name, log.stride = log.name or name, int(self.stride)
        size = max(_CHUNK_VALUES // self._width, 1)
        for chunk in read_chunks(source, name, self.topology_, int(self.stride)):
            for start in range(0, len(chunk), size):
                part = chunk if len(chunk) <= size else chunk[start : start + size]
                features = self._features(part)
                require_finite(features, name, offset, int(self.stride))
                offset += len(features)
                yield features

    @property
    def _width(self) -> int:
        """The number of features."""
        raise NotImplementedError

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        """`atom_indices_`, from the selected atoms."""
        raise NotImplementedError

    def _features(self, chunk: Any) -> np.ndarray:
        raise NotImplementedError

    def _output(self, features: np.ndarray) -> np.ndarray:
        return features
