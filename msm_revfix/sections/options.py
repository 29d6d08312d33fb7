"""The keywords of `run_study`, checked."""

from dataclasses import dataclass
from typing import Any

from msm_revfix.analysis.ends import GivenEnds
from msm_revfix.analysis.energies import thermal_energy
from msm_revfix.analysis.partition import MOST_SETS
from msm_revfix.chains.checks import whole_number
from msm_revfix.msm.estimator import settings_from
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.concentrations import molar
from msm_revfix.runtime.messages import OptionError, option
from msm_revfix.validation.resampling import Resampling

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

    @classmethod
    def check(cls, keywords: dict[str, Any]) -> "StudyOptions":
        """From all that `run_study` takes, but for the data, the frame time and the workers."""
        params = dict(keywords)
        lagtime, delay, n_sets = (params.pop(name) for name in ("lagtime", "delay", "n_sets"))
        auto_lag = isinstance(lagtime, str) and lagtime == "auto"
        lag = 1 if auto_lag else whole_number(lagtime, "lagtime", unless="'auto'")
        delay = ("auto" if auto_lag else 0) if delay is None else delay
        if n_sets is not None and (n_sets := whole_number(n_sets, "n_sets", 2)) > _MOST_ASKED_SETS:
            limit = f"{option('n_sets')} is limited to {_MOST_ASKED_SETS}."
            raise OptionError(limit, argument="n_sets", value=n_sets)
        thermal_energy(temperature := params.pop("temperature"), "kJ/mol")
        if (concentration := params.pop("concentration")) is not None:
            concentration = molar(concentration)
        ends = GivenEnds.parse(params.pop("source"), params.pop("target"), n_sets or MOST_SETS)
        n_frames = whole_number(params.pop("frames_per_set"), "frames_per_set", 0)
        n_samples, method, seed = (params.pop(k) for k in ("n_samples", "method", "random_state"))
        errors = Resampling.check(n_samples, 0.95, "auto", method, seed)
        fit = settings_from(lag, params | {"delay": delay})
        return cls(fit, auto_lag, n_sets, ends, temperature, concentration, n_frames, errors, seed)
