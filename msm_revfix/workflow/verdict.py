"""The checks of a study, in plain words. `docs/validation.md` lists the thresholds."""

import re
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.msm.fit_warnings import DelayWarning, KineticsWarning
from msm_revfix.presentation.tables import listed, rounded, several
from msm_revfix.workflow.measurements import Study

HEADLINES = {
    "pass": "The model passes every check.",
    "caution": "Use this model with care.",
    "fail": "Do not rely on this model yet.",
}
_FRAMES = re.compile(r"(\d[\d.e+-]*) frames\b")

# Each pair is the largest value that passes, and the largest that is only a caution.
_DROPPED_SHARE = (0.05, 0.25)
_FROM_MLE = (0.2, np.inf)
_DRIFT = (0, 0.5)  # of a change that counts, by the rule of `lag_convergence`
_PREDICTION_FACTOR = (1.1, 2)
_INTERVAL_FACTOR = (1.4, 10)
_LEAST_REACH = 0.02  # of the slowest timescale, to which predictions must have been tested
_COARSEST_RESOLUTION = 2  # a test that would miss a wrong factor of this size is none
_FROM_COUNTED = 1.2
_PASSAGE_DRIFT = 1.2
_TRAP_STAY = 0.5  # of the slowest timescale

_SAMPLE_MORE = "The slow transition is seen too rarely: sample it more."


@dataclass(frozen=True)
class Check:
    name: str
    level: str  # a key of HEADLINES
    text: str


def judge(study: Study) -> tuple[str, list[Check]]:
    """The worst level, and every check."""
    checks = [_optimum(study), _coverage(study)]
    if study.model.n_states == 1:
        checks.append(Check("Kinetics", "fail", "The largest connected set is a single state."))
    elif abs(study.model.eigenvalues(2)[1]) > 1 - 1e-14:
        text = "The chain is periodic or falls apart, so its slowest process never relaxes."
        checks += [Check("Timescales", "fail", text), _kinetics(study)]
    else:
        checks += [check(study) for check in (_kinetics, _lag, _prediction, _sampling, _passage)]
        checks += _oscillation(study)
    checks += [*_traps(study), _input(study)]
    return _worst(*(check.level for check in checks)), checks


def _worst(*levels: str) -> str:
    return max(levels, key=list(HEADLINES).index)


def _level(value: float, limits: tuple[float, float]) -> str:
    return "pass" if value <= limits[0] else "caution" if value <= limits[1] else "fail"


def _warned(study: Study, category: type[Warning]) -> str:
    """The fit's warnings of exactly this kind, with their times in the study's unit."""
    text = " ".join(str(w) for w in study.model.fit_warnings if type(w) is category)
    return _FRAMES.sub(lambda number: study.time.show(float(number[1])), text)


def _advice(study: Study, otherwise: str) -> str:
    """With too few events, no other lag and no other states would settle anything."""
    return f" {_SAMPLE_MORE if _interval_factor(study) > 2 else otherwise}"


def _better_model(study: Study) -> str:
    """The step that makes the model itself more accurate."""
    if study.lag_finding.status == "short delay":
        return " Use delay='auto'."
    return _advice(study, "Try finer states, or better features.")


def _input(study: Study) -> Check:
    if study.input_warnings:
        return Check("Input", "caution", " ".join(study.input_warnings))
    return Check("Input", "pass", "Reading the data raised no warning.")


def _optimum(study: Study) -> Check:
    if text := _warned(study, ConvergenceWarning):
        return Check("Optimum", "caution", text)
    bound, settings = study.model.solver_results[0].error_bound, study.model.settings
    if settings["objective"] == "likelihood":
        text = f"Within about {bound:.1e} of the reversible maximum-likelihood estimate"
    else:
        norm = " under count weights" * (settings["weights"] == "counts")
        text = f"Proven within {bound:.1e} of the nearest reversible chain{norm}"
    return Check(
        "Optimum", "pass", text + ", before the delay correction" * (settings["delay"] > 0) + "."
    )


def _coverage(study: Study) -> Check:
    share = study.dropped_share
    level = _level(share, _DROPPED_SHARE)
    text = f"The model holds {1 - share:.1%} of the assigned frames."
    advice = " The rest is not connected to it: use fewer states, or sample more."
    return Check("Coverage", level, text + advice * (level != "pass"))


