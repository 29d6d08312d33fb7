"""Lattice walks, whose kinetics are exact, seen through states that hide part of them."""

import warnings
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import systems
from deeptime.markov import pcca
from sklearn.cluster import KMeans

SIDE = 30
X, Y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1.5, 1.5, SIDE)] * 2, indexing="ij"))


@dataclass
class Lattice:
    """`step` moves the walker for one frame, and `state` is what is seen of each site."""

    step: np.ndarray
    pi: np.ndarray
    state: np.ndarray
    start: np.ndarray | None = None  # the weights of the sites at which runs begin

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
        """The mean frames from the first of the `ends` to the second, on the lattice itself."""
        return self.passage_between(*map(self.core_sites, self.ends))

    def passage_between(self, source, target):
        """The exact mean first-passage time between two masks of sites."""
        steps = np.linalg.solve(
            (np.eye(len(self.pi)) - self.step)[np.ix_(~target, ~target)], np.ones((~target).sum())
        )
        return np.average(steps, weights=(self.pi * source)[~target])

    @cached_property
    def cores(self):
        """A column for each well: the sites that PCCA+ gives to it by over 90%."""
        times = -1 / np.log(self.modes[0][1:7])
        n_wells = 2 + np.flatnonzero(times[:-1] > 2.5 * times[1:]).max(initial=0)
        with warnings.catch_warnings(action="ignore"):  # of imaginary parts that are rounding
            return pcca(self.step, n_wells, self.pi).memberships > 0.9

    def core_sites(self, states):
        """The sites of these states that lie in the cores of the wells that they stand for."""
        inside = np.isin(self.state, states)
        shares = (self.pi * inside) @ self.cores
        return inside & self.cores[:, shares >= 0.25 * shares.max()].any(axis=1)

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
        start = self.start
        if start is None:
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
def wells(*places, width=0.45, moves=8):
    """Gaussian wells in a plane, each given by its x, its y and its depth in kT."""
    energy = -sum(depth * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / width) for x, y, depth in places)
    return metropolis(energy + 0.3 * (X**4 + Y**4), (SIDE, SIDE), moves)


def three_wells():
    return wells((-0.9, -0.6, 7), (0.9, -0.6, 6.5), (0.1, 0.9, 5.5))


def four_wells():
    places = (-0.8, -0.8, 6.5), (0.8, -0.8, 5.5), (-0.7, 0.8, 5), (0.8, 0.8, 6.8)
    return wells(*places, width=0.3, moves=14)


def two_unequal_wells():
    return wells((-0.8, -0.3, 7.5), (0.8, 0.4, 6), width=0.35, moves=12)


def wells_in_a_row():
    return wells((-1, -0.7, 6.5), (0, 0.2, 5), (1, -0.5, 6), width=0.25, moves=10)


def channel(barrier, tilt, stiffness, moves, bend=0.0):
    """A double well along x, in a valley that may bend."""
    energy = barrier * (X**2 - 1) ** 2 + tilt * X + stiffness * (Y - bend * (X**2 - 0.7)) ** 2
    return metropolis(energy, (SIDE, SIDE), moves)


def rough(seed, moves):
    """A double well on a line, with random bumps of about 0.6 kT."""
    x, rng = np.linspace(-1.4, 1.4, 60), np.random.default_rng(seed)
    bumps = np.convolve(rng.normal(size=62), np.ones(3) / 3, "valid")
    return metropolis(3 * (x**2 - 1) ** 2 - 0.4 * x + bumps, (60,), moves)


def clustered(walk, n_states, seed=0):
    step, pi = walk
    kmeans = KMeans(n_states, n_init=1, random_state=seed)
    return Lattice(step, pi, kmeans.fit_predict(np.c_[X, Y], sample_weight=np.sqrt(pi)))


def mislabelled(walk, state, share):
    """Each frame shows a random other site's state with the probability `share`.

    Every site has a copy for each state that it may show, so the kinetics stay exact.
    """
    (step, pi), n = walk, state.max() + 1
    shown = (1 - share) * np.eye(n)[state] + share / n
    step = np.repeat(np.repeat(step, n, axis=0), n, axis=1) * shown.ravel()
    return Lattice(step, (pi[:, None] * shown).ravel(), np.tile(np.arange(n), len(pi)))


def with_trap(barrier):
    """Two wells in which all runs start, and behind a barrier a third that none can leave."""
    x = np.linspace(0, 6, 42)
    energy = np.interp(x, range(7), [5, 0, 2.5, 0.5, barrier, -12, 0])
    step, pi = metropolis(energy, (42,), 6)
    return Lattice(step, pi, np.arange(42) // 2, np.sqrt(pi) * (x < 3.5))


HIDDEN = {
    "double well, 7 bins": lambda: Lattice(*double_well(63, 8), np.arange(63) // 9),
    "three wells, 8 k-means states": lambda: clustered(three_wells(), 8),
    "three wells, 100 k-means states": lambda: clustered(three_wells(), 100),
    "double well, 20 bins at 45 degrees": lambda: Lattice(*channel(4, 0.3, 2, 8), bins(X + Y, 20)),
    "three wells, 20 bins on one axis": lambda: Lattice(*three_wells(), bins(X, 20)),
    "four wells, 15 k-means states": lambda: clustered(four_wells(), 15),
    "bent valley, 3 x 3 grid": lambda: Lattice(
        *channel(3.5, 0.4, 4, 8, bend=0.8), 3 * bins(X, 3) + bins(Y, 3)
    ),
    "rough double well, 5 bins": lambda: Lattice(*rough(1, 14), np.arange(60) // 12),
    "double well, 2% of frames mislabelled": lambda: mislabelled(
        double_well(30, 4), np.arange(30) // 5, 0.02
    ),
}
MARKOV = {"double well, every site (Markov)": lambda: Lattice(*double_well(21, 1), np.arange(21))}
TRAPS = {"trap": lambda: with_trap(6), "rarely entered trap": lambda: with_trap(8)}
# The constants of the automatic delay and of the verdict were chosen on these. No table has them.
TUNING = {
    "two unequal wells, 6 states": lambda: clustered(two_unequal_wells(), 6, seed=1),
    "two unequal wells, 40 states": lambda: clustered(two_unequal_wells(), 40, seed=1),
    "wells in a row, 10 states": lambda: clustered(wells_in_a_row(), 10, seed=1),
    "wells in a row, 12 bins": lambda: Lattice(*wells_in_a_row(), bins(X, 12)),
    "valley, 10 bins at 30 degrees": lambda: Lattice(
        *channel(3, -0.5, 3, 6), bins(X + 0.58 * Y, 10)
    ),
    "another rough double well, 4 bins": lambda: Lattice(*rough(7, 20), np.arange(60) // 15),
    "double well, cut off centre": lambda: Lattice(
        *double_well(45, 6), np.digitize(np.arange(45), [10, 19, 33])
    ),
    "double well, 5% mislabelled": lambda: mislabelled(
        double_well(24, 3), np.arange(24) // 6, 0.05
    ),
    "double well, 15 sites (Markov)": lambda: Lattice(*double_well(15, 1), np.arange(15)),
}


@cache
def hidden(name):
    return (HIDDEN | MARKOV | TRAPS | TUNING)[name]()
