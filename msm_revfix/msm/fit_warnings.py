"""The warnings that a fit can raise."""

from typing import Any

from sklearn.exceptions import ConvergenceWarning

from msm_revfix.core.messages import FactWarning, warn_caller

# The value of each field that a warning was not given.
_ABSENT: Any = None


class KineticsWarning(FactWarning):
    """The model does not keep the slow kinetics of the data.

    A field that does not apply to the `cause` is None, as are all in a model of an old release.

    Attributes:
        cause: "timescale" if the fit has moved the slowest timescale or disconnected a set, or
            "unassigned frames" if skipping those drops many transitions.
        connected_set: the number of the connected set, where 0 is the largest.
        timescale: the model's slowest timescale in frames; infinite if it is disconnected.
        expected: the slowest timescale of the counts, in frames.
        n_pieces: the number of disconnected pieces that the fit has made of the set.
        dropped_share: the share of the transitions that is lost with the unassigned frames.

    Example:
        >>> model = mr.RiemannianReversibleMSM().fit_fetch([0, 0, -1, 1, 1, -1] * 20)
        >>> [w.cause for w in model.fit_warnings if isinstance(w, mr.KineticsWarning)]
        ['unassigned frames']
    """

    cause = connected_set = timescale = expected = n_pieces = dropped_share = _ABSENT


class DelayWarning(KineticsWarning):
    """The delay could not remove the bias of the slowest timescale or of the populations.

    Attributes:
        cause: "still growing" if the slowest timescale is only a lower bound, as longer lags or
            delays make it longer; "uncorrected" if it keeps its original value; "populations" if
            those do; or "barrier" if no delay is used because the runs start on a barrier.
        delay: the delay in frames.
        reason: for "uncorrected", why, as in `DelayCorrection.reasons`.
        timescale: for "uncorrected", the slowest timescale in frames.

    Example:
        >>> model = mr.RiemannianReversibleMSM(delay=5).fit_fetch([0, 0, 0, 1, 1, 1, 0, 0, 1, 1])
        >>> model.fit_warnings[0].cause, model.fit_warnings[0].delay
        ('uncorrected', 5)
    """

    delay = reason = _ABSENT


class DroppedStatesWarning(FactWarning):
    """Much of the data lies in states that the model does not have.

    Attributes:
        cause: "disconnected" from a fit, "test data" from `score`, or "resamples" from `bootstrap`.
        dropped_share: the share of the assigned frames outside the largest connected set.
        n_states: the number of states in that set.
        n_visited: the number of states that were visited.
        coverage: for "test data", the share of the test transitions within the model's states.
        n_incomplete: for "resamples", how many of them lack some of the model's states.
        n_failed: for "resamples", how many of them could not be fitted.

    Example:
        >>> (warning,) = mr.RiemannianReversibleMSM().fit_fetch([0, 1, 0, 2]).fit_warnings
        >>> warning.dropped_share, warning.n_states, warning.n_visited
        (0.25, 2, 3)
    """

    cause = dropped_share = n_states = n_visited = coverage = n_incomplete = n_failed = _ABSENT


# The classes by name, for reading the warnings in a model file.
CATEGORIES: dict[str, type[Warning]] = {
    category.__name__: category
    for category in (ConvergenceWarning, DelayWarning, DroppedStatesWarning, KineticsWarning)
}


def raise_warnings(recorded: list[Warning]) -> None:
    """Issue the warnings that a fit has recorded, so that they point at the user's own line."""
    for warning in recorded:
        warn_caller(warning)
