"""Chains with known answers, and solvers that share no code with the library."""

import numpy as np
import piqp
from scipy import sparse


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def normalised(matrix):
    return matrix / matrix.sum(axis=1, keepdims=True)


def random_chain(n, seed=0, fill=1.0):
    """Irreducible, through a cycle over all states."""
    rng = np.random.default_rng(seed)
    entries = rng.random((n, n)) * (rng.random((n, n)) < fill)
    return normalised(entries + np.roll(np.diag(0.1 + rng.random(n)), 1, axis=1))


def metropolis(energy):
    """A sparse walk between neighbours on a grid of energies, and its Boltzmann weights."""
    index, flat = np.arange(energy.size).reshape(energy.shape), energy.ravel()
    ends = [(np.delete(index, -1, k), np.delete(index, 0, k)) for k in range(energy.ndim)]
    a, b = (np.concatenate([part.ravel() for part in side]) for side in zip(*ends, strict=True))
    i, j = np.r_[a, b], np.r_[b, a]
    chances = np.exp(np.minimum(flat[i] - flat[j], 0)) / (2 * energy.ndim + 1)
    moves = sparse.csr_array((chances, (i, j)), shape=(energy.size,) * 2)
    pi = np.exp(flat.min() - flat)
    return sparse.csr_array(moves + sparse.diags_array(1 - moves.sum(axis=1))), pi / pi.sum()


def double_well(n, barrier):
    return barrier * (np.linspace(-1.3, 1.3, n) ** 2 - 1) ** 2


def walk(matrix, n_frames, seed=0, start=0):
    from deeptime.markov.msm import MarkovStateModel

    return MarkovStateModel(dense(matrix)).simulate(n_frames, start=start, seed=seed)


def slowest_timescales(matrix, k=1):
    sizes = np.sort(np.abs(np.linalg.eigvals(dense(matrix))))[::-1]
    return -1 / np.log(sizes[1 : k + 1])


def solve_qp(A, pi, mask=None, weights=None):
    """The nearest reversible matrix by PIQP, with every entry an unknown of its own."""
    n = len(A)
    i, j = np.nonzero(np.ones((n, n)) if mask is None else mask)
    m, place = len(i), np.zeros((n, n), dtype=int)
    place[i, j] = np.arange(m)
    w = np.ones(m) if weights is None else weights[i, j] / weights[i, j].min()
    sums = sparse.csr_array((np.ones(m), (i, np.arange(m))), shape=(n, m))
    a, b = i[i < j], j[i < j]
    scale, rows = np.maximum(pi[a], pi[b]), np.tile(np.arange(len(a)), 2)
    entries = (np.r_[pi[a] / scale, -pi[b] / scale], (rows, np.r_[place[a, b], place[b, a]]))
    balance = sparse.csr_array(entries, shape=(len(a), m))
    solver = piqp.SparseSolver()
    # Where the optimum is degenerate, the error is the square root of the gap.
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-13
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-16
    equalities = sparse.csc_matrix(sparse.vstack([sums, balance]))
    target = np.r_[np.ones(n), np.zeros(len(a))] - equalities @ A[i, j]
    hessian = sparse.csc_matrix(sparse.diags_array(w))
    solver.setup(hessian, np.zeros(m), equalities, target, x_l=-A[i, j])  # the unknown is P - A
    solver.solve()
    result = np.zeros((n, n))
    result[i, j] = A[i, j] + solver.result.x
    return result


def assert_reversible(matrix, pi):
    matrix = dense(matrix)
    flux = pi[:, None] * matrix
    assert matrix.min() >= 0
    assert np.abs(matrix.sum(axis=1) - 1).max() <= 1e-13
    assert np.abs(flux - flux.T).max() <= 1e-15


def walks(matrix, starts, n_frames, rng):
    """A run from each start, as the rows of an array."""
    cumulative, frames = np.cumsum(matrix, axis=1)[:, :-1], [np.asarray(starts)]
    for _ in range(n_frames - 1):
        frames.append((rng.random((len(starts), 1)) > cumulative[frames[-1]]).sum(axis=1))
    return np.array(frames).T


class Hidden:
    """A walk with exact kinetics, seen through states so coarse that one lag is far too fast."""

    def __init__(self):
        matrix, self.pi = metropolis(double_well(40, 3))
        self.matrix = np.linalg.matrix_power(matrix.toarray(), 16)
        self.slowest = slowest_timescales(self.matrix)[0]
        steps = np.linalg.solve(np.eye(30) - self.matrix[:30, :30], np.ones(30))
        self.passage = np.average(steps[:10], weights=self.pi[:10])  # from state 0 to state 3
        self.runs = self.sample(3000, seed=0)
        for run in self.runs:
            run.flags.writeable = False

    def sample(self, n_runs, seed):
        rng, start = np.random.default_rng(seed), self.pi * np.repeat([3, 1], 20)
        return list(
            walks(self.matrix, rng.choice(40, n_runs, p=start / start.sum()), 100, rng) // 10
        )
