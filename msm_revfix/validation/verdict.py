"""The checks of a study, in plain words. `docs/commands.md` lists the thresholds."""

from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.msm.fit_warnings import KineticsWarning
from msm_revfix.validation.lag_scan import ImpliedTimescales
from msm_revfix.validation.study import Study

HEADLINES = {
    "pass": "The model passes every check.",
    "caution": "Use this model with care.",
    "fail": "Do not rely on this model yet.",
}


@dataclass(frozen=True)
class Check:
    name: str
    level: str  # a key of HEADLINES
    text: str


def judge(study: Study) -> tuple[str, list[Check]]:
    """The worst level, and every check."""
    checks = [_optimum(study), _coverage(study)]
    slowest = study.scan.timescales[study.at_lag, 0]
    if study.model.n_states == 1:
        checks.append(Check("Kinetics", "fail", "The largest connected set is a single state."))
    elif not np.isfinite(slowest):
        text = "The chain is periodic or falls apart, so its slowest process never relaxes."
        checks += [Check("Timescales", "fail", text), _kinetics(study)]
    else:
        checks += [check(study) for check in (_kinetics, _lag, _prediction, _sampling)]
    return max((check.level for check in checks), key=list(HEADLINES).index), checks


def _level(value: float, caution: float, fail: float) -> str:
    return "pass" if value <= caution else "caution" if value <= fail else "fail"


def _warned(study: Study, category: type[Warning]) -> str:
    return " ".join(str(w) for w in study.model.fit_warnings if isinstance(w, category))


def _optimum(study: Study) -> Check:
    if text := _warned(study, ConvergenceWarning):
        return Check("Optimum", "caution", text)
    bound = study.model.solver_results[0].error_bound
    return Check("Optimum", "pass", f"Proven within {bound:.1e} of the nearest reversible chain.")


def _coverage(study: Study) -> Check:
    share = study.dropped_share
    level = _level(share, 0.05, 0.25)
    text = f"The model holds {1 - share:.1%} of the assigned frames."
    advice = " The rest is not connected to it: use fewer states, or sample more."
    return Check("Coverage", level, text + advice * (level != "pass"))


def _kinetics(study: Study) -> Check:
    if text := _warned(study, KineticsWarning):
        return Check("Kinetics", "fail", text)
    ours, mle = study.comparison.nearest, study.comparison.mle
    if mle.status != "converged" or not 0 < mle.timescales[0] < np.inf:
        checked = study.model.settings["check_kinetics"]
        text = "The fit keeps the slowest timescale of the counts." if checked else "Not checked."
        return Check(
            "Kinetics", "pass" if checked else "caution", f"{text} The MLE gave none to compare."
        )
    difference = abs(ours.timescales[0] / mle.timescales[0] - 1)
    text = f"The slowest timescale differs from the MLE's by {difference:.1%}."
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
        if drift and abs(drift[1]) <= 0.1 and scan.timescales[row, 0] > scan.times[row]:
            return int(lag)
    return None


def _lag(study: Study) -> Check:
    scan, row = study.scan, study.at_lag
    if scan.timescales[row, 0] <= scan.times[row]:
        return Check("Lag", "caution", "Every process is faster than the lag. Use a shorter one.")
    if (drift := _drift(scan, row)) is None:
        return Check("Lag", "caution", "The trajectories are too short to test a longer lag.")
    level = _level(abs(drift[1]), 0.1, 0.5)
    text = f"At lag {drift[0]} the slowest timescale changes by {drift[1]:+.1%}."
    return Check("Lag", level, text + " Try a longer lag or finer states." * (level != "pass"))


def _prediction(study: Study) -> Check:
    test = study.ck_test
    if test is None or np.isnan(test.max_deviation):
        return Check("Prediction", "caution", "The Chapman-Kolmogorov test could not be run.")
    level = _level(test.max_deviation, 0.05, 0.15)
    text = (
        f"Up to lag {test.lagtimes[-1]}, predicted chances of moving between sets are off by at "
        f"most {test.max_deviation:.2g}."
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
