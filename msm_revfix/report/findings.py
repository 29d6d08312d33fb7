"""All that the report, the folder of results and the printed summary say about one fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.energies import FreeEnergies
from msm_revfix.analysis.features import TellingFeature, telling_features
from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.linalg.spectra import timescales
from msm_revfix.trajectories.streaming import Discretized
from msm_revfix.validation.resampling import Estimate
from msm_revfix.workflow.measurements import Study

_MOST_PROCESSES = 3


@dataclass(frozen=True)
class Origin:
    """Where the data came from, and how to get the same result again."""

    title: str
    command: str
    options: dict[str, Any]
    warnings: list[str]
    notes: list[str]
    clustered: Discretized | None = None  # None where the files held state labels
    is_md: bool = False


@dataclass(frozen=True)
class Findings:
    study: Study
    energies: FreeEnergies
    origin: Origin

    @property
    def paths(self) -> TransitionPaths | None:
        return self.study.paths

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.study.model)

    @property
    def populations(self) -> np.ndarray:
        """Of the sets: the values, and the two ends of their intervals or NaN."""
        return _with_ends(self.study.set_populations)

    @property
    def passage_times(self) -> np.ndarray:
        """Between the sets, in the same form as `populations`."""
        return _with_ends(self.study.passage_times)

    @property
    def set_energies(self) -> np.ndarray:
        sets = self.study.sets
        return np.empty(0) if sets is None else sets.free_energies * self.energies.kt

    @cached_property
    def processes(self) -> tuple[np.ndarray, np.ndarray]:
        """Timescales and eigenvectors of the processes behind the sets or slower than the lag."""
        values, right = self.chain.slow_modes(_MOST_PROCESSES + 1)
        behind_sets = np.arange(len(values)) < len(self.study.sets or ())
        slow = np.flatnonzero(values > np.where(behind_sets, 0, np.exp(-1)))
        lag = self.study.model.lagtime * self.study.time.value
        return timescales(values[slow[1:]], lag), right[:, slow[1:]]

    @cached_property
    def features(self) -> list[TellingFeature]:
        clustered, sets = self.origin.clustered, self.study.sets
        if clustered is None or (sample := clustered.sample) is None or sets is None:
            return []
        return telling_features(self.chain, sets, sample.values, sample.labels, sample.names)

    def feature_title(self, feature: TellingFeature) -> str:
        """Its name, with the unit where that is known."""
        unit = " (degrees)" if feature.is_angle else " (nm)" * self.origin.is_md
        return feature.name + unit

    @property
    def mechanism_notes(self) -> list[str]:
        sets = self.study.sets
        notes = [*(sets.notes if sets else []), *(self.paths.notes if self.paths else [])]
        return list(dict.fromkeys(notes + self.study.no_paths))


def _with_ends(estimate: Estimate | None) -> np.ndarray:
    if estimate is None:
        return np.empty((3, 0))
    return np.array([estimate.value, estimate.low, estimate.high])
