"""The populations that a match to experiment gave, which later studies of the data keep."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.results_folder import MANIFEST

# The notes for a data set that has lost its match, and the advice that both end with.
_MATCH_AGAIN = "Use match_experiment again to bring it back."
MATCH_DROPPED = (
    f"The match to experiment is dropped, as it was for other runs or states. {_MATCH_AGAIN}"
)
MATCH_NOT_KEPT = (
    "These results were matched to an experiment by an older release, which kept the match only "
    f"in the saved model. A new study of their data does not have it. {_MATCH_AGAIN}"
)


@dataclass(frozen=True, eq=False)
class Match:
    """What `match_experiment` found.

    Attributes:
        pi: the population of each label, or 0 where the matched model lacked the label.
        error_factor, degrees_of_freedom: as in `LogErrors`; None and 0 without error bars.
        agreement: the public fields of the `ExperimentFit`, as plain values.
    """

    pi: np.ndarray
    error_factor: np.ndarray | None
    degrees_of_freedom: int
    agreement: dict[str, Any]


def was_matched(folder: Path) -> bool:
    """Whether the results in this folder have the figure of a match."""
    manifest = folder / MANIFEST
    return manifest.is_file() and "figures/experiment.svg" in manifest.read_text("utf-8").split()
