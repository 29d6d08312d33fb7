"""Adaptive sampling of walks over a high barrier, whose slowest timescale is exact."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

LENGTH, ROUNDS = 50, 20  # the frames of a run, and the rounds of a campaign
_MOVES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])


@dataclass(frozen=True)
class Valley:
    """A Metropolis walk on a square lattice, along a bent valley with a well at each end.

    A frame has as many moves as make the slowest timescale about a thousand runs long.
    """

    barrier: float = 9
    tilt: float = 0.5
    bend: float = 1
    stiffness: float = 8
    trap: float = 0  # the depth of a dead end beside the first well
    side: int = 60

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([seed, 3])
        return cls(*rng.uniform([8, -1, 0.4, 4], [10.5, 1, 1.2, 12]), trap=seed % 2 * 5)

    @cached_property
    def points(self):
        return np.stack(
            np.meshgrid(*[np.linspace(-1.5, 1.5, self.side)] * 2, indexing="ij"), -1
        ).reshape(-1, 2)

    @cached_property
    def energy(self):
        x, y = self.points.T
        across = y - self.bend * (x**2 - 0.7)
        trap = self.trap * np.exp(-((x + 1) ** 2 + (across + 0.8) ** 2) / 0.06)
        return self.barrier * (x**2 - 1) ** 2 + self.tilt * x + self.stiffness * across**2 - trap

    @cached_property
    def neighbours(self):
        cells = np.stack(np.divmod(np.arange(self.side**2), self.side), -1)[:, None] + _MOVES
        return cells.clip(0, self.side - 1) @ [self.side, 1]

    @cached_property
    def _gap(self):
        rise = self.energy[self.neighbours] - self.energy[:, None]
        sites = np.repeat(np.arange(len(rise)), 4), self.neighbours.ravel()
        links = sparse.csc_array((np.exp(-np.abs(rise).ravel() / 2) / 4, sites))
        generator = sparse.diags_array(np.exp(-rise.clip(0)).mean(axis=1)) - links
        return np.sort(eigsh(generator.tocsc(), 2, sigma=-1e-9, v0=np.ones(len(rise)))[0])[1]

    @cached_property
    def moves(self):
        return max(round(1 / self._gap / (1000 * LENGTH)), 1)

    @property
    def slowest(self):
        return -1 / np.log1p(-self._gap) / self.moves

    @property
    def start(self):
        return np.where(self.points[:, 0] < 0, self.energy, np.inf).argmin()

    def runs(self, starts, rng, length=LENGTH):
        sites, frames = np.array(starts), [np.array(starts)]
        for _ in range(length - 1):
            for way, draw in zip(
                rng.integers(4, size=(self.moves, len(sites))),
                rng.exponential(size=(self.moves, len(sites))),
                strict=True,
            ):
                trial = self.neighbours[sites, way]
                sites = np.where(self.energy[trial] - self.energy[sites] < draw, trial, sites)
            frames.append(sites)
        return np.array(frames).T

    def states(self, sites, n_bins):
        """On a grid of so many bins a side."""
        row, column = (cell * n_bins // self.side for cell in np.divmod(sites, self.side))
        return row * n_bins + column

    def features(self, sites, n_more, rng):
        """The position with a little noise, and some features of pure noise, all mixed."""
        points = self.points[sites] + rng.normal(0, 0.01, (*sites.shape, 2))
        features = np.concatenate([points, rng.normal(0, 0.3, (*sites.shape, n_more))], -1)
        return list(features @ np.linalg.qr(rng.normal(size=(2 + n_more,) * 2))[0])


def least_counts(dtrajs, n_runs, rng):
    """Random frames of states that are drawn by one over their visits."""
    labels = np.concatenate(dtrajs)
    weights = np.bincount(labels)[labels] ** -2.0
    return np.column_stack(
        np.divmod(rng.choice(len(labels), n_runs, p=weights / weights.sum()), LENGTH)
    )


def campaign(system, policy, n_runs, n_bins, rng, rounds=ROUNDS):
    """The sites of all runs. The policy sees them on a grid, and returns rows of run and frame."""
    sites = system.runs(np.full(n_runs, system.start), rng)
    for _ in range(rounds - 1):
        run, frame = policy(list(system.states(sites, n_bins)), n_runs, rng).T
        sites = np.vstack([sites, system.runs(sites[run, frame], rng)])
    return sites
