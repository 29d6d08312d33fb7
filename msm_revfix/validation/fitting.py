"""From the arguments of a validation function to settings and data."""

from typing import Any

from msm_revfix.chains.frames import Frames
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.data import assigned, count_for
from msm_revfix.msm.estimator import RiemannianReversibleMSM
from msm_revfix.msm.settings import Settings


def settings_from(lagtime: Any, params: dict[str, Any]) -> Settings:
    """Checked settings from the estimator's parameters, given as keywords."""
    if "lagtime" in params:
        raise ValueError("lagtime is set by the scan. Leave it out of the estimator's parameters.")
    return Settings.check(RiemannianReversibleMSM(lagtime).set_params(**params).get_params())


def frames_of(dtrajs: Any, settings: Settings) -> Frames:
    return Frames.of(assigned(dtrajs, settings))


def counts_at(dtrajs: Any, settings: Settings) -> Counts:
    return count_for(assigned(dtrajs, settings), settings)
