"""The populations that a match to experiment gave, which later studies of the data keep."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from msm_revfix.io.results_folder import MANIFEST

if TYPE_CHECKING:
    from msm_revfix.dataset.dataset import Dataset

_MATCH_AGAIN = "Use match_experiment again to bring it back."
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


def without_match(data: "Dataset") -> "Dataset":
    """For a dataset whose runs or states have changed, so that its match no longer holds."""
    if data._match is None:
        return data
    note = f"The match to experiment is dropped, as it was for other runs or states. {_MATCH_AGAIN}"
    return replace(data, _match=None)._with_remarks([note])


def was_matched(folder: Path) -> bool:
    """Whether the results in this folder have the figure of a match."""
    manifest = folder / MANIFEST
    return manifest.is_file() and "figures/experiment.svg" in manifest.read_text("utf-8").split()
