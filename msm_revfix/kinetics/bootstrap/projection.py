"""Resampling without refitting: the counts are projected on a few functions of the state.

For functions `f` and `h`, and `u = pi / c` with `c` the row sums of the counts, each unit has

    mass = sum u(x) f(x) h(x)        energy = sum u(x) f(x) (h(x) - h(x'))

over its pairs `(x, x')`. On all the data these are `<f, h>` and `<f, (I - A) h>` under `pi`. Where
`f` and `h` solve the problem in question, their ratio is stationary in both, so that resampling
the two sums is the refit to first order. Row 0 of every result is all the data, and the other
rows are the resamples.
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
    frames_behind,
    pair_step,
    pairs_by_unit,
    whole_pairs,
)
from msm_revfix.msm.delay.correction import corrected_populations, delay_choice
from msm_revfix.msm.delay.two_lags import TwoLagEstimate
from msm_revfix.msm.fit import Fit

SPARE_MODES = 2  # beyond those wanted, so that a resample can reorder the processes
MODE_ACCURACY = 1e-8
Sums = tuple[np.ndarray, np.ndarray]


class Projection:
    """The resamples of the largest set of a fit. `chain` is that before any delay correction."""

    def __init__(self, fit: Fit, units: BootstrapBlocks, resampling: Resampling) -> None:
        self.fit, self.chain, self.units = fit, fit.plain.chain(), units
        self._frames, self._states = frames_behind(fit), fit.sets.members(0)
        self._whole, self._resampling = whole_pairs(fit), resampling
        self.starts = row_sums(restrict(self._whole, self._states))

    @cached_property
    def _times(self) -> np.ndarray:
        return np.vstack([np.ones(len(self.units)), self._resampling.draws(self.units)])

    def forms(self, left: np.ndarray, right: np.ndarray) -> Sums:
        """The mass and the energy of each column of `left` with each of `right`."""
        return self._resampled(self.unit_forms(left, right))

    def unit_forms(self, left: np.ndarray, right: np.ndarray) -> Sums:
        weighted, lags = (left.T * self.chain.pi / self.starts).T, (0, self.fit.settings.lagtime)
        cuts, step = self.units.cuts, pair_step(self.fit)
        return self._frames.lagged_sums(self._states, weighted, right, lags, cuts, step)

    def _resampled(self, sums: Sums) -> Sums:
        return np.tensordot(self._times, sums[0], 1), np.tensordot(self._times, sums[1], 1)

    def gaps(self, right: np.ndarray) -> np.ndarray:
        """`1 - eigenvalue` of the chain projected on the eigenvectors `right`, in rising order."""
        mass, energy = self.forms(right, right)
        # A process that a resample lacks altogether gets the gap 1, that of no process.
        ridge = 1e-13 * np.eye(right.shape[1])
        matrices = np.linalg.solve(mass + ridge, energy + ridge)[:, 1:, 1:]
        return np.sort(np.linalg.eigvals(matrices).real, axis=1)

    def two_lag_gaps(self) -> np.ndarray:
        """The gap of each process with the model's delay; NaN where that corrects none."""
        gaps = [estimate.gaps(self.fit.settings.lagtime) for estimate in self._estimates]
        return np.array(gaps) if gaps else np.empty((len(self._times), 0))

    @cached_property
    def _estimates(self) -> list[TwoLagEstimate]:
        """That of each row at the model's delay, or none at all if that corrects nothing."""
        estimate = self.fit.two_lag
        if estimate is None or not estimate.usable.any() or not (choice := delay_choice(self.fit)):
            return []
        sums = choice.pencils.sums(estimate.delay, 1, estimate.basis.shape[1], self.units.cuts)
        masses, changes = self._resampled(sums)
        return [estimate, *map(estimate.resampled, masses[1:], changes[1:])]

    @cached_property
    def corrected_modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvectors that a delay corrects in some row, with plain and corrected gaps."""
        corrected = self.two_lag_gaps()
        if not (n := corrected.shape[1]):
            return np.empty((len(self.starts), 0)), corrected, corrected
        values, right = self.chain.slow(1 + n + SPARE_MODES, MODE_ACCURACY)
        plain = self.gaps(right)[:, :n]
        plain *= (1 - values[1 : 1 + n]) / plain[0]
        return right[:, 1 : 1 + n], plain, np.where(np.isnan(corrected), plain, corrected)

    @cached_property
    def populations(self) -> np.ndarray:
        """Those of each resample's model, so with the delay's correction if there is one."""
        if not self.fit.settings.corrects_populations or not self._estimates:
            return self.plain_populations
        pairs = zip(self.plain_populations[1:], self._estimates[1:], strict=True)
        tilted = [corrected_populations(pi, found)[0] for pi, found in pairs]
        return np.array([self.fit.chain().pi, *tilted])

    @cached_property
    def plain_populations(self) -> np.ndarray:
        """`u` times the resampled visits, with `u` shifted to make the net flows vanish again."""
        leaving, entering = self._flows
        net, change = entering - leaving, self._times - 1
        laplacian = Laplacian(fluxes(self.chain.matrix, self.chain.pi))
        if len(self.units) < len(change):
            shift = change @ laplacian.estimate(net.T.toarray(), 1e-3).T
        else:
            shift = laplacian.estimate((change @ net).T, 1e-3).T
        shift -= (shift @ self.chain.pi)[:, None]
        weights = (self._times @ leaving) * np.exp(np.clip(shift, -30, 30))
        with np.errstate(invalid="ignore"):
            return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def links(self) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """The counts of each unit on each pair within the set, and the two rows of each pair."""
        whole, rows = self._whole, np.full(self._whole.shape[0], -1)
        rows[self._states] = np.arange(len(self._states))
        i, j = rows[entry_rows(whole)], rows[whole.indices]
        lagtime, inside = self.fit.settings.lagtime, np.flatnonzero((i >= 0) & (j >= 0))
        pairs = pairs_by_unit(self._frames, self.units, whole, lagtime, pair_step(self.fit))
        return pairs if len(inside) == whole.nnz else pairs[:, inside], i[inside], j[inside]

    @cached_property
    def _flows(self) -> tuple[csr_array, csr_array]:
        """For each unit and state, the sums of `u` over the pairs that start and that end there."""
        pairs, i, j = self.links
        u, shape = (self.chain.pi / self.starts)[i], (len(i), len(self.starts))
        leaving, entering = (csr_array((u, end, np.arange(len(i) + 1)), shape) for end in (i, j))
        return pairs @ leaving, pairs @ entering


class FixedProjection(Projection):
    """Under a prescribed `pi`, where the fit has to first order the pooled flux

        F_ij = (C_ij + C_ji) / (e_i + e_j)        e_i = c_i / pi_i

    So the mass is fixed, and the energy `sum F df dh` follows the counts and the exposures `e`.
    """

    def unit_forms(self, left: np.ndarray, right: np.ndarray) -> Sums:
        (pairs, i, j), pi, n_units = self.links, self.chain.pi, len(self.units)
        exposure, counts = self.starts / pi, pairs.sum(axis=0)
        pooled = 1 / (exposure[i] + exposure[j])
        energy = np.empty((n_units, left.shape[1], right.shape[1]))
        for a, b in np.ndindex(energy.shape[1:]):
            each = pooled * (left[i, a] - left[j, a]) * (right[i, b] - right[j, b])
            diluted = np.bincount(np.r_[i, j], np.tile(counts * each * pooled, 2), len(pi)) / pi
            energy[:, a, b] = pairs @ (each - diluted[i]) + counts @ each / n_units
        return np.broadcast_to((left.T * pi) @ right / n_units, energy.shape), energy

    @cached_property
    def plain_populations(self) -> np.ndarray:
        return np.broadcast_to(self.chain.pi, (len(self._times), len(self.starts)))


class ReweightedProjection(FixedProjection):
    """Under a `pi` from biased runs, which each resample draws anew.

    Its errors can be a kT or more, which is too much for first order. So the pooled flux is formed
    from each resample's own counts and `pi`.
    """

    def forms(self, left: np.ndarray, right: np.ndarray) -> Sums:
        (pairs, i, j), n = self.links, len(self.starts)
        mass, energy = np.empty((2, len(self._times), left.shape[1], right.shape[1]))
        steps = (left[i] - left[j]).T, right[i] - right[j]
        for k, (times, pi) in enumerate(zip(self._times, self.plain_populations, strict=True)):
            counts = times @ pairs
            exposure = np.bincount(i, counts, n) / pi
            flux = counts / np.maximum(exposure[i] + exposure[j], 1)
            mass[k], energy[k] = (left.T * pi) @ right, (steps[0] * flux) @ steps[1]
        return mass, energy

    @cached_property
    def plain_populations(self) -> np.ndarray:
        settings, numbers = self.fit.settings, range(self._resampling.n_samples)
        drawn = [settings, *(self._resampling.settings(settings, k) for k in numbers)]
        populations = np.array([np.asarray(one.pi)[self.fit.labels] for one in drawn])
        return populations / populations.sum(axis=1, keepdims=True)


def project(fit: Fit, units: BootstrapBlocks, resampling: Resampling) -> Projection:
    if fit.settings.pi_errors is not None:
        return ReweightedProjection(fit, units, resampling)
    return (Projection if fit.settings.pi is None else FixedProjection)(fit, units, resampling)
