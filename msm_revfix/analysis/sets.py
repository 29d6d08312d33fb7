"""Metastable sets of a model, and the passage times between them."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from msm_revfix.chains.matrices import as_csr
from msm_revfix.chains.stationary.elimination import plan_elimination
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.timescales import slowest

_MOST_SETS = 6
_MAX_WORK = 1e11  # of a factorization, past which passage times would take minutes each


@dataclass(frozen=True)
class MetastableSets:
    """Each state is given whole to the PCCA+ set of which it is most a member."""

    assignment: np.ndarray  # by matrix index
    populations: np.ndarray
    typical_states: np.ndarray  # the matrix index that weighs most in each set; -1 if it is empty
    passage_frames: np.ndarray  # mean first-passage times; NaN where not computed

    def __len__(self) -> int:
        return len(self.populations)


def suggest_n_sets(model: ReversibleMSM) -> int:
    """The number of sets at the widest gap between timescales that the lag resolves."""
    times = np.clip(slowest(model, _MOST_SETS), model.lagtime, 1e300)
    times[np.isnan(times)] = model.lagtime
    return min(int(np.argmax(times[:-1] / times[1:])) + 2, model.n_states)


def metastable_sets(model: ReversibleMSM, n_sets: int) -> MetastableSets:
    pi, memberships = model.stationary_distribution, model.pcca(n_sets).memberships
    assignment = memberships.argmax(axis=1)
    members = [np.flatnonzero(assignment == k) for k in range(n_sets)]
    typical = [
        states[np.argmax(pi[states] * memberships[states, k] ** 4)] if len(states) else -1
        for k, states in enumerate(members)
    ]
    passage = np.full((n_sets, n_sets), np.nan)
    connected = model.solver_results[model.current_model].n_pieces == 1
    if connected and plan_elimination(as_csr(model.transition_matrix)).work < _MAX_WORK:
        for i, j in permutations(np.unique(assignment), 2):
            passage[i, j] = model.mfpt(members[i], members[j])
    return MetastableSets(
        assignment, np.bincount(assignment, pi, n_sets), np.array(typical), passage
    )
