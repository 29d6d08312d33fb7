"""Resampling without refitting: the counts are projected on a few functions of the state.

Let `u = pi / c`, where `c` has the row sums of the counts. For functions `f` and `h` of the state,
each bootstrap block has two sums over its pairs of frames `(x, x')`:

    mass = sum u(x) f(x) h(x)        energy = sum u(x) f(x) (h(x) - h(x'))

On all the data these are `<f, h>` and `<f, (I - A) h>` under `pi`, for the row-normalised counts
`A`. Where `f` and `h` solve the problem in question, their ratio is stationary in both, so that
resampling the two sums equals the refit to first order.

Row 0 of every result is for all the data, and the other rows are for the resamples. The *gap* of a
process is 1 minus its eigenvalue.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.passage import fluxes
from msm_revfix.core.linalg.laplacian import Laplacian
from msm_revfix.core.linalg.matrices import entry_rows, restrict, row_sums
from msm_revfix.kinetics.bootstrap.resampling import (
    BootstrapBlocks,
    Resampling,
    counts_by_block,
    frames_behind,
    pair_step,
    unscaled_counts,
)
from msm_revfix.msm.delay.correction import corrected_populations, delay_choice
from msm_revfix.msm.delay.two_lags import TwoLagEstimate
from msm_revfix.msm.fit import Fit

# Eigenvectors that are projected on beyond those wanted, so that a resample can put the processes
# in another order. Each adds to the cost of the sums.
SPARE_MODES = 2
# The accuracy asked of the eigensolver. It lies far below any sampling error.
MODE_ACCURACY = 1e-8
# The accuracy of the Laplacian solve that shifts the populations. It acts only on a resample's
# deviation from the data, so a rough solve is enough.
_SHIFT_ACCURACY = 1e-3

Sums = tuple[np.ndarray, np.ndarray]  # the masses and the energies


class Projection:
    """The resamples of the largest connected set of a fit.

    Attributes:
        chain: the chain of that set, before any delay correction.
        starts: the number of counted pairs that start in each of its states.
    """

    def __init__(self, fit: Fit, blocks: BootstrapBlocks, resampling: Resampling) -> None:
        self.fit = fit
        self.blocks = blocks
        self.chain = fit.plain.chain()
        self._resampling = resampling
        self._frames = frames_behind(fit)
        self._states = fit.sets.members(0)
        self._whole = unscaled_counts(fit)
        self.starts = row_sums(restrict(self._whole, self._states))

    @cached_property
    def _multiplicities(self) -> np.ndarray:
        return self._resampling.multiplicities(self.blocks)

    def sums(self, left: np.ndarray, right: np.ndarray) -> Sums:
        """In each resample, the mass and energy of each column of `left` with each of `right`."""
        return self._resampled(*self.block_sums(left, right))

    def block_sums(self, left: np.ndarray, right: np.ndarray) -> Sums:
        """The same two sums within each block."""
        weighted = (left.T * self.chain.pi / self.starts).T
        lags = (0, self.fit.settings.lagtime)
        return self._frames.lagged_sums(
            self._states, weighted, right, lags, self.blocks.cuts, pair_step(self.fit)
        )

    def _resampled(self, mass: np.ndarray, energy: np.ndarray) -> Sums:
        rows = self._multiplicities
        return np.tensordot(rows, mass, 1), np.tensordot(rows, energy, 1)

    def gaps(self, right: np.ndarray) -> np.ndarray:
        """The gaps of the chain projected on the eigenvectors `right`, in rising order."""
        mass, energy = self.sums(right, right)
        # A process that a resample lacks altogether gets the gap 1, that of no process.
        ridge = 1e-13 * np.eye(right.shape[1])
        matrices = np.linalg.solve(mass + ridge, energy + ridge)[:, 1:, 1:]
        return np.sort(np.linalg.eigvals(matrices).real, axis=1)

    def two_lag_gaps(self) -> np.ndarray:
        """The gap of each process with the model's delay; NaN where that does not correct it."""
        gaps = [estimate.gaps(self.fit.settings.lagtime) for estimate in self._estimates]
        return np.array(gaps) if gaps else np.empty((len(self._multiplicities), 0))

    @cached_property
    def _estimates(self) -> list[TwoLagEstimate]:
        """The estimate of each row at the model's delay. It is empty if that corrects nothing."""
        estimate = self.fit.two_lag
        if estimate is None or not estimate.usable.any():
            return []
        choice = delay_choice(self.fit)
        if choice is None:
            return []
        sums = choice.estimator.sums(estimate.delay, 1, estimate.basis.shape[1], self.blocks.cuts)
        masses, changes = self._resampled(*sums)
        return [estimate, *map(estimate.resampled, masses[1:], changes[1:])]

    @cached_property
    def corrected_modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvectors that a delay corrects in some row, and their gaps before and after."""
        corrected = self.two_lag_gaps()
        n = corrected.shape[1]
        if n == 0:
            return np.empty((len(self.starts), 0)), corrected, corrected
        values, right = self.chain.slow(1 + n + SPARE_MODES, MODE_ACCURACY)
        plain = self.gaps(right)[:, :n]
        plain *= (1 - values[1 : 1 + n]) / plain[0]
        return right[:, 1 : 1 + n], plain, np.where(np.isnan(corrected), plain, corrected)

    @cached_property
    def populations(self) -> np.ndarray:
        """The populations of each resample's model, with the delay's correction if it has one."""
        if not self.fit.settings.corrects_populations or not self._estimates:
            return self.plain_populations
        pairs = zip(self.plain_populations[1:], self._estimates[1:], strict=True)
        reweighted = [corrected_populations(pi, found)[0] for pi, found in pairs]
        return np.array([self.fit.chain().pi, *reweighted])

    @cached_property
    def plain_populations(self) -> np.ndarray:
        """The populations of each resample before any delay correction.

        They are `u` times the resample's visits. Its flows into and out of a state no longer
        balance under `u`, so a Laplacian solve shifts `log u` until they do.
        """
        leaving, entering = self._flows()
        net = entering - leaving
        change = self._multiplicities - 1
        laplacian = Laplacian(fluxes(self.chain.matrix, self.chain.pi))
        # The solve is linear, so it is done for the blocks or the resamples, whichever are fewer.
        if len(self.blocks) < len(change):
            shift = change @ laplacian.estimate(net.T.toarray(), _SHIFT_ACCURACY).T
        else:
            shift = laplacian.estimate((change @ net).T, _SHIFT_ACCURACY).T
        shift -= (shift @ self.chain.pi)[:, None]
        weights = (self._multiplicities @ leaving) * np.exp(np.clip(shift, -30, 30))
        with np.errstate(invalid="ignore"):
            return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def links(self) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """The transitions within the connected set: their counts by block, their `i` and `j`."""
        whole = self._whole
        rows = np.full(whole.shape[0], -1)
        rows[self._states] = np.arange(len(self._states))
        i = rows[entry_rows(whole)]
        j = rows[whole.indices]
        inside = np.flatnonzero((i >= 0) & (j >= 0))
        lagtime = self.fit.settings.lagtime
        pairs = counts_by_block(self._frames, self.blocks, whole, lagtime, pair_step(self.fit))
        if len(inside) < whole.nnz:
            pairs = pairs[:, inside]
        return pairs, i[inside], j[inside]

    def _flows(self) -> list[csr_array]:
        """By block and state, the sums of `u` over the pairs that start there, and that end."""
        pairs, i, j = self.links
        u = (self.chain.pi / self.starts)[i]
        shape = (len(i), len(self.starts))
        return [pairs @ csr_array((u, state, np.arange(len(i) + 1)), shape) for state in (i, j)]


class FixedProjection(Projection):
    """The resamples under a prescribed `pi`. To first order, the fit then has the pooled flux

        F_ij = (C_ij + C_ji) / (e_i + e_j)        e_i = c_i / pi_i

    So the mass is fixed, and the energy `sum F df dh` follows the counts and the exposures `e`.
    """

    def block_sums(self, left: np.ndarray, right: np.ndarray) -> Sums:
        pairs, i, j = self.links
        pi = self.chain.pi
        n_blocks = len(self.blocks)
        exposure = self.starts / pi
        counts = pairs.sum(axis=0)
        pooled = 1 / (exposure[i] + exposure[j])
        energy = np.empty((n_blocks, left.shape[1], right.shape[1]))
        for a, b in np.ndindex(energy.shape[1:]):
            # A count adds the energy `each`. It also adds to the exposure of the state that it
            # starts in, which dilutes the flux of all that state's transitions.
            each = pooled * (left[i, a] - left[j, a]) * (right[i, b] - right[j, b])
            diluted = np.bincount(np.r_[i, j], np.tile(counts * each * pooled, 2), len(pi)) / pi
            energy[:, a, b] = pairs @ (each - diluted[i]) + counts @ each / n_blocks
        return np.broadcast_to((left.T * pi) @ right / n_blocks, energy.shape), energy

    @cached_property
    def plain_populations(self) -> np.ndarray:
        return np.broadcast_to(self.chain.pi, (len(self._multiplicities), len(self.starts)))


class ReweightedProjection(FixedProjection):
    """The resamples under a `pi` that has errors, as from biased runs. Each draws its own `pi`.

    Those errors can be a kT or more, which is too much for first order. So the pooled flux is
    formed from each resample's own counts and `pi`.
    """

    def sums(self, left: np.ndarray, right: np.ndarray) -> Sums:
        pairs, i, j = self.links
        left_steps = (left[i] - left[j]).T
        right_steps = right[i] - right[j]
        masses = []
        energies = []
        for multiplicities, pi in zip(self._multiplicities, self.plain_populations, strict=True):
            counts = multiplicities @ pairs
            exposure = np.bincount(i, counts, len(pi)) / pi
            flux = counts / np.maximum(exposure[i] + exposure[j], 1)
            masses.append((left.T * pi) @ right)
            energies.append((left_steps * flux) @ right_steps)
        return np.array(masses), np.array(energies)

    @cached_property
    def plain_populations(self) -> np.ndarray:
        settings = self.fit.settings
        drawn = [self._resampling.settings(settings, k) for k in range(self._resampling.n_samples)]
        populations = np.array([np.asarray(one.pi)[self.fit.labels] for one in (settings, *drawn)])
        return populations / populations.sum(axis=1, keepdims=True)


def project(fit: Fit, blocks: BootstrapBlocks, resampling: Resampling) -> Projection:
    """The kind of projection that suits the fit's `pi`: estimated, exact, or given with errors."""
    if fit.settings.pi_errors is not None:
        return ReweightedProjection(fit, blocks, resampling)
    kind = Projection if fit.settings.pi is None else FixedProjection
    return kind(fit, blocks, resampling)
