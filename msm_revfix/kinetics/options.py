"""The keywords of `run_study`, checked before any data are read or any model is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import OptionError, option
from msm_revfix.kinetics.bootstrap.resampling import Resampling
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.given_macrostates import MOST_ASKED, GivenMacrostates
from msm_revfix.kinetics.partition import MOST_MACROSTATES, numbered_names
from msm_revfix.kinetics.source_and_target import GivenRegions
from msm_revfix.msm.estimator import settings_from
from msm_revfix.msm.settings import Settings


@dataclass(frozen=True)
class StudyOptions:
    """What a study was asked for. With `auto_lag`, `settings` has lag 1 until one is chosen."""

    settings: Settings
    auto_lag: bool
    n_sets: int | None
    regions: GivenRegions
    temperature: float | None
    concentration: float | None
    frames_per_set: int
    resampling: Resampling
    random_state: Any
    sets: GivenMacrostates | None = None
    experiment: Any = None  # the `ExperimentFit` that the prescribed `pi` is from

    @classmethod
    def check(cls, keywords: dict[str, Any]) -> "StudyOptions":
        """Check all the keywords of `run_study` but the data, the frame time and the workers.

        The concentration must be in mol/L already.
        """
        return _checked(**keywords)

    def require_ligand_or_regions(self, has_ligand: bool) -> None:
        """Refuse a concentration, unless a ligand or a source and a target say what binds."""
        n_regions = len([*self.regions.spans, *self.regions.conditions, *self.regions.unbound])
        if self.concentration is not None and not has_ligand and n_regions < 2:
            raise OptionError(
                f"{option('concentration')} needs data that were read with {option('ligand')}, or "
                f"else the unbound states as {option('source')} and the bound ones as "
                f"{option('target')}.",
                argument="concentration",
                value=self.concentration,
            )

    def require_use_for(self, reading: Mapping[str, Any], has_ligand: bool) -> None:
        """Refuse what cannot work on any dataset that is read with these keywords."""
        self.require_ligand_or_regions(has_ligand)
        # Which features there will be is not known yet, but RMSD makes none.
        conditions = self.regions.conditions if reading.get("features") == "rmsd" else {}
        unbound = [] if has_ligand else self.regions.unbound
        replace(self.regions, conditions=conditions, unbound=unbound).on(_no_features, None)
        if self.sets and reading.get("features") == "rmsd":
            self.sets.on(_no_features)
        if reading.get("n_states") is not None:
            self._require_enough_states(whole_number(reading["n_states"], "n_states"))

    def _require_enough_states(self, n_states: int) -> None:
        asked = option("n_states", n_states)
        needed = {"n_sets": self.n_sets or 0}
        for role, spans in self.regions.spans.items():
            needed[role] = min(0 if span.of_macrostates else span.first + 1 for span in spans)
        for name, least in needed.items():
            if least > n_states:
                message = f"{option(name)} needs more states than {asked} makes."
                raise OptionError(message, argument=name)
        pi = self.settings.pi
        if pi is not None and len(pi) < n_states:
            name = "stationary_distribution_constraint"
            message = f"{option(name)} has {len(pi)} entries, too few for {asked}."
            raise OptionError(message, argument=name)


def _checked(
    lagtime: Any,
    delay: Any,
    n_sets: Any,
    sets: Any,
    source: Any,
    target: Any,
    temperature: Any,
    concentration: Any,
    frames_per_set: Any,
    n_samples: Any,
    method: Any,
    random_state: Any,
    **params: Any,
) -> StudyOptions:
    auto_lag = isinstance(lagtime, str) and lagtime == "auto"
    lag = 1 if auto_lag else whole_number(lagtime, "lagtime", unless="'auto'")
    if n_sets is not None:
        n_sets = whole_number(n_sets, "n_sets", 2)
        if n_sets > MOST_ASKED:
            limit = f"{option('n_sets')} is limited to {MOST_ASKED}."
            raise OptionError(limit, argument="n_sets", value=n_sets)
    given = None if sets is None else GivenMacrostates.parse(sets)
    if given and n_sets is not None:
        raise OptionError("Give either n_sets or sets, not both.", argument="sets", value=sets)
    names = given.names if given else numbered_names(n_sets or MOST_MACROSTATES)
    thermal_energy(temperature, "kJ/mol")  # refuses a bad temperature
    params["delay"] = "auto" if delay is None else delay
    return StudyOptions(
        regions=GivenRegions.parse(source, target, names),
        frames_per_set=whole_number(frames_per_set, "frames_per_set", 0),
        resampling=Resampling.check(n_samples, 0.95, "auto", method, random_state),
        settings=settings_from(lag, params),
        auto_lag=auto_lag,
        n_sets=n_sets,
        sets=given,
        temperature=temperature,
        concentration=concentration,
        random_state=random_state,
    )


def _no_features(name: str) -> Any:
    raise ValueError(f"{option('features', 'rmsd')} makes no features for a condition to name.")
