"""The checks of a study, in plain words. `docs/validation.md` lists the thresholds."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.msm.fit_warnings import DelayWarning, KineticsWarning
from msm_revfix.presentation.tables import listed, rounded, several
from msm_revfix.presentation.units import show_time
from msm_revfix.report.findings import Check, Verdict
from msm_revfix.runtime.messages import FactWarning, option
from msm_revfix.trajectories.equilibrium import Equilibrium
from msm_revfix.validation.measurements import Measurements
from msm_revfix.workflow.biased_verdict import biased_checks

# Each pair is the largest value that passes, and the largest that is only a caution.
_DROPPED_SHARE = (0.05, 0.25)
_FROM_MLE = (0.2, np.inf)
_DRIFT = (0, 0.5)  # of a change that counts, by the rule of `lag_convergence`
_DESCENT = (0, 0.9)  # of the way down a barrier in one lag, where that rule finds it too much
_PREDICTION_FACTOR = (1.3, 2)
_INTERVAL_FACTOR = (1.5, 10)
_LEAST_REACH = 0.02  # of the slowest timescale, to which predictions must have been tested
_COARSEST_RESOLUTION = 2  # a test that would miss a wrong factor of this size is none
_FROM_COUNTED = 1.3
_PASSAGE_DRIFT, _PASSAGE_GROWTH = 1.2, 1.15  # the second is for growth with the lag, a known bias
_TRAP_STAY, _TRAP_RUN = 0.1, 0.5  # of the slowest timescale, and of the mean length of a run
_BINDING_FACTOR = (2, 10)
_FEWEST_EVENTS = 2  # below which a rate is barely known, whatever its interval

_ON_BARRIER = (
    "The runs start on the barrier and need not cross it. So no delay is used, and the Prediction "
    "and Passage checks cannot be made: the rate rests on the prescribed pi."
)
_SAMPLE_MORE = "The slow transition is seen too rarely: sample it more."


def judge(measured: Measurements, equilibrium: Equilibrium | None = None) -> Verdict:
    checks = [_optimum(measured), _coverage(measured)]
    checks += [] if equilibrium is None else biased_checks(measured, equilibrium)
    if measured.model.n_states == 1:
        checks.append(Check("Kinetics", "fail", "The largest connected set is a single state."))
    elif abs(measured.model.eigenvalues(2)[1]) > 1 - 1e-14:
        text = "The chain is periodic or falls apart, so its slowest process never relaxes."
        checks += [Check("Timescales", "fail", text), _kinetics(measured)]
    elif measured.on_barrier:
        checks += [check(measured) for check in (_kinetics, _lag_on_barrier, _sampling)]
        checks.append(Check("Barrier", "pass", _ON_BARRIER))
    else:
        checks += [check(measured) for check in (_kinetics, _lag, _prediction, _sampling, _passage)]
        checks += _oscillation(measured)
    traps = _traps(measured)
    return Verdict(
        [*_binding(measured, traps), *checks, *traps, *_ends(measured), _input(measured)]
    )


def _level(value: float, limits: tuple[float, float]) -> str:
    return "pass" if value <= limits[0] else "caution" if value <= limits[1] else "fail"


def _warned(measured: Measurements, category: type[Warning]) -> str:
    """The fit's warnings of exactly this kind, with their times in the measured's unit."""
    return " ".join(
        w.describe(measured.time.show) if isinstance(w, FactWarning) else str(w)
        for w in measured.model.fit_warnings
        if type(w) is category
    )


def _advice(measured: Measurements, otherwise: str) -> str:
    """With too few events, no other lag and no other states would settle anything."""
    return f" {_SAMPLE_MORE if _interval_factor(measured) > 2 else otherwise}"


def _better_model(measured: Measurements) -> str:
    """The step that makes the model itself more accurate."""
    if measured.lag_finding.status == "short delay":
        return f" Use {option('delay', 'auto')}."
    return _advice(measured, "Try finer states, or better features.")


def _input(measured: Measurements) -> Check:
    if measured.input_warnings:
        return Check("Input", "caution", " ".join(measured.input_warnings))
    return Check("Input", "pass", "Reading the data raised no warning.")


def _ends(measured: Measurements) -> list[Check]:
    return [Check("Ends", "caution", " ".join(measured.end_warnings))] * bool(measured.end_warnings)


def _binding(measured: Measurements, traps: list[Check]) -> list[Check]:
    if (found := measured.binding) is None:
        return [
            Check("Binding", "fail", f"There are no rates. {why}") for why in measured.no_binding
        ]
    terms, kinetics = found.terms, found.kinetics
    seen = (kinetics.n_bindings, kinetics.n_unbindings)
    rates = []
    for k, (name, event) in enumerate((("k_on", "binding"), ("k_off", "unbinding"))):
        factor = _factor(terms.value[k], terms.low[k], terms.high[k])
        events, held = found.events[k], _events(seen[k] or 0, event)
        if measured.on_barrier:  # the rate rests on pi and on the descents, not on whole passages
            events, held = np.inf, "descents from the barrier"
        rates.append(_binding_rate(name, factor, events, held))
    level, texts = Verdict(rates).level, [rate.text for rate in rates]
    if level == "fail":
        texts.append("So delta_g and k_d are barely known too.")
    if level != "pass" and measured.n_samples:
        texts.append("Start more runs from the states between the bulk and the pocket.")
    if any(trap.level != "pass" for trap in traps) or measured.dropped_share > _DROPPED_SHARE[0]:
        texts.append(
            "Some states that the ligand visits are outside the model, and the true pocket may be "
            "among them."
        )
        level = "fail" if level == "fail" else "caution"
    return [Check("Binding", level, " ".join(texts))]


def _events(number: int, event: str) -> str:
    return several(number, event) if number else f"no whole {event}, only its parts"


def _binding_rate(name: str, factor: float, events: float, seen: str) -> Check:
    if factor > _BINDING_FACTOR[1] or events < _FEWEST_EVENTS:
        reach = "is unbounded" if factor == np.inf else f"reaches a factor of {factor:.1f} from it"
        interval = "" if np.isnan(factor) else f" Its 95% interval {reach}."
        return Check(name, "fail", f"{name} is barely known: the runs hold {seen}.{interval}")
    if np.isnan(factor):
        return Check(name, "caution", f"{name} has no error bar; the runs hold {seen}.")
    text = f"{name} is known to within a factor of {factor:.1f}; the runs hold {seen}."
    return Check(name, _level(factor, _BINDING_FACTOR), text)


def _optimum(measured: Measurements) -> Check:
    if text := _warned(measured, ConvergenceWarning):
        return Check("Optimum", "caution", text)
    bound, settings = measured.model.solver_results[0].error_bound, measured.model.settings
    if settings["objective"] == "likelihood":
        text = f"Within about {bound:.1e} of the reversible maximum-likelihood estimate"
    else:
        norm = " under count weights" * (settings["weights"] == "counts")
        text = f"Proven within {bound:.1e} of the nearest reversible chain{norm}"
    return Check(
        "Optimum", "pass", text + ", before the delay correction" * (settings["delay"] > 0) + "."
    )


def _coverage(measured: Measurements) -> Check:
    share = measured.dropped_share
    level = _level(share, _DROPPED_SHARE)
    text = f"The model holds {1 - share:.1%} of the assigned frames."
    advice = " The rest is not connected to it: use fewer states, or sample more."
    return Check("Coverage", level, text + advice * (level != "pass"))


def _traps(measured: Measurements) -> list[Check]:
    if not measured.traps:
        return []
    trap, n_more = measured.traps[0], len(measured.traps) - 1
    stay = (
        trap.n_frames
        * measured.time.value
        / max(measured.scan.timescales[measured.at_lag, 0], 1e-300)
    )
    text = (
        f"Runs enter state{'s' * (len(trap.labels) > 1)} {listed(trap.labels, 5)} and never come "
        f"back, so the model leaves out {several(trap.n_frames, 'frame')} there."
    )
    text += f" They stay less long in {several(n_more, 'other such place')}." * (n_more > 0)
    runs = trap.n_frames * measured.n_trajectories / measured.n_frames
    if not (stay > _TRAP_STAY or runs > _TRAP_RUN) or trap.n_frames <= 2 * measured.model.lagtime:
        return [Check("Traps", "pass", f"{text} That is short beside the slowest timescale.")]
    beside = f" That is {rounded(runs)} times the length of a run."
    if _TRAP_STAY < stay < 1e15:
        beside = f" That is {rounded(stay)} times the slowest timescale."
    advice = " It may be the deepest well: start more runs there, until some leave."
    return [Check("Traps", "caution", text + beside + advice)]


def _kinetics(measured: Measurements) -> Check:
    if text := _warned(measured, KineticsWarning):
        return Check("Kinetics", "fail", text)
    ours, mle = measured.scan.plain.value[measured.at_lag, 0], measured.comparison.mle
    if mle.status != "converged" or not 0 < mle.timescales[0] < np.inf:
        checked = measured.model.settings["check_kinetics"]
        text = "The fit keeps the slowest timescale of the counts." if checked else "Not checked."
        return Check(
            "Kinetics", "pass" if checked else "caution", f"{text} The MLE gave none to compare."
        )
    difference = abs(ours / mle.timescales[0] - 1)
    subject = "Before the delay correction, the" if measured.model.settings["delay"] else "The"
    text = f"{subject} slowest timescale differs from the MLE's by {difference:.1%}."
    return Check("Kinetics", _level(difference, _FROM_MLE), text)


def _lag(measured: Measurements) -> Check:
    level, text = _convergence(measured)
    if warning := _warned(measured, DelayWarning):
        repeats = measured.lag_finding.status == "short runs" and measured.scan.delay == "auto"
        level, text = (
            "fail" if level == "fail" else "caution",
            warning if repeats else f"{text} {warning}",
        )
    return Check("Lag", level, text)


def _lag_on_barrier(measured: Measurements) -> Check:
    """No delay helps such runs, and a longer lag only until they leave the barrier within it."""
    found, lag = measured.lag_finding, measured.model.lagtime
    if found.status == "too long":
        advice = "Use a shorter lag." if lag > 1 else "Save frames more often."
        text = "The runs leave the barrier within about one lag, so the model may be too slow."
        return Check("Lag", _level(found.change, _DESCENT), f"{text} {advice}")
    if found.status == "untested":
        text = "The runs end, or leave the barrier, too soon to test a longer lag."
        return Check("Lag", "caution", f"{text} Save frames more often, if it is the latter.")
    return _lag(measured)


def _convergence(measured: Measurements) -> tuple[str, str]:
    found, other = measured.lag_finding, measured.time.show(measured.lag_finding.other)
    match found.status:
        case "converged":
            noise = ", which is within its noise" * (abs(found.change) > 0.1)
            change = f"at a lag of {other} the slowest changes by {found.change:+.1%}{noise}"
            return "pass", f"The slow timescales have converged: {change}."
        case "short delay":
            return _level(found.change, _DRIFT), (
                f"With a delay of {other} the slowest timescale is {found.change:.0%} longer, so "
                f"the model is too fast: use {option('delay', 'auto')}, which chooses "
                f"{option('delay', found.other)}."
            )
        case "drifting":
            text = f"At a lag of {other} a slow timescale changes by {found.change:+.1%}."
            return _level(abs(found.change), _DRIFT), text + _advice(
                measured, "Try a longer lag, or finer states."
            )
        case "noisy":
            return "caution", (
                f"At a lag of {other} the slowest timescale changes by over a factor of 2. That is "
                f"within its noise, so the data cannot show convergence. {_SAMPLE_MORE}"
            )
        case "short runs":
            return "caution", (
                f"The slowest timescale still grows at a delay of {other}, the longest that the "
                "data allow, so it may be too short. Use longer runs, or finer states."
            )
        case "unresolved":
            advice = "Use a shorter one." if measured.model.lagtime > 1 else "Try other states."
            return "caution", f"Every process of the model is faster than the lag. {advice}"
    return "caution", "The runs are too short to test a longer lag."


def _oscillation(measured: Measurements) -> list[Check]:
    value = measured.model.eigenvalues(2)[1]
    if value > -np.exp(-1):
        return []
    text = (
        f"The chain has the eigenvalue {value:.3g}: some states alternate from one lag to the "
        "next. That is no slow process, and is left out here. Check the states, or the lag."
    )
    return [Check("Oscillation", "caution", text)]


def _prediction(measured: Measurements) -> Check:
    test = measured.ck_test
    if test is None or np.isnan(factor := test.largest_factor):
        return Check("Prediction", "caution", "The Chapman-Kolmogorov test could not be run.")
    longest = test.lagtimes[-1] + measured.model.settings["delay"]
    reach = longest * measured.time.value / measured.scan.timescales[measured.at_lag, 0]
    level = _level(factor, _PREDICTION_FACTOR)
    found = f"miss the data{' beyond their errors' * bool(measured.n_samples)} by a factor of"
    size = f"{factor:.2f}" if factor < 1000 else "over 1,000"
    found = "agree with the data" if factor < 1.005 else f"{found} {size}"
    lag = measured.time.show(test.lagtimes[-1])
    text = f"Up to a lag of {lag}, predicted moves between sets {found}."
    if level != "pass":
        return Check("Prediction", level, text + _better_model(measured))
    if test.notes:
        return Check("Prediction", "caution", f"{text} {test.notes[0]} Ask for fewer sets.")
    if test.resolution > _COARSEST_RESOLUTION:
        text += " But the errors are too wide for that to mean much: sample the rarest set more."
        return Check("Prediction", "caution", text)
    if reach < _LEAST_REACH:
        text += f" But the runs reach only {reach:.1%} of the slowest timescale: use longer ones."
        return Check("Prediction", "caution", text)
    return Check("Prediction", level, text)


def _factor(value: float, low: float, high: float) -> float:
    """From a value to the further end of its interval; NaN if it has none."""
    return np.inf if low <= 0 else float(np.maximum(high / value, value / low))


def _interval_factors(measured: Measurements) -> dict[str, float]:
    scan, row, paths = measured.scan, measured.at_lag, measured.paths
    factors = {
        "slowest timescale": _factor(*(a[row, 0] for a in (scan.timescales, scan.low, scan.high)))
    }
    if paths is not None:
        factors["passage time"] = _factor(paths.mfpt, paths.mfpt_low, paths.mfpt_high)
    return factors


def _interval_factor(measured: Measurements) -> float:
    return float(np.fmax.reduce(list(_interval_factors(measured).values())))


def _sampling(measured: Measurements) -> Check:
    if not measured.n_samples:
        return Check("Sampling", "caution", "There are no error bars, so sampling is unchecked.")
    parts = [
        f"the {name} "
        + (f"is known to within a factor of {factor:.2f}" if factor < np.inf else "is unbounded")
        for name, factor in _interval_factors(measured).items()
    ]
    level = _level(_interval_factor(measured), _INTERVAL_FACTOR)
    text = f"By their 95% intervals, {', and '.join(parts)}."
    if measured.fit.settings.pi_errors is not None:
        advice = " Lengthen the biased runs, or start more unbiased ones on the barrier."
        return Check(
            "Sampling", level, f"{text} That includes the errors of pi.{advice * (level != 'pass')}"
        )
    return Check("Sampling", level, text + f" {_SAMPLE_MORE}" * (level != "pass"))


def _passage(measured: Measurements) -> Check:
    if (paths := measured.paths) is None:
        return Check("Passage", "caution", "The model has no passage time to check.")
    text = paths.counted.describe()
    if paths.counted.n_forward:
        text += f" The model's rate gives {show_time(1 / paths.rate, paths.time_unit, rounded)}."
    lag, change = _passage_drift(measured)
    model_lag = measured.model.lagtime
    misses_visits = model_lag > 1 and (change > 1) == (lag > model_lag)
    if abs(np.log(change)) > np.log(_PASSAGE_GROWTH if misses_visits else _PASSAGE_DRIFT):
        text += (
            f" Beside the slowest timescale, the passage time changes by {change - 1:+.0%} at a "
            f"lag of {measured.time.show(lag)}."
        )
        advice = "The model misses visits between its lags: use a shorter lag, with "
        advice += f"{option('delay', 'auto')}."
        if misses_visits:
            return Check("Passage", "caution", text + _advice(measured, advice))
        return Check("Passage", "caution", text + _better_model(measured))
    if _contradicts_count(paths):
        return Check(
            "Passage",
            "caution",
            f"{text} They disagree beyond their errors.{_better_model(measured)}",
        )
    return Check("Passage", "pass", text)


def _contradicts_count(paths: TransitionPaths) -> bool:
    """Both rest on the same events, so their errors do not add: the wider interval decides."""
    time, counted = 1 / paths.rate, paths.counted
    return not (
        counted.low <= time <= counted.high
        or paths.rate_low <= 1 / counted.time <= paths.rate_high
        or counted.low / _FROM_COUNTED <= time <= counted.time * _FROM_COUNTED
    )


def _passage_drift(measured: Measurements) -> tuple[int, float]:
    """The lag at which the passage time over the slowest timescale differs most, and the factor.

    The ratio leaves out what the Lag check judges, and the noise that the two share.
    """
    scan, lags = measured.scan, np.array(list(measured.passage_by_lag))
    slowest = scan.timescales[scan.lagtimes.searchsorted(lags), 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.array(list(measured.passage_by_lag.values())) / slowest
        logs = np.log(ratios / ratios[lags == measured.model.lagtime])
    logs[~np.isfinite(logs)] = 0
    worst = np.abs(logs).argmax()
    return int(lags[worst]), float(np.exp(logs[worst]))