def _traps(study: Study) -> list[Check]:
    if not study.traps:
        return []
    trap, n_more = study.traps[0], len(study.traps) - 1
    stay = trap.n_frames * study.time.value / max(study.scan.timescales[study.at_lag, 0], 1e-300)
    text = (
        f"Runs enter state{'s' * (len(trap.labels) > 1)} {listed(trap.labels, 5)} and never come "
        f"back, so the model leaves out {several(trap.n_frames, 'frame')} there."
    )
    text += f" They stay less long in {several(n_more, 'other such place')}." * (n_more > 0)
    if not stay > _TRAP_STAY or trap.n_frames <= 2 * study.model.lagtime:
        return [Check("Traps", "pass", f"{text} That is short beside the slowest timescale.")]
    beside = f" That is {rounded(stay)} times the slowest timescale." * bool(stay < 1e15)
    advice = " It may be the deepest well: start more runs there, until some leave."
    return [Check("Traps", "caution", text + beside + advice)]


def _kinetics(study: Study) -> Check:
    if text := _warned(study, KineticsWarning):
        return Check("Kinetics", "fail", text)
    ours, mle = study.scan.plain.value[study.at_lag, 0], study.comparison.mle
    if mle.status != "converged" or not 0 < mle.timescales[0] < np.inf:
        checked = study.model.settings["check_kinetics"]
        text = "The fit keeps the slowest timescale of the counts." if checked else "Not checked."
        return Check(
            "Kinetics", "pass" if checked else "caution", f"{text} The MLE gave none to compare."
        )
    difference = abs(ours / mle.timescales[0] - 1)
    subject = "Before the delay correction, the" if study.model.settings["delay"] else "The"
    text = f"{subject} slowest timescale differs from the MLE's by {difference:.1%}."
    return Check("Kinetics", _level(difference, _FROM_MLE), text)


def _lag(study: Study) -> Check:
    level, text = _convergence(study)
    if warning := _warned(study, DelayWarning):
        repeats = study.lag_finding.status == "short runs" and study.scan.delay == "auto"
        level, text = _worst(level, "caution"), warning if repeats else f"{text} {warning}"
    return Check("Lag", level, text)


def _convergence(study: Study) -> tuple[str, str]:
    found, other = study.lag_finding, study.time.show(study.lag_finding.other)
    match found.status:
        case "converged":
            noise = ", which is within its noise" * (abs(found.change) > 0.1)
            change = f"at a lag of {other} the slowest changes by {found.change:+.1%}{noise}"
            return "pass", f"The slow timescales have converged: {change}."
        case "short delay":
            return _level(found.change, _DRIFT), (
                f"With a delay of {other} the slowest timescale is {found.change:.0%} longer, so "
                f"the model is too fast: use delay='auto', which chooses delay={found.other}."
            )
        case "drifting":
            text = f"At a lag of {other} a slow timescale changes by {found.change:+.1%}."
            return _level(abs(found.change), _DRIFT), text + _advice(
                study, "Try a longer lag, or finer states."
            )
        case "short runs":
            return "caution", (
                f"The slowest timescale still grows at a delay of {other}, the longest that the "
                "data allow, so it may be too short. Use longer runs, or finer states."
            )
        case "unresolved":
            advice = "Use a shorter one." if study.model.lagtime > 1 else "Try other states."
            return "caution", f"Every process of the model is faster than the lag. {advice}"
    return "caution", "The runs are too short to test a longer lag."


def _oscillation(study: Study) -> list[Check]:
    value = study.model.eigenvalues(2)[1]
    if value > -np.exp(-1):
        return []
    text = (
        f"The chain has the eigenvalue {value:.3g}: some states alternate from one lag to the "
        "next. That is no slow process, and is left out here. Check the states, or the lag."
    )
    return [Check("Oscillation", "caution", text)]


