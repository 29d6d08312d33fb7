"""The arguments that MD files and features share: TICA, the clusters, and the workers."""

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
from msm_revfix.states.choice import USUAL_STATES, OpenChoices
from msm_revfix.states.kmeans import KMeansStates
from msm_revfix.states.streaming import CACHE_MEGABYTES, Discretizer, Labelled
from msm_revfix.states.tica import TICAFeatures

# The most states that may be asked for. More are surely a mistake, and would cluster for hours.
_MOST_STATES = 100_000


@dataclass(frozen=True)
class ClusteringOptions:
    """The arguments of `Dataset.from_md` that say how features become states."""

    n_states: int | None = None
    tica: int | str | None = None
    tica_lag: int | None = None
    cache: int | None = None
    random_state: Any = 0
    n_jobs: int | None = None
    progress: bool = False
    prefer: str | None = None  # the kind of joblib's workers

    @property
    def leaves_features_open(self) -> bool:
        """Whether other features than the default ones may be tried."""
        return self.tica in (None, "auto")

    def discretizer(self, may_choose: bool = True, bulk: Bulk | None = None) -> Discretizer:
        """The steps, checked and not yet fitted. The `bulk` takes one of the states."""
        has_tica = self.tica not in (None, "auto", "none")
        needs("tica_lag", self.tica_lag, has_tica, f"a number for {option('tica')}")
        n_states = USUAL_STATES
        if self.n_states is not None:
            n_states = whole_number(self.n_states, "n_states")
        if n_states > _MOST_STATES:
            limit = f"{option('n_states')} is limited to {_MOST_STATES:,}."
            raise OptionError(limit, argument="n_states", value=self.n_states)
        if bulk:
            n_states = whole_number(n_states, "n_states", 2) - 1
        must_project = self.tica == "auto"
        chooses = must_project or (may_choose and self.tica is None)
        lag = 0 if self.tica_lag is None else whole_number(self.tica_lag, "tica_lag")
        tica = None
        if has_tica:
            tica = TICAFeatures(lag, whole_number(self.tica, "tica", unless="'auto' or 'none'"))
        return Discretizer(
            tica,
            KMeansStates(n_states, random_state=self.random_state),
            partial(run_tasks, n_jobs=self.n_jobs, progress=self.progress, prefer=self.prefer),
            cache_bytes(self.cache),
            bulk,
            OpenChoices(self.n_states, must_project) if chooses else None,
        )

    def with_remarks(self, data: DataRecord, fitted: Discretizer, found: Labelled) -> DataRecord:
        """The data with notes and warnings on how its states were made."""
        if len(found.tried) > 1:
            return data.with_remarks([_choice_note(found, data.time)])
        tica = fitted.tica
        if tica is None:
            return data
        data = data.with_details({"tica_lag": int(tica.lagtime)})
        note = f"TICA's lag is {tica.lagtime}, as no lag is given. {option('tica_lag')} changes it."
        return data.with_remarks([note] if self.tica_lag is None else [], tica._warnings)


def cache_bytes(megabytes: int | None = None) -> int:
    """The room for features between the passes: as given, or else the default."""
    if megabytes is None:
        # Sending features to a cluster and back costs more than reading them again there.
        megabytes = 0 if on_cluster() else CACHE_MEGABYTES
    return 10**6 * whole_number(megabytes, "cache", 0)


def _choice_note(found: Labelled, time: FrameTime) -> str:
    """Which candidate won, and how the others scored."""
    losers = []
    for description, score, won in found.tried:
        shown = show_time(max(score, 0) * time.value, time.unit, rounded)
        if won:
            best, own = description, shown
        else:
            losers.append(f"{shown} for {description}")
    others = "; ".join(losers)
    if found.is_refined:
        return (
            f"The runs are far shorter than the slowest process, so the states were refined until "
            f"those on its barrier are left within a frame. Chose {best}, with a timescale of "
            f"about {own}, against {others}."
        )
    return (
        f"Chose {best}. Their slowest process stays correlated for {own}, against {others}. "
        f"{option('tica')} fixes the coordinates instead."
    )
