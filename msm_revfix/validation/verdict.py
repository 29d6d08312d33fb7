"""The checks of a study, in plain words. `docs/commands.md` lists the thresholds."""

import re
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.msm.fit_warnings import DelayWarning, KineticsWarning
from msm_revfix.validation.lag_scan import ImpliedTimescales
from msm_revfix.validation.study import Study

HEADLINES = {
    "pass": "The model passes every check.",
    "caution": "Use this model with care.",
    "fail": "Do not rely on this model yet.",
}
_FRAMES = re.compile(r"(\d[\d.e+-]*) frames\b")
_LEVEL, _FAR_OFF = 0.1, 0.5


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
        checks += [check(study) for check in (_kinetics, _lag, _prediction, _sampling)]
        checks += _oscillation(study)
    return max((check.level for check in checks), key=list(HEADLINES).index), checks


def _level(value: float, caution: float, fail: float) -> str:
    return "pass" if value <= caution else "caution" if value <= fail else "fail"


def _warned(study: Study, category: type[Warning]) -> str:
    """The fit's warnings of exactly this kind, with their times in the study's unit."""
    text = " ".join(str(w) for w in study.model.fit_warnings if type(w) is category)
    return _FRAMES.sub(lambda number: study.time.show(float(number[1])), text)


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
    level = _level(share, 0.05, 0.25)
    text = f"The model holds {1 - share:.1%} of the assigned frames."
    advice = " The rest is not connected to it: use fewer states, or sample more."
    return Check("Coverage", level, text + advice * (level != "pass"))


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
    return Check("Kinetics", _level(difference, 0.2, np.inf), text)


def _drift(scan: ImpliedTimescales, row: int) -> tuple[int, float] | None:
    """The first lag at least twice that of `row`, and how far the slowest timescale has moved."""
    times = scan.timescales[:, 0]
    later = np.flatnonzero((scan.lagtimes >= 2 * scan.lagtimes[row]) & np.isfinite(times))
    if not len(later) or not 0 < times[row] < np.inf:
        return None
    return int(scan.lagtimes[later[0]]), float(times[later[0]] / times[row] - 1)


def suggest_lag(scan: ImpliedTimescales) -> int | None:
    """The shortest lag that resolves the slowest timescale, and from which that is level."""
    for row, lag in enumerate(scan.lagtimes):
        drift = _drift(scan, row)
        if drift and abs(drift[1]) <= _LEVEL and scan.timescales[row, 0] > scan.times[row]:
            return int(lag)
    return None


def _lag(study: Study) -> Check:
    scan, row = study.scan, study.at_lag
    if scan.timescales[row, 0] <= scan.times[row]:
        advice = "Use a shorter one." if study.model.lagtime > 1 else "Try other states."
        level, advice = _delay_finding(study) or ("caution", advice)
        return Check("Lag", level, f"Every process of the model is faster than the lag. {advice}")
    drift, delayed = _drift(scan, row), _delay_finding(study)
    level, text = "caution", "The trajectories are too short to test a longer lag."
    if drift is not None:
        level = _level(abs(drift[1]), _LEVEL, _FAR_OFF)
        lag = study.time.show(drift[0])
        text = f"At a lag of {lag} the slowest timescale changes by {drift[1]:+.1%}."
    if delayed is None:
        return Check(
            "Lag",
            level,
            text + " Try a longer lag or finer states." * (level != "pass" and drift is not None),
        )
    return Check("Lag", max(level, delayed[0], key=list(HEADLINES).index), f"{text} {delayed[1]}")


def _delay_finding(study: Study) -> tuple[str, str] | None:
    """The level and the words, if a delay or a longer one would change the slowest timescale."""
    if text := _warned(study, DelayWarning):
        return "caution", text
    if (advice := study.advice) is None:
        return None
    used = study.model.settings["delay"]
    change = advice.factor - 1 if used else _clear_change(study.scan, study.at_lag)
    if not change > _LEVEL:
        return None
    text = (
        f"With a delay of {study.time.show(advice.delay)} the slowest timescale is {change:.0%} "
        f"longer, so the model is too fast: use delay={advice.delay}."
    )
    return _level(change, _LEVEL, _FAR_OFF), text


def _clear_change(scan: ImpliedTimescales, row: int) -> float:
    """How much longer the corrected slowest timescale is; NaN if noise may explain that."""
    assert scan.corrected is not None
    plain, corrected = scan.plain.part(row, 0), scan.corrected.part(row, 0)
    change = float(corrected.value / plain.value - 1)
    if not len(plain.samples):
        return change if change > 2 * _LEVEL else np.nan
    # Pair by pair, as both rise and fall with the same slow events.
    return change if np.mean(corrected.samples <= plain.samples) <= 0.05 else np.nan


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
    if test is None or np.isnan(test.max_deviation):
        return Check("Prediction", "caution", "The Chapman-Kolmogorov test could not be run.")
    level = _level(test.max_deviation, 0.05, 0.15)
    text = (
        f"Up to a lag of {study.time.show(test.lagtimes[-1])}, predicted chances of moving between "
        f"sets are off by at most {test.max_deviation:.2g}."
    )
    return Check("Prediction", level, text + " Try a longer lag or more data." * (level != "pass"))


def _sampling(study: Study) -> Check:
    scan, row = study.scan, study.at_lag
    value, low, high = scan.timescales[row, 0], scan.low[row, 0], scan.high[row, 0]
    if np.isnan(low):
        return Check("Sampling", "caution", "There are no error bars, so sampling is unchecked.")
    factor = max(high / value, value / low) if low > 0 else np.inf
    level = _level(factor, 2, 10)
    text = f"The slowest timescale is known to within a factor of {factor:.2f} (95% interval)."
    advice = " The slow transition is seen too rarely: sample more."
    return Check("Sampling", level, text + advice * (level != "pass"))
