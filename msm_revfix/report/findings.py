"""All that the report, the folder of results and the printed summary say about one fit."""

import textwrap
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msm_revfix.analysis.binding import BindingKinetics
from msm_revfix.analysis.energies import FreeEnergies
from msm_revfix.analysis.features import TellingFeature, telling_features
from msm_revfix.analysis.ligand import set_contacts
from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.linalg.spectra import timescales
from msm_revfix.msm.chain import Chain
from msm_revfix.presentation.tables import Table, Tabulated
from msm_revfix.trajectories.ligand_states import LigandStates
from msm_revfix.trajectories.streaming import Discretized
from msm_revfix.validation.measurements import Measurements
from msm_revfix.validation.resampling import Estimate

HEADLINES = {
    "pass": "The model passes every check.",
    "caution": "Use this model with care.",
    "fail": "Do not rely on this model yet.",
}
WIDTH = 100  # of printed text
_MOST_PROCESSES = 3


@dataclass(frozen=True)
class Check:
    """One line of a `Verdict`.

    Attributes:
        name: what was checked, such as "Lag" or "Sampling".
        level: "pass", "caution" or "fail".
        text: what was found, and the step that would help.
    """

    name: str
    level: str
    text: str


@dataclass(frozen=True, repr=False)
class Verdict(Tabulated):
    """Whether to believe a model. `verdict["Lag"]` gives the check of that name.

    Attributes:
        checks: every `Check`.
    """

    checks: list[Check]

    @property
    def level(self) -> str:
        """The worst level of any check: "pass", "caution" or "fail"."""
        return max((check.level for check in self.checks), key=list(HEADLINES).index)

    @property
    def headline(self) -> str:
        """That level as a sentence."""
        return HEADLINES[self.level]

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __repr__(self) -> str:
        lines = [wrapped(c.text, f"  {c.level:<8} {c.name:<12}") for c in self.checks]
        return "\n".join([self.headline, *lines])

    def _table(self) -> Table:
        return Table(("check", "level", self.headline), list(map(astuple, self.checks)))


def wrapped(text: str, start: str = "") -> str:
    indents: Any = {"initial_indent": start, "subsequent_indent": " " * len(start)}
    return textwrap.fill(text, WIDTH, break_on_hyphens=False, **indents)


@dataclass(frozen=True)
class Origin:
    """Where the data came from, and how to get the same result again."""

    title: str
    command: str
    options: dict[str, Any]
    warnings: list[str]
    notes: list[str]
    clustered: Discretized | None = None  # None where the files held state labels
    biased: str | None = None  # the runs that gave the stationary distribution


@dataclass(frozen=True)
class Findings:
    measured: Measurements
    energies: FreeEnergies
    origin: Origin
    verdict: Verdict
    chose_weights: bool
    ligand: LigandStates | None = None

    @cached_property
    def contacts(self) -> dict[str, dict[str, float]]:
        """For each set, the residues that a ligand touches there."""
        if self.ligand is None or (sets := self.measured.sets) is None:
            return {}
        return set_contacts(self.chain, sets, self.ligand)

    @property
    def binding(self) -> BindingKinetics | None:
        found = self.measured.binding
        return replace(found.kinetics, contacts=self.contacts) if found else None

    @property
    def paths(self) -> TransitionPaths | None:
        return self.measured.paths

    @cached_property
    def chain(self) -> Chain:
        return Chain.of(self.measured.model)

    @property
    def populations(self) -> np.ndarray:
        """Of the sets: the values, and the two ends of their intervals or NaN."""
        return _with_ends(self.measured.set_populations)

    @property
    def passage_times(self) -> np.ndarray:
        """Between the sets, in the same form as `populations`."""
        return _with_ends(self.measured.passage_times)

    @property
    def set_energies(self) -> np.ndarray:
        sets = self.measured.sets
        return np.empty(0) if sets is None else sets.free_energies * self.energies.kt

    @cached_property
    def processes(self) -> tuple[np.ndarray, np.ndarray]:
        """Timescales and eigenvectors of the processes behind the sets or slower than the lag."""
        values, right = self.chain.slow(_MOST_PROCESSES + 1)
        behind_sets = np.arange(len(values)) < len(self.measured.sets or ())
        slow = np.flatnonzero(values > np.where(behind_sets, 0, np.exp(-1)))
        lag = self.measured.model.lagtime * self.measured.time.value
        return timescales(values[slow[1:]], lag), right[:, slow[1:]]

    @cached_property
    def features(self) -> list[TellingFeature]:
        clustered, sets = self.origin.clustered, self.measured.sets
        if clustered is None or (sample := clustered.sample) is None or sets is None:
            return []
        return telling_features(self.chain, sets, sample)

    def feature_title(self, feature: TellingFeature) -> str:
        """Its name, with the unit where that is known."""
        sample = self.origin.clustered and self.origin.clustered.sample
        unit = "degrees" if feature.is_angle else sample and sample.units.get(feature.name)
        return f"{feature.name} ({unit})" if unit else feature.name

    @property
    def mechanism_notes(self) -> list[str]:
        sets = self.measured.sets
        notes = [*(sets.notes if sets else []), *(self.paths.notes if self.paths else [])]
        return list(dict.fromkeys(notes + self.measured.no_paths))


def _with_ends(estimate: Estimate | None) -> np.ndarray:
    if estimate is None:
        return np.empty((3, 0))
    return np.array([estimate.value, estimate.low, estimate.high])
