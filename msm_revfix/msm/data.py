"""The user's trajectories, assigned and counted as the settings ask."""

from typing import Any

from msm_revfix.chains.dtrajs import Dtrajs, check_dtrajs
from msm_revfix.chains.frames import Frames
from msm_revfix.msm.counts import Counts, count
from msm_revfix.msm.settings import Settings


def assigned(dtrajs: Any, settings: Settings) -> Dtrajs:
    checked = check_dtrajs(dtrajs)
    return checked.bridged() if settings.unassigned == "last" else checked


def needs_frames(settings: Settings) -> bool:
    """Whether counts that add up over trajectories are not enough."""
    return settings.wants_delay or settings.count_mode == "effective"


def count_for(data: Dtrajs | Frames, settings: Settings) -> Counts:
    """The counts of assigned data."""
    (data.runs if isinstance(data, Frames) else data).require_pairs(
        settings.lagtime, settings.delay
    )
    if isinstance(data, Dtrajs) and needs_frames(settings):
        data = Frames.of(data)
    return count(data, settings.lagtime, settings.count_mode, bridge=settings.check_kinetics)
