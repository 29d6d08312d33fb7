"""The warnings that a fit can raise."""

import warnings

from sklearn.exceptions import ConvergenceWarning


class KineticsWarning(UserWarning):
    """The nearest chain does not keep the slow kinetics of the counts."""


class DroppedStatesWarning(UserWarning):
    """Much of the data lies in states that the model does not have."""


CATEGORIES: dict[str, type[Warning]] = {
    category.__name__: category
    for category in (ConvergenceWarning, DroppedStatesWarning, KineticsWarning)
}


def raise_warnings(recorded: list[Warning], depth: int = 1) -> None:
    """Raise them at the user's call, which lies `depth` frames above the caller of this."""
    for warning in recorded:
        warnings.warn(str(warning), type(warning), stacklevel=depth + 2)
