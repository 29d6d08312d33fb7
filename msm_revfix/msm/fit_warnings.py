"""The warnings that a fit can raise."""

from sklearn.exceptions import ConvergenceWarning

from msm_revfix.runtime.messages import FactWarning, warn_caller


class KineticsWarning(FactWarning):
    """The model does not keep the slow kinetics of the data."""


class DelayWarning(KineticsWarning):
    """The delay could not correct the slowest process, which keeps the bias of one lag."""


class DroppedStatesWarning(FactWarning):
    """Much of the data lies in states that the model does not have."""


CATEGORIES: dict[str, type[Warning]] = {
    category.__name__: category
    for category in (ConvergenceWarning, DelayWarning, DroppedStatesWarning, KineticsWarning)
}


def raise_warnings(recorded: list[Warning]) -> None:
    for warning in recorded:
        warn_caller(warning)
