"""The chains and the data that the benchmarks run on."""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from numba import njit
from scipy import sparse

import msm_revfix as mr


def normalised(matrix):
    return sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix


def two_wells(shape, barrier, reach=1):
    """The flux of a Metropolis walk on a grid, with a barrier in kT across its first axis.

    A move goes to any cell within the squared distance `reach`.
    """
    axes = np.meshgrid(*(np.linspace(-1.3, 1.3, n) for n in shape), indexing="ij")
    energy = barrier * (axes[0] ** 2 - 1) ** 2 + sum(axis**2 for axis in axes[1:]) / 2
    weight, index = np.exp(-energy).ravel(), np.arange(energy.size).reshape(shape)
    span = range(-int(reach**0.5), int(reach**0.5) + 1)
    moves = [m for m in product(span, repeat=len(shape)) if 0 < np.dot(m, m) <= reach]

    def ends(sign):
        boxes = (tuple(slice(max(sign * k, 0), min(sign * k, 0) or None) for k in m) for m in moves)
        return np.concatenate([index[box].ravel() for box in boxes])

    i, j = ends(1), ends(-1)
    flux = sparse.csr_array((np.minimum(weight[i], weight[j]) / (len(moves) + 1), (i, j)))
    return sparse.csr_array(flux + sparse.diags_array(weight - flux.sum(axis=1))) / weight.sum()


def walks(matrix, starts, n_frames, rng):
    """One trajectory from each start, as the rows of an array."""
    matrix = sparse.csr_array(matrix)
    return _walks(matrix.indptr, matrix.indices, matrix.data, np.asarray(starts), n_frames, rng)


@njit(cache=True)
def _walks(indptr, indices, data, starts, n_frames, rng):
    paths, summed = np.empty((len(starts), n_frames), dtype=np.int32), data.copy()
    for state in range(len(indptr) - 1):
        for entry in range(indptr[state] + 1, indptr[state + 1]):
            summed[entry] += summed[entry - 1]
    for k, state in enumerate(starts):
        for frame in range(n_frames):
            paths[k, frame], first, last = state, indptr[state], indptr[state + 1] - 1
            state = indices[first + np.searchsorted(summed[first:last], rng.random(), "right")]
    return paths


@cache
def random_walk(shape, n_frames):
    """One run across a barrier of 3 kT."""
    chain = normalised(two_wells(shape, 3))
    return walks(chain, [0], n_frames, np.random.default_rng(0))[0]


@cache
def _dihedrals(folder):
    folder = folder or Path(__file__).parents[1] / "data"
    files = sorted([*folder.glob("*.dcd"), *folder.glob("*.xtc")])
    return mr.DihedralFeatures(top=next(folder.glob("*.pdb"))).fit_transform(files)


@cache
def alanine(folder, n_states):
    """State trajectories from k-means on the backbone dihedrals."""
    return mr.KMeansStates(n_states, random_state=0).fit_transform(_dihedrals(folder))


def alanine_grid(folder):
    """State trajectories from three bins for each of phi and psi."""
    angles = [np.arctan2(features[:, :2], features[:, 2:]) for features in _dihedrals(folder)]
    return mr.GridStates(3, bounds=(-np.pi, np.pi), periodic=True).fit_transform(angles)


def random_chain(n, fill=1.0):
    rng = np.random.default_rng(0)
    return normalised(rng.random((n, n)) * (rng.random((n, n)) < fill))
