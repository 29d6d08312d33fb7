"""What biased runs say of the states: their stationary distribution, and its wells."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.core.chains.uncertain import LogErrors
from msm_revfix.core.printing import percent, several
from msm_revfix.dataset.record import DataRecord

# A well lies at least so many kT below the lowest pass to a deeper one. A shallower dip is no
# barrier to speak of, and may be noise.
WELL_DEPTH = 3.0
# The key of each field in the dataset file. They are part of its format.
_KEYS = {
    "pi": "biased_pi",
    "wells": "biased_wells",
    "places": "biased_well_places",
    "description": "biased_runs",
    "methods": "biased_methods",
    "is_linked": "biased_overlap",
    "n_merged": "biased_merged_states",
    "merged_share": "biased_merged_share",
    "filled_share": "biased_filled_share",
}
_ERROR_KEYS = "biased_log_pi_errors", "biased_degrees_of_freedom"


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The populations of all labels, also of those that only biased runs visit.

    Attributes:
        pi, errors: the stationary distribution, and the errors of its logarithm.
        wells: the number of each state's well, from 0 for the deepest; -1 for an unused label.
        places: where the bottom of each well lies, in words.
        description: of the biased runs.
        methods: the names of the ways in which they were reweighted, such as "MBAR".
        is_linked: whether all windows overlap, so that `pi` is determined.
        n_merged, merged_share: the states whose population no run gives, which were merged into
            their nearest neighbours, and their share of the unbiased frames.
        filled_share: the share of the unbiased frames in states whose population rests on those
            runs alone, though they start on a barrier or contradict the biased ones.
    """

    pi: np.ndarray
    errors: LogErrors
    wells: np.ndarray
    places: list[str]
    description: str
    methods: list[str]
    is_linked: bool
    n_merged: int = 0
    merged_share: float = 0.0
    filled_share: float = 0.0

    def saved(self) -> dict[str, Any]:
        """The entries that stand for it in the dataset file."""
        values = {key: getattr(self, name) for name, key in _KEYS.items()}
        return values | dict(zip(_ERROR_KEYS, (self.errors.factor, self.errors.dof), strict=True))

    @classmethod
    def from_saved(cls, values: dict[str, Any]) -> "Equilibrium | None":
        """The inverse of `saved`, or None for a dataset without biased runs."""
        if _KEYS["pi"] not in values:
            return None
        values = {_KEYS["methods"]: []} | values  # Dataset file 2 does not name them.
        errors = LogErrors(*(values[key] for key in _ERROR_KEYS))
        return cls(errors=errors, **{name: values[key] for name, key in _KEYS.items()})

    def joined(self, new: "Equilibrium", share: float) -> "Equilibrium":
        """The equilibrium after adding unbiased runs, which hold this share of all the frames."""
        merged_share = (1 - share) * self.merged_share + share * new.merged_share
        return replace(self, merged_share=merged_share)

    def with_merged_states(self, data: DataRecord) -> DataRecord:
        """The data with each label that has no population replaced by its nearest neighbour."""
        found = data.clustering
        assert found is not None and found.sample is not None and data.recipe is not None
        nearest = np.array(data.recipe.details["merged_into"], np.int32)
        visits = np.bincount(np.concatenate(data.dtrajs), minlength=len(nearest))
        merged = visits[(self.pi == 0) & (visits > 0)]
        share = float(merged.sum() / visits.sum())
        notes = [
            f"The stationary distribution comes from {self.description}. No transition of a "
            "biased run is counted in the model."
        ]
        if len(merged):
            notes.append(
                f"No run gives the population of {several(len(merged), 'state')}, with "
                f"{percent(share)} of the unbiased frames. Each is merged into the nearest state "
                "that has one."
            )
        clustering = replace(
            found,
            sample=replace(found.sample, labels=nearest[found.sample.labels]),
            plane=found.plane and replace(found.plane, labels=nearest[found.plane.labels]),
        )
        return replace(
            data,
            dtrajs=[nearest[run] for run in data.dtrajs],
            notes=[*notes, *data.notes],
            clustering=clustering,
            equilibrium=replace(self, n_merged=len(merged), merged_share=share),
        )


def find_wells(
    energies: np.ndarray, neighbours: np.ndarray, is_sure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's well, and each well's lowest state, deepest first.

    The landscape is flooded from below. Where two pools meet, the higher one stays a well of its
    own if it is `WELL_DEPTH` deep and its bottom `is_sure`. `neighbours` has a pair in each row.
    """
    pool = np.arange(len(energies))  # The lowest state of each state's pool.
    well = pool.copy()  # The lowest state of each state's well.
    lower, passes = np.sort(energies[neighbours]).T
    for k in np.lexsort((lower, passes)):
        entry, other = sorted(neighbours[k], key=lambda state: energies[pool[state]])
        high = pool[other]
        if pool[entry] != high:
            pool[pool == high] = pool[entry]
            if passes[k] - energies[high] < WELL_DEPTH or not is_sure[high]:
                well[well == high] = well[entry]
    bottoms, numbers = np.unique(well, return_inverse=True)
    order = np.argsort(energies[bottoms], kind="stable")
    return np.argsort(order)[numbers], bottoms[order]
