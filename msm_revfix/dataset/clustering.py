"""The arguments that MD files and features share: TICA, the clusters, and the workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import OptionError, option
from msm_revfix.core.parallel import run_tasks
from msm_revfix.core.printing import rounded
from msm_revfix.core.units import FrameTime, show_time
from msm_revfix.dataset.input_files import needs, on_cluster
from msm_revfix.dataset.record import DataRecord
from msm_revfix.states.bulk import Bulk
from msm_revfix.states.choice import USUAL_STATES, Open
from msm_revfix.states.kmeans import KMeansStates
from msm_revfix.states.refinement import REFINED
from msm_revfix.states.streaming import CACHE_MEGABYTES, Discretizer
from msm_revfix.states.tica import TICAFeatures

_MOST_STATES = 100_000


@dataclass(frozen=True)
class ClusteringOptions:
    """As `Dataset.from_md` describes them."""

    n_states: int | None = None
    tica: int | str | None = None
    tica_lag: int | None = None
    cache: int | None = None
    random_state: Any = 0
    n_jobs: int | None = None
    progress: bool = False

    @property
    def leaves_features_open(self) -> bool:
        return self.tica in (None, "auto")

    def discretizer(self, may_choose: bool = True, bulk: Bulk | None = None) -> Discretizer:
        """The steps, checked and not yet fitted. The `bulk` takes one of the states."""
        has_tica = self.tica not in (None, "auto", "none")
        needs("tica_lag", self.tica_lag, has_tica, f"a number for {option('tica')}")
        n_states = (
            USUAL_STATES if self.n_states is None else whole_number(self.n_states, "n_states")
        )
        if n_states > _MOST_STATES:
            limit = f"{option('n_states')} is limited to {_MOST_STATES:,}."
            raise OptionError(limit, argument="n_states", value=self.n_states)
        if bulk:
            n_states = whole_number(n_states, "n_states", 2) - 1
        must_project = self.tica == "auto"
        chooses = must_project or (may_choose and self.tica is None)
        lag = 0 if self.tica_lag is None else whole_number(self.tica_lag, "tica_lag")
        # Sending features to a cluster and back costs more than reading them again there.
        usual = 0 if on_cluster() else CACHE_MEGABYTES
        return Discretizer(
            TICAFeatures(lag, whole_number(self.tica, "tica", unless="'auto' or 'none'"))
            if has_tica
            else None,
            KMeansStates(n_states, random_state=self.random_state),
            partial(run_tasks, n_jobs=self.n_jobs, progress=self.progress),
            10**6 * (usual if self.cache is None else whole_number(self.cache, "cache", 0)),
            bulk=bulk,
            open=Open(self.n_states, must_project) if chooses else None,
        )

    def with_remarks(self, data: DataRecord, fitted: Discretizer) -> DataRecord:
        if data.clustering and len(tried := data.clustering.tried) > 1:
            return data.with_remarks([_choice_note(tried, data.time)])
        if (tica := fitted.tica) is None:
            return data
        note = f"TICA's lag is {tica.lagtime}, as no lag is given. {option('tica_lag')} changes it."
        return data.with_remarks([note] * (self.tica_lag is None), tica._warnings)


def _choice_note(tried: Sequence[Sequence[Any]], time: FrameTime) -> str:
    said = {
        description: (show_time(max(score, 0) * time.value, time.unit, rounded), won)
        for description, score, won in tried
    }
    ((best, own),) = ((name, score) for name, (score, won) in said.items() if won)
    others = "; ".join(f"{score} for {name}" for name, (score, won) in said.items() if not won)
    if best.endswith(REFINED):
        return (
            f"The runs are far shorter than the slowest process, so the states were refined until "
            f"those on its barrier are left within a frame. Chose {best}, with a timescale of "
            f"about {own}, against {others}."
        )
    return (
        f"Chose {best}. Their slowest process stays correlated for {own}, against {others}. "
        f"{option('tica')} fixes the coordinates instead."
    )
