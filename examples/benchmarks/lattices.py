"""Lattice walks, whose kinetics are exact, seen through states that hide part of them."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import systems
from sklearn.cluster import KMeans

SIDE = 30
X, Y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1.5, 1.5, SIDE)] * 2, indexing="ij"))


@dataclass
class Lattice:
    """`step` moves the walker for one frame, and `state` is what is seen of each site."""

    step: np.ndarray
    pi: np.ndarray
    state: np.ndarray

    @cached_property
    def modes(self):
        root = np.sqrt(self.pi)
        values, vectors = np.linalg.eigh(root[:, None] * self.step / root)
        return values[::-1], vectors[:, ::-1] / root[:, None]

    @property
    def slowest(self):
        return -1 / np.log(self.modes[0][1])

    @property
    def populations(self):
        return np.bincount(self.state, self.pi)

    @cached_property
    def passage(self):
        """The mean frames from the core of one well to that of the other, on the lattice itself."""
        slowest, sites = self.modes[1][:, 1], [np.isin(self.state, end) for end in self.ends]
        first, last = (np.average(slowest, weights=self.pi * inside) for inside in sites)
        place = (slowest - first) / (last - first)
        source, target = place < 0.05, place > 0.95
        steps = np.linalg.solve(
            (np.eye(len(self.pi)) - self.step)[np.ix_(~target, ~target)], np.ones((~target).sum())
        )
        return np.average(steps, weights=(self.pi * source)[~target])

    def relaxed(self, n_frames):
        """The chance of each state, so long after a start in the first of the `ends`."""
        values, right = self.modes
        start = self.pi * np.isin(self.state, self.ends[0])
        return (
            np.bincount(self.state, right @ (start @ right * values**n_frames) * self.pi)
            / start.sum()
        )

    @cached_property
    def ends(self):
        """The states within 5% of either end of the slowest eigenvector, the rarer ones first."""
        mean = np.bincount(self.state, self.pi * self.modes[1][:, 1])
        mean /= self.populations
        place = (mean - mean.min()) / np.ptp(mean)
        ends = [np.flatnonzero(place < 0.05), np.flatnonzero(place > 0.95)]
        return sorted(ends, key=lambda states: self.populations[states].sum())

    def runs(self, n_runs, n_frames, rng):
        """Started as at twice the temperature, and three times as often at the rarer end."""
        start = np.sqrt(self.pi) * np.where(np.isin(self.state, self.ends[0]), 3, 1)
        sites = rng.choice(len(start), n_runs, p=start / start.sum())
        return list(self.state[systems.walks(self.step, sites, n_frames, rng)])


def metropolis(energy, shape, moves):
    """The matrix of so many moves between neighbours, and the Boltzmann weights."""
    index, pi = np.arange(energy.size).reshape(shape), np.exp(-energy) / np.exp(-energy).sum()
    flux = np.zeros((energy.size,) * 2)
    for axis in range(len(shape)):
        i, j = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
        flux[i, j] = flux[j, i] = np.minimum(pi[i], pi[j]) / (2 * len(shape) + 1)
    step = np.linalg.matrix_power((flux + np.diag(pi - flux.sum(axis=1))) / pi[:, None], moves)
    return step, pi


def bins(coordinate, n):
    return np.minimum((coordinate - coordinate.min()) / np.ptp(coordinate) * n, n - 1).astype(int)


def double_well(n_sites, moves):
    x = np.linspace(-1.5, 1.5, n_sites)
    return metropolis(4 * (x**2 - 1) ** 2 + 0.3 * x, (n_sites,), moves)


@cache
def three_wells():
    wells = [(-0.9, -0.6, 7), (0.9, -0.6, 6.5), (0.1, 0.9, 5.5)]  # place, and depth in kT
    energy = -sum(depth * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.45) for x, y, depth in wells)
    return metropolis(energy + 0.3 * (X**4 + Y**4), (SIDE, SIDE), 8)


def clustered(n_states):
    step, pi = three_wells()
    kmeans = KMeans(n_states, n_init=1, random_state=0)
    return Lattice(step, pi, kmeans.fit_predict(np.c_[X, Y], sample_weight=np.sqrt(pi)))


def skewed():
    step, pi = metropolis(4 * (X**2 - 1) ** 2 + 0.3 * X + 2 * Y**2, (SIDE, SIDE), 8)
    return Lattice(step, pi, bins(X + Y, 20))


HIDDEN = {
    "double well, 7 bins": lambda: Lattice(*double_well(63, 8), np.arange(63) // 9),
    "three wells, 8 k-means states": lambda: clustered(8),
    "three wells, 100 k-means states": lambda: clustered(100),
    "double well, 20 bins at 45 degrees": skewed,
    "three wells, 20 bins on one axis": lambda: Lattice(*three_wells(), bins(X, 20)),
}
MARKOV = {"double well, every site (Markov)": lambda: Lattice(*double_well(21, 1), np.arange(21))}


@cache
def hidden(name):
    return (HIDDEN | MARKOV)[name]()
