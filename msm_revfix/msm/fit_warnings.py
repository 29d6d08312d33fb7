"""The warnings that a fit can raise."""

from sklearn.exceptions import ConvergenceWarning


class KineticsWarning(UserWarning):
    """The nearest chain does not keep the slow kinetics of the counts."""


class DroppedStatesWarning(UserWarning):
    """Much of the data lies in states that the model does not have."""


CATEGORIES: dict[str, type[Warning]] = {
    category.__name__: category
    for category in (ConvergenceWarning, DroppedStatesWarning, KineticsWarning)
}
