"""The arguments that MD files and features share: TICA, the clusters, and the workers."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from msm_revfix.chains.checks import whole_number
from msm_revfix.dataset.input_files import needs, on_cluster
from msm_revfix.runtime.messages import OptionError, option
from msm_revfix.runtime.parallel import run_tasks
from msm_revfix.trajectories.states.kmeans import KMeansStates
from msm_revfix.trajectories.states.tica import TICAFeatures
from msm_revfix.trajectories.streaming import CACHE_MEGABYTES, Discretizer

if TYPE_CHECKING:
    from msm_revfix.dataset.dataset import Dataset

_MOST_STATES = 100_000


@dataclass(frozen=True)
class ClusteringOptions:
    """As `Dataset.from_md` describes them."""

    n_states: int = 100
    tica: int | None = None
    tica_lag: int | None = None
    cache: int | None = None
    random_state: Any = 0
    n_jobs: int | None = None
    progress: bool = False

    def discretizer(self) -> Discretizer:
        """The steps, checked and not yet fitted."""
        needs("tica_lag", self.tica_lag, self.tica is not None, option("tica"))
        if whole_number(self.n_states, "n_states") > _MOST_STATES:
            limit = f"{option('n_states')} is limited to {_MOST_STATES:,}."
            raise OptionError(limit, argument="n_states", value=self.n_states)
        lag = 0 if self.tica_lag is None else whole_number(self.tica_lag, "tica_lag")
        # Sending features to a cluster and back costs more than reading them again there.
        usual = 0 if on_cluster() else CACHE_MEGABYTES
        return Discretizer(
            None if self.tica is None else TICAFeatures(lag, whole_number(self.tica, "tica")),
            KMeansStates(int(self.n_states), random_state=self.random_state),
            partial(run_tasks, n_jobs=self.n_jobs, progress=self.progress),
            10**6 * (usual if self.cache is None else whole_number(self.cache, "cache", 0)),
        )

    def with_tica_remarks(self, data: "Dataset", fitted: Discretizer) -> "Dataset":
        if (tica := fitted.tica) is None:
            return data
        note = f"TICA's lag is {tica.lagtime}, as no lag is given. {option('tica_lag')} changes it."
        return data._with_remarks([note] * (self.tica_lag is None), tica._warnings)
