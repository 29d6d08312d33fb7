"""Warnings about data that the model leaves out."""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.classes import connected_sets
from msm_revfix.core.chains.counting import SparseCounts
from msm_revfix.core.linalg.matrices import entry_rows, normalise_rows, scale_rows
from msm_revfix.core.messages import either, option
from msm_revfix.msm.barrier_starts import squared_steps
from msm_revfix.msm.fit import ConnectedSets, Fit
from msm_revfix.msm.fit_warnings import DroppedStatesWarning, KineticsWarning
from msm_revfix.msm.kinetics import ROUGH

# The shares of the frames, and of the transitions between states, that may be lost without a
# warning. Lower values would catch smaller biases, but warn of harmless losses too.
_DROPPED_FRAMES = 0.05
_DROPPED_TRAFFIC = 0.25
# A loss of fewer transitions than this is too noisy to be put as a share.
_FEW_TRANSITIONS = 10


def dropped_states(sets: ConnectedSets) -> list[Warning]:
    """Warn if many frames lie outside the largest connected set."""
    share = float(1 - sets.shares[0])
    if share <= _DROPPED_FRAMES + 1e-15:
        return []
    message = (
        "The largest connected set leaves out {dropped_share:.1%} of the assigned frames: it has "
        "{n_states} of the {n_visited} visited states. "
        + either("Matrix indices are not labels; use populations() and transform(). ")
        + "Fewer states or more sampling may connect the rest."
    )
    warning = DroppedStatesWarning(
        message,
        cause="disconnected",
        dropped_share=share,
        n_states=int(sets.bounds[1]),
        n_visited=int(np.count_nonzero(sets.tally.visits)),
    )
    return [warning]


def dropped_traffic(fit: Fit, bridged: SparseCounts) -> list[Warning]:
    """Warn if skipping unassigned frames drops more transitions than self-transitions.

    Frames that are unassigned at random do not bias the model, so they raise no warning. The
    transitions along the slowest process are also tested on their own, because the many
    transitions within a well would hide their loss.
    """
    kept = fit.sets.tally
    joined = kept.visits[connected_sets(bridged.pairs)[0]].sum() / kept.visits.sum()
    if joined > fit.sets.shares[0] + _DROPPED_FRAMES:
        return _too_slow("all the traffic between some states, so the model falls apart", 1.0)
    if _n_transitions(bridged.pairs) < _n_transitions(kept.pairs) + _FEW_TRANSITIONS:
        return []

    def traffic(tally: SparseCounts) -> float:
        """The transitions between states that these counts predict for the frames kept."""
        return _n_transitions(scale_rows(normalise_rows(tally.pairs), kept.visits))

    def slow_traffic(tally: SparseCounts) -> float:
        """The mean squared step along the slowest process that these counts predict."""
        slowest = fit.chain().slow(2, ROUGH)[1][:, 1]
        flux = scale_rows(normalise_rows(tally.on(fit.labels)), fit.chain().pi)
        return squared_steps(flux, slowest).sum()

    share = 1 - traffic(kept) / traffic(bridged)
    if len(fit.labels) > 2:
        share = max(share, 1 - slow_traffic(kept) / slow_traffic(bridged))
    if share <= _DROPPED_TRAFFIC:
        return []
    loss = "{dropped_share:.0%} of the traffic between states, so the model is too slow"
    return _too_slow(loss, float(share))


def _too_slow(loss: str, share: float) -> list[Warning]:
    advice = f"If the states are cores with -1 between them, use {option('unassigned', 'last')}."
    message = f"Skipping the unassigned frames drops {loss}. {advice}"
    return [KineticsWarning(message, cause="unassigned frames", dropped_share=share)]


def _n_transitions(pairs: csr_array) -> float:
    """The sum of the counts between different states."""
    return float(pairs.data[entry_rows(pairs) != pairs.indices].sum())
