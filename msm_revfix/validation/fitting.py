"""The steps of a fit that the validation functions repeat."""

from dataclasses import replace
from typing import Any

from msm_revfix.chains.dtrajs import Dtrajs
from msm_revfix.msm.counts import Counts, count
from msm_revfix.msm.estimator import RiemannianReversibleMSM
from msm_revfix.msm.settings import Settings


def settings_from(lagtime: Any, params: dict[str, Any]) -> Settings:
    """Checked settings from the estimator's parameters, given as keywords."""
    if "lagtime" in params:
        raise ValueError("lagtime is set by the scan. Leave it out of the estimator's parameters.")
    return Settings.check(RiemannianReversibleMSM(lagtime).set_params(**params).get_params())


def for_spectra(settings: Settings) -> Settings:
    """Settings for a fit of which only a few timescales or propagated vectors are wanted."""
    return replace(settings, check_kinetics=False, sparse=True)


def counts_at(dtrajs: Dtrajs, settings: Settings) -> Counts:
    dtrajs.require_pairs(settings.lagtime)
    return count(dtrajs, settings.lagtime, settings.count_mode)
