"""The keywords of `run_study`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import OptionError, option
from msm_revfix.kinetics.bootstrap.resampling import Resampling
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.partition import MOST_SETS
from msm_revfix.kinetics.source_and_target import GivenEnds
from msm_revfix.msm.estimator import settings_from
from msm_revfix.msm.settings import Settings

_MOST_ASKED_SETS = 10


@dataclass(frozen=True)
class StudyOptions:
    """With an automatic lag, `settings` has lag 1."""

    settings: Settings
    auto_lag: bool
    n_sets: int | None
    ends: GivenEnds
    temperature: float | None
    concentration: float | None
    frames_per_set: int
    resampling: Resampling
    random_state: Any
    sets: list[Any] | None = None  # the labels of each, if several systems share them
    experiment: Any = None  # the `ExperimentFit` that the prescribed `pi` is from

    @classmethod
    def check(cls, keywords: dict[str, Any]) -> "StudyOptions":
        """From all that `run_study` takes, but for the data, the frame time and the workers.

        The concentration is in mol/L already.
        """
        params = dict(keywords)
        lagtime, delay, n_sets = (params.pop(name) for name in ("lagtime", "delay", "n_sets"))
        auto_lag = isinstance(lagtime, str) and lagtime == "auto"
        lag = 1 if auto_lag else whole_number(lagtime, "lagtime", unless="'auto'")
        delay = "auto" if delay is None else delay
        if n_sets is not None and (n_sets := whole_number(n_sets, "n_sets", 2)) > _MOST_ASKED_SETS:
            limit = f"{option('n_sets')} is limited to {_MOST_ASKED_SETS}."
            raise OptionError(limit, argument="n_sets", value=n_sets)
        thermal_energy(temperature := params.pop("temperature"), "kJ/mol")
        concentration = params.pop("concentration")
        ends = GivenEnds.parse(params.pop("source"), params.pop("target"), n_sets or MOST_SETS)
        n_frames = whole_number(params.pop("frames_per_set"), "frames_per_set", 0)
        n_samples, method, seed = (params.pop(k) for k in ("n_samples", "method", "random_state"))
        errors = Resampling.check(n_samples, 0.95, "auto", method, seed)
        fit = settings_from(lag, params | {"delay": delay})
        return cls(fit, auto_lag, n_sets, ends, temperature, concentration, n_frames, errors, seed)

    def require_ligand_or_ends(self, has_ligand: bool) -> None:
        n_ends = len([*self.ends.spans, *self.ends.conditions, *self.ends.unbound])
        if self.concentration is not None and not has_ligand and n_ends < 2:
            raise OptionError(
                f"{option('concentration')} needs data that were read with {option('ligand')}, or "
                f"else the unbound states as {option('source')} and the bound ones as "
                f"{option('target')}.",
                argument="concentration",
                value=self.concentration,
            )

    def require_use_for(self, reading: Mapping[str, Any], has_ligand: bool) -> None:
        """Refuse what cannot work on any dataset that is read with these keywords."""
        features = reading.get("features")
        self.require_ligand_or_ends(has_ligand)
        # Which features there will be is not known yet, but RMSD makes none.
        conditions = self.ends.conditions if features == "rmsd" else {}
        unbound = [] if has_ligand else self.ends.unbound
        replace(self.ends, conditions=conditions, unbound=unbound).on(_no_features, None)
        if (n_states := reading.get("n_states")) is None:
            return
        pi, n_states = self.settings.pi, whole_number(n_states, "n_states")
        needed = {"n_sets": self.n_sets or 0}
        for role, spans in self.ends.spans.items():
            needed[role] = min(0 if span.of_sets else span.first + 1 for span in spans)
        for name in (name for name, least in needed.items() if least > n_states):
            message = f"{option(name)} needs more states than {option('n_states', n_states)} makes."
            raise OptionError(message, argument=name)
        if pi is not None and len(pi) < n_states:
            name, made = "stationary_distribution_constraint", option("n_states", n_states)
            message = f"{option(name)} has {len(pi)} entries, too few for {made}."
            raise OptionError(message, argument=name)


def _no_features(name: str) -> Any:
    raise ValueError(f"{option('features', 'rmsd')} makes no features for a condition to name.")
