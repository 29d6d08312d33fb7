"""Features whose slowest timescale is exact: toy proteins, and a diffusion seen through a warp."""

from dataclasses import dataclass

import lattices
import numpy as np
import systems
from scipy.signal import lfilter


@dataclass
class Sampled:
    runs: list[np.ndarray]
    slowest: float  # frames
    events: int  # the passages between the two ends of the slowest process, either way
    periodic: bool


def toy_protein(seed, n_events):
    """9 to 60 torsions hop among three rotamers. A hidden chain of two or three states steers a few
    of them, whose rotamers lie only about 50 degrees apart. Every process is Markov, so the slowest
    timescale is that of the hidden chain."""
    rng = np.random.default_rng([seed, 1])
    n_hidden, n_torsions = rng.integers(2, 4), rng.integers(9, 61)
    pi, slowest = rng.dirichlet(np.full(n_hidden, 6)), rng.uniform(150, 600)
    flux = np.diag(rng.uniform(0.5, 2, n_hidden - 1), 1)
    rates = (flux + flux.T) / pi[:, None]
    rates -= np.diag(rates.sum(axis=1))
    rates *= np.expm1(-1 / slowest) / np.sort(np.linalg.eigvals(rates).real)[-2]
    hidden, events = _walks(np.eye(n_hidden) + rates, pi, slowest, n_events, rng)
    angles = np.empty((*hidden.shape, n_torsions), np.float32)
    steered = rng.choice(n_torsions, rng.integers(1, 4), replace=False)
    for k in range(n_torsions):
        hops = rng.random(hidden.shape) < 1 / rng.uniform(2, slowest / 8)
        drawn = rng.choice(3, hidden.shape, p=rng.dirichlet([4, 4, 4]))
        if k in steered:  # it hops often, mostly to the rotamer of the hidden state
            hops = rng.random(hidden.shape) < 1 / rng.uniform(1, 8)
            drawn = np.where(rng.random(hidden.shape) < rng.uniform(0.6, 1), hidden, drawn)
        last = np.maximum.accumulate(hops * np.arange(hidden.shape[1]), axis=1)
        apart = rng.uniform(40, 60) if k in steered else 120
        centres = rng.uniform(-180, 180) + apart * np.take_along_axis(drawn, last, 1)
        angles[:, :, k] = (centres + rng.normal(0, 12, hidden.shape) + 180) % 360 - 180
    return Sampled(list(angles), slowest, events, periodic=True)


def warped_diffusion(seed, n_events):
    """A walk in a rough double well, and 2 to 7 faster coordinates. Each of 6 to 30 features is a
    nonlinear function of a random mixture of all of them, with noise and a unit of its own."""
    rng, x = np.random.default_rng([seed, 2]), np.linspace(-1.4, 1.4, 50)
    bumps = np.convolve(rng.normal(0, 0.7, 52), np.ones(3) / 3, "valid")
    energy = rng.uniform(1, 3.5) * (x**2 - 1) ** 2 + rng.uniform(-0.4, 0.4) * x + bumps
    step = lattices.metropolis(energy, (50,), 1)[0]
    gap = 1 - np.linalg.eigvalsh(np.sqrt(step * step.T))[-2]
    moves = max(round(1 / gap / rng.uniform(150, 500)), 1)
    step, pi = lattices.metropolis(energy, (50,), moves)
    slowest = -1 / np.log1p(-gap) / moves
    sites, events = _walks(step, pi, slowest, n_events, rng)
    latent = [0.6 * x[sites]]
    for time in rng.uniform(1, slowest / 10, rng.integers(2, 8)):
        memory, noise = np.exp(-1 / time), rng.normal(size=sites.shape)
        noise[:, 1:] *= np.sqrt(1 - memory**2)
        latent.append(lfilter([1], [1, -memory], noise))
    n_features = rng.integers(max(6, 2 * len(latent)), 31)
    mixed = np.stack(latent, -1) @ rng.normal(size=(len(latent), n_features)) / np.sqrt(len(latent))
    mixed += rng.normal(0, 0.7, n_features)
    warps = [np.tanh, np.sin, lambda u: np.sqrt(1 + u**2), lambda u: 1 / (1 + u**2)]
    features = np.stack([warps[k % 4](mixed[..., k]) for k in range(n_features)], -1)
    features += rng.normal(0, 0.05, features.shape)
    features *= rng.uniform(0.5, 2, n_features)
    return Sampled(list(features.astype(np.float32)), slowest, events, periodic=False)


def _walks(step, pi, slowest, n_events, rng):
    """4 to 40 runs from equilibrium that hold about so many events, and how many they do hold."""
    vectors = np.linalg.eigh(np.sqrt(step * step.T))[1]
    side = vectors[:, -2] / np.sqrt(pi)
    side = np.select([side > 0.7 * side.max(), side < 0.7 * side.min()], [1, -1], 0)
    share = np.sum(pi[vectors[:, -2] > 0])
    n_runs = int(np.clip(rng.integers(4, 41), 1, n_events / 3))
    length = int(n_events * slowest / (2 * share * (1 - share)) / n_runs)
    paths = systems.walks(step, rng.choice(len(pi), n_runs, p=pi), length, rng)
    ends = (side[path][side[path] != 0] for path in paths)
    return paths, sum(np.count_nonzero(np.diff(visited)) for visited in ends)


FAMILIES = {"toy proteins": toy_protein, "warped diffusions": warped_diffusion}
