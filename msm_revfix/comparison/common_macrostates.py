"""The macrostates of several systems: the wells within them, not what tells them apart."""

from dataclasses import replace

import numpy as np

from msm_revfix.core.linalg.spectra import Eigenpairs
from msm_revfix.kinetics.partition import Partition, as_given, by_pcca, core, cores_of
from msm_revfix.msm.chain import Chain

Labels = list[np.ndarray]

# The processes within the systems are sought among so many slow processes of all the runs. That
# leaves room for those that only tell the systems apart.
_BASIS = 16
# A function counts as constant within the systems if it has only this share of its variance there.
_CONSTANT = 1e-6


class WithinSystems(Chain):
    """The chain of all the runs, whose slow processes are those that are slow within the systems.

    No run goes from one system to another. So in all the runs together, anything that differs
    between the systems looks slow, even a vibration.

    Args:
        own: the chain of each system.
        frame_lengths: the length of each system's frames, in those of `pooled`.
    """

    def __init__(self, pooled: Chain, own: list[Chain], frame_lengths: np.ndarray) -> None:
        super().__init__(pooled.matrix, pooled.pi, pooled.labels, pooled.lagtime)
        basis = pooled.slow(_BASIS + 1)[1][:, 1:]
        variance, loss = np.zeros((2, basis.shape[1], basis.shape[1]))
        for chain, frame_length in zip(own, frame_lengths, strict=True):
            rows = pooled.rows_of(chain.labels)
            values = np.where(rows[:, None] >= 0, basis[rows], 0)
            values -= chain.pi @ values
            weighted = values.T * chain.pi
            variance += weighted @ values
            loss += weighted @ (values - chain.matrix @ values) / (chain.lagtime * frame_length)
        # The rates solve the generalized eigenproblem of the loss and the variance.
        sizes, axes = np.linalg.eigh(variance)
        whitening = axes[:, sizes > _CONSTANT] / np.sqrt(sizes[sizes > _CONSTANT])
        rates, vectors = np.linalg.eigh(whitening.T @ loss @ whitening)
        self._values = np.r_[1, 1 - pooled.lagtime * rates]
        self.vectors = np.c_[np.ones(len(basis)), basis @ np.linalg.qr(whitening @ vectors)[0]]

    def slow(self, k: int, *_: object, **__: object) -> Eigenpairs:  # type: ignore[override]
        assert self.vectors is not None
        return self._values[:k].copy(), self.vectors[:, :k].copy()

    def cores_of(self, own: Partition) -> Labels:
        """The labels of the cores of the user's macrostates. One outside this chain is whole."""
        here = as_given(self, [np.intersect1d(labels, self.labels) for labels in own])
        cores = cores_of(self, replace(here, _are_own=True))
        return [found if len(found) else whole for found, whole in zip(cores, own, strict=True)]

    def sets_and_cores(self, n_sets: int | None) -> tuple[Labels, Labels]:
        """The labels of each macrostate that has any, and those of its core."""
        if len(self._values) < 2:
            return [self.labels], [self.labels]
        sets = by_pcca(self, n_sets and min(n_sets, len(self._values)))[0]
        held = [k for k in range(len(sets)) if len(sets[k])]
        return [sets[k] for k in held], [self.labels[core(self, sets, k)] for k in held]