def _prediction(study: Study) -> Check:
    test = study.ck_test
    if test is None or np.isnan(factor := test.largest_factor):
        return Check("Prediction", "caution", "The Chapman-Kolmogorov test could not be run.")
    longest = test.lagtimes[-1] + study.model.settings["delay"]
    reach = longest * study.time.value / study.scan.timescales[study.at_lag, 0]
    level = _level(factor, _PREDICTION_FACTOR)
    found = f"miss the data{' beyond their errors' * bool(study.n_samples)} by a factor of"
    found = "agree with the data" if factor < 1.005 else f"{found} {factor:.2f}"
    lag = study.time.show(test.lagtimes[-1])
    text = f"Up to a lag of {lag}, predicted moves between sets {found}."
    if level != "pass":
        return Check("Prediction", level, text + _better_model(study))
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


def _interval_factors(study: Study) -> dict[str, float]:
    scan, row, paths = study.scan, study.at_lag, study.paths
    factors = {
        "slowest timescale": _factor(*(a[row, 0] for a in (scan.timescales, scan.low, scan.high)))
    }
    if paths is not None:
        factors["passage time"] = _factor(paths.mfpt, paths.mfpt_low, paths.mfpt_high)
    return factors


def _interval_factor(study: Study) -> float:
    return float(np.fmax.reduce(list(_interval_factors(study).values())))


def _sampling(study: Study) -> Check:
    if not study.n_samples:
        return Check("Sampling", "caution", "There are no error bars, so sampling is unchecked.")
    parts = [
        f"the {name} "
        + (f"is known to within a factor of {factor:.2f}" if factor < np.inf else "is unbounded")
        for name, factor in _interval_factors(study).items()
    ]
    level = _level(_interval_factor(study), _INTERVAL_FACTOR)
    text = f"By their 95% intervals, {', and '.join(parts)}."
    return Check("Sampling", level, text + f" {_SAMPLE_MORE}" * (level != "pass"))


def _passage(study: Study) -> Check:
    paths, counted, unit = study.paths, study.counted, study.time.unit
    if paths is None or counted is None:
        return Check("Passage", "caution", "The model has no passage time to check.")
    text = "The runs hold no whole passage to compare with the model's."
    if counted.n_forward:
        text = (
            f"The runs hold {several(counted.n_forward, 'passage')}, and {counted.n_backward:,} "
            f"back. Counted, one takes {rounded(counted.time)} {unit} ({rounded(counted.low)} to "
            f"{rounded(counted.high)}); by the model's rate, {rounded(1 / paths.rate)} {unit}."
        )
    lag, change = _passage_drift(study)
    if abs(np.log(change)) > np.log(_PASSAGE_DRIFT):
        text += (
            f" Beside the slowest timescale, the passage time changes by {change - 1:+.0%} at a "
            f"lag of {study.time.show(lag)}."
        )
        grows = (change > 1) == (lag > study.model.lagtime)
        advice = "The model misses visits between its lags: use a shorter lag, with delay='auto'."
        if grows and study.model.lagtime > 1:
            return Check("Passage", "caution", f"{text} {advice}")
        return Check("Passage", "caution", text + _better_model(study))
    if _contradicts_count(study):
        return Check(
            "Passage", "caution", f"{text} They disagree beyond their errors.{_better_model(study)}"
        )
    return Check("Passage", "pass", text)


def _contradicts_count(study: Study) -> bool:
    """Both rest on the same events, so their errors do not add: the wider interval decides."""
    paths, counted = study.paths, study.counted
    assert paths is not None and counted is not None
    time = 1 / paths.rate
    return not (
        counted.low <= time <= counted.high
        or paths.rate_low <= 1 / counted.time <= paths.rate_high
        or counted.low / _FROM_COUNTED <= time <= counted.time * _FROM_COUNTED
    )


def _passage_drift(study: Study) -> tuple[int, float]:
    """The lag at which the passage time over the slowest timescale differs most, and the factor.

    The ratio leaves out what the Lag check judges, and the noise that the two share.
    """
    scan, lags = study.scan, np.array(list(study.passage_by_lag))
    slowest = scan.timescales[scan.lagtimes.searchsorted(lags), 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.array(list(study.passage_by_lag.values())) / slowest
        logs = np.log(ratios / ratios[lags == study.model.lagtime])
    logs[~np.isfinite(logs)] = 0
    worst = np.abs(logs).argmax()
    return int(lags[worst]), float(np.exp(logs[worst]))
