"""Four families of random chains, against the quadratic program of Nielsen and Weber."""

from functools import partial
from itertools import product
from time import perf_counter

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import piqp
from common import normalised, options, print_table, save
from scipy import sparse
from scipy.linalg import block_diag, null_space

from msm_revfix import nearest_reversible, stationary_distribution

METRICS = ("time (s)", "relative distance", "detailed balance", "stationarity", "row sums")


def uniform(n, rng):
    return normalised(rng.random((n, n)))


def normal(n, rng):
    return normalised(rng.normal(1, 1, (n, n)))


def group_sizes(n, rng):
    cuts = rng.choice(np.arange(1, n), rng.integers(1, n // 2), replace=False)
    return np.diff([0, *np.sort(cuts), n]).tolist()


def block_model(n, rng):
    sizes = group_sizes(n, rng)
    density = rng.random((len(sizes), len(sizes)))
    density = normalised(density + np.diag(density.sum(axis=1)))
    seed = int(rng.integers(2**31))
    graph = nx.stochastic_block_model(sizes, density.tolist(), directed=True, seed=seed)
    adjacency = nx.to_numpy_array(graph)
    return normalised(adjacency + np.diag(adjacency.sum(axis=1) == 0))  # a dead end stays put


def several_classes(n, rng):
    return block_diag(*(uniform(size, rng) for size in group_sizes(n, rng)))


def nielsen_weber(A, pi):
    """`P_rs = alpha_rs pi_s` and `P_sr = alpha_rs pi_r`, with `alpha` and the diagonal >= 0.

    The diagonal is kept as unknowns. Eliminating it would make the Hessian dense, and slow.
    """
    n, m = len(A), pi / pi.max()
    r, s = np.triu_indices(n, 1)
    pairs, states = np.arange(len(r)), np.arange(n)
    places = (np.r_[r * n + s, s * n + r, states * (n + 1)], np.r_[pairs, pairs, len(r) + states])
    basis = sparse.csc_matrix((np.r_[m[s], m[r], np.ones(n)], places))
    sums = sparse.kron(sparse.identity(n), np.ones((1, n))) @ basis
    solver = piqp.SparseSolver()
    solver.setup(
        (basis.T @ basis).tocsc(),
        -basis.T @ A.ravel(),
        sums.tocsc(),
        np.ones(n),
        x_l=np.zeros(basis.shape[1]),
    )
    solver.solve()
    return (basis @ solver.result.x).reshape(n, n)


def by_qp(A, pi, classes):
    P = A.copy()
    for states in classes:
        P[np.ix_(states, states)] = nielsen_weber(A[np.ix_(states, states)], pi[states])
    return P


def by_library(solver, A, pi, classes):
    return nearest_reversible(A, pi, solver=solver, allow_negative=True).transition_matrix


SOLVERS = {
    "manifold": partial(by_library, "riemannian"),
    "Newton": partial(by_library, "newton"),
    "paper's settings": partial(by_library, "riemannian-plain"),
    "QP (PIQP)": by_qp,
}


def measure(A):
    """One row a solver, one column a metric. Every solver is given `pi`."""
    pi = stationary_distribution(A) if A.min() >= 0 else null_space(A.T - np.eye(len(A)))[:, 0]
    pi /= pi.sum()
    classes, rows = nearest_reversible(A, pi, solver="newton", allow_negative=True).classes, []
    for solve in SOLVERS.values():
        start = perf_counter()
        P = solve(A, pi, classes)
        seconds, flux = perf_counter() - start, pi[:, None] * P
        residuals = (flux - flux.T, pi @ P - pi, P.sum(axis=1) - 1)
        distance = np.linalg.norm(P - A) / np.linalg.norm(A)
        rows.append([seconds, distance, *(np.linalg.norm(r, np.inf) for r in residuals)])
    return rows


def draw_profiles(results):
    """The share of problems on which a solver is within a factor of the best."""
    floored = np.maximum(results, np.finfo(float).eps)
    ratios = floored / floored.min(axis=1, keepdims=True)
    shares = np.arange(len(results) + 1) / len(results)
    _, axes = plt.subplots(2, 3, figsize=(10, 6), sharey=True, layout="constrained")
    for k, (metric, ax) in enumerate(zip(METRICS, axes.flat, strict=False)):
        values, label = ratios[:, :, k], "factor from the best"
        if metric == "relative distance":  # which can be zero
            excess = results[:, :, k] - results[:, :, k].min(axis=1, keepdims=True)
            values, label = np.maximum(excess, 1e-16), "excess over the best"
        for name, own, style in zip(SOLVERS, values.T, ("-", "--", "-.", ":"), strict=True):
            x = np.r_[np.sort(own), 2 * values.max()]
            ax.step(x, np.r_[shares[1:], 1], style, where="post", label=name)
        ax.set(title=metric.removesuffix(" (s)"), xlabel=label, xscale="log", ylim=(0, 1.03))
        ax.tick_params(which="minor", labelbottom=False)
    for ax in axes[:, 0]:
        ax.set_ylabel("share of problems")
    axes[1, 2].set_axis_off()
    axes[1, 2].legend(*axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False)


def main():
    chosen, rng = options(__doc__), np.random.default_rng(0)
    sizes, repeats = ([20], 1) if chosen.quick else ([50, 100, 200], 25)
    measure(uniform(sizes[-1], rng))  # a warm-up
    families = (uniform, normal, block_model, several_classes)
    cases = product(sizes, range(repeats), families)
    results = np.array([measure(family(n, rng)) for n, _, family in cases])
    times = np.median(results[:, :, 0].reshape(len(sizes), -1, len(SOLVERS)), axis=1) * 1e3
    excess = results[:, :, 1] - results[:, :, 1].min(axis=1, keepdims=True)
    rows = [[f"median ms, {n} states", *row] for n, row in zip(sizes, times, strict=True)]
    wins = np.bincount(results[:, :, 0].argmin(axis=1), minlength=len(SOLVERS))
    rows.append([f"fastest, of {len(results)}", *wins])
    rows.append(["worst excess in relative distance", *excess.max(axis=0)])
    rows += [[f"worst residual: {METRICS[k]}", *results[:, :, k].max(axis=0)] for k in (2, 3, 4)]
    print_table(["", *SOLVERS], rows)
    draw_profiles(results)
    save(chosen.out, "profiles.png")


if __name__ == "__main__":
    main()
