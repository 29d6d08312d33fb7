"""deeptime's mean first-passage times, committors and reactive flux, for large models too."""

from functools import partial
from typing import Any

import numpy as np
from deeptime.markov import ReactiveFlux
from scipy.sparse import coo_matrix, csr_array, csr_matrix, issparse

from msm_revfix.core.chains.passage import committor, committors, fluxes, passage_steps
from msm_revfix.core.linalg.matrices import entry_rows, keep_entries, with_data
from msm_revfix.core.messages import InputError


class PassageMethods:
    """A mixin for a reversible `MarkovStateModel`, to be listed before that class in the bases.

    Times and committors are right to a relative 1e-8, however high the barrier.
    """

    transition_matrix: Any
    stationary_distribution: Any
    lagtime: Any

    def mfpt(self, A: Any, B: Any) -> float:
        """The mean first-passage time to `B`, from equilibrium within `A`.

        Args:
            A: the source, as a matrix index or a collection of them.
            B: the target, likewise.

        Returns:
            The time in frames; infinite if a state of `A` cannot reach `B`.
        """
        source, target = self._source_and_target(A, B)
        pi = self.stationary_distribution
        steps = passage_steps(self.transition_matrix, pi, target)
        return self.lagtime * np.average(steps[source], weights=pi[source])

    def committor_forward(self, A: Any, B: Any) -> np.ndarray:
        """The forward committor.

        Args:
            A: the source, as a matrix index or a collection of them.
            B: the target, likewise.

        Returns:
            For each state, the probability of reaching `B` before `A`.
        """
        source, target = self._source_and_target(A, B)
        return committor(self.transition_matrix, self.stationary_distribution, source, target)

    def committor_backward(self, A: Any, B: Any) -> np.ndarray:
        """The backward committor.

        Args:
            A: the source, as a matrix index or a collection of them.
            B: the target, likewise.

        Returns:
            For each state, the probability of having come from `A` rather than from `B`.
        """
        source, target = self._source_and_target(A, B)
        return committor(self.transition_matrix, self.stationary_distribution, target, source)

    def reactive_flux(self, source_states: Any, target_states: Any) -> ReactiveFlux:
        """The flux of transition path theory.

        Args:
            source_states: the source, as a matrix index or a collection of them.
            target_states: the target, likewise.

        Returns:
            deeptime's `ReactiveFlux`. Its `rate` and `mfpt` count steps of the lag, not frames.
        """
        matrix = self.transition_matrix
        pi = self.stationary_distribution
        source = _states(source_states, "source_states", len(pi))
        target = _states(target_states, "target_states", len(pi))
        backward, forward = committors(matrix, pi, [source, target]).T.copy()
        gross, net = _reactive(fluxes(matrix, pi), backward, forward)
        if issparse(matrix):
            gross = csr_matrix(gross)
            net = coo_matrix(net)
        else:
            gross = gross.toarray()
            net = net.toarray()
        return ReactiveFlux(source, target, net, pi, backward, forward, gross)

    def _source_and_target(self, A: Any, B: Any) -> tuple[np.ndarray, np.ndarray]:
        n_states = len(self.stationary_distribution)
        return _states(A, "A", n_states), _states(B, "B", n_states)


def _reactive(
    flux: csr_array, backward: np.ndarray, forward: np.ndarray
) -> tuple[csr_array, csr_array]:
    """The gross and the net flux (Metzner, Schütte and Vanden-Eijnden, 2009)."""
    i = entry_rows(flux)
    j = flux.indices
    there = backward[i] * forward[j]
    back = backward[j] * forward[i]
    gross = with_data(flux, flux.data * there)
    net = with_data(flux, flux.data * (there - back))
    return keep_entries(gross, (i != j) & (gross.data > 0)), keep_entries(net, net.data > 0)


def _states(given: Any, name: str, n_states: int) -> np.ndarray:
    """Check a source or target, and return it as an array of matrix indices.

    Negative indices count from the end, as in deeptime.
    """
    fault = partial(InputError, argument=name, value=given)
    states = np.atleast_1d(sorted(given) if isinstance(given, set | frozenset) else given)
    if states.size == 0:
        raise fault(f"The set {name} is empty. Give it at least one state.")
    if states.ndim != 1 or states.dtype.kind not in "iu":
        raise fault(
            f"{name} must be a matrix index or a flat list of them, got {states.dtype} of shape "
            f"{states.shape}. For a mask, pass np.flatnonzero(mask)."
        )
    outside = states[(states >= n_states) | (states < -n_states)]
    if len(outside):
        raise fault(
            f"{name} contains states that are not included in the active set: {outside[0]} is no "
            f"matrix index below {n_states}. indices(labels) turns labels into indices."
        )
    return states.astype(np.intp) % n_states
