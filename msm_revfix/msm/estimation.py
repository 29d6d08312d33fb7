"""From counts to a model. Trouble is recorded on the model; raising it is the caller's choice."""

from dataclasses import replace

from msm_revfix.chains.spectra import MAX_DENSE
from msm_revfix.msm.assembly import assemble
from msm_revfix.msm.connected import ConnectedSets, connect
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.delay.correction import correct, with_chosen_delay
from msm_revfix.msm.fit import Fit, Guess
from msm_revfix.msm.kinetics import KineticsCheck
from msm_revfix.msm.losses import dropped_states, dropped_traffic
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.msm.solving import solve


def estimate(counts: Counts, settings: Settings) -> ReversibleMSM:
    return assemble(fit_counts(counts, settings), counts.full, counts.mode)


def fit_counts(counts: Counts, settings: Settings, guess: Guess | None = None) -> Fit:
    """All of a fit but the deeptime model, which validation has no use for."""
    settings = _for_counts(settings, counts)
    sets = connect(counts, settings)
    _check_size(sets, settings)
    fit = solve(sets, settings)
    if settings.check_kinetics and settings.objective == "frobenius":
        fit = _check(fit, settings, guess)
    if guess:
        fit = replace(fit, precedents=guess.precedents)
        fit.chain(start=guess.on(fit.labels))
    fit = _note_losses(fit, counts)
    if settings.auto_delay:
        fit = with_chosen_delay(fit)
    return correct(fit) if fit.settings.delay else fit


def _for_counts(settings: Settings, counts: Counts) -> Settings:
    if settings.wants_delay and counts.frames is None:
        raise ValueError(
            "A delay needs the trajectories, as it compares two lags, and counts hold only one. "
            "Fit to the trajectories, or set delay=0."
        )
    return replace(settings, lagtime=counts.lagtime, count_mode=counts.mode or settings.count_mode)


def _check_size(sets: ConnectedSets, settings: Settings) -> None:
    if settings.is_dense(size := sets.bounds[1]) and size > MAX_DENSE:
        raise ValueError(
            f"sparse=False is limited to {MAX_DENSE:,} states, and the largest set has {size:,}. "
            "Use sparse='auto'."
        )


def _check(fit: Fit, settings: Settings, guess: Guess | None) -> Fit:
    """Settle `weights="auto"`, and warn if the kinetics are off all the same."""
    check = KineticsCheck(fit.sets, settings, guess)
    if settings.weights == "auto" and check.is_moved(fit):
        fit = solve(fit.sets, replace(settings, weights="counts"))
    return fit.warned(check.warnings(fit))


def _note_losses(fit: Fit, counts: Counts) -> Fit:
    trouble = dropped_states(fit.sets)
    if counts.bridged and fit.settings.check_kinetics:
        trouble += dropped_traffic(fit, counts.bridged)
    return fit.warned(trouble)
