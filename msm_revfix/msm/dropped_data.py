"""Warnings about data that the model leaves out."""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.classes import connected_sets
from msm_revfix.core.chains.counting import SparseCounts
from msm_revfix.core.linalg.matrices import entry_rows, normalise_rows, scale_rows
from msm_revfix.core.messages import either, option
from msm_revfix.msm.fit import ConnectedSets, Fit
from msm_revfix.msm.fit_warnings import DroppedStatesWarning, KineticsWarning
from msm_revfix.msm.kinetics import ROUGH

_DROPPED_FRAMES = 0.05
_DROPPED_TRAFFIC = 0.25
_FEW_TRANSITIONS = 10


def dropped_states(sets: ConnectedSets) -> list[Warning]:
    if (share := 1 - sets.shares[0]) <= _DROPPED_FRAMES + 1e-15:
        return []
    message = (
        "The largest connected set leaves out {dropped_share:.1%} of the assigned frames: it has "
        "{n_states} of the {n_visited} visited states. "
        + either("Matrix indices are not labels; use populations() and transform(). ")
        + "Fewer states or more sampling may connect the rest."
    )
    sizes = {"n_states": int(sets.bounds[1]), "n_visited": int(np.count_nonzero(sets.tally.visits))}
    return [
        DroppedStatesWarning(message, cause="disconnected", dropped_share=float(share), **sizes)
    ]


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
    rates = [
        _n_transitions(scale_rows(normalise_rows(t.pairs), kept.visits)) for t in (kept, bridged)
    ]
    share = 1 - rates[0] / rates[1]
    if len(fit.labels) > 2:
        slowest = fit.chain().slow(2, ROUGH)[1][:, 1]
        chains = (
            scale_rows(normalise_rows(t.on(fit.labels)), fit.chain().pi) for t in (kept, bridged)
        )
        speeds = [
            flux.data @ (slowest[entry_rows(flux)] - slowest[flux.indices]) ** 2 for flux in chains
        ]
        share = max(share, 1 - speeds[0] / speeds[1])
    if share <= _DROPPED_TRAFFIC:
        return []
    loss = "{dropped_share:.0%} of the traffic between states, so the model is too slow"
    return _too_slow(loss, float(share))


def _too_slow(loss: str, share: float) -> list[Warning]:
    advice = f"If the states are cores with -1 between them, use {option('unassigned', 'last')}."
    message = f"Skipping the unassigned frames drops {loss}. {advice}"
    return [KineticsWarning(message, cause="unassigned frames", dropped_share=share)]


def _n_transitions(pairs: csr_array) -> float:
    return float(pairs.data[entry_rows(pairs) != pairs.indices].sum())
