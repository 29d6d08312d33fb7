"""Butane's torsion in 30 bins, counted at every step and at one step in many."""

import matplotlib.pyplot as plt
import numpy as np
from common import normalised, options, print_table, save
from joblib import Parallel, delayed

import msm_revfix as mr

STRIDES = (1, 10, 100, 200, 500, 1000)
PAPERS_MEDIAN = 2.4e-3


def counts_by_stride(n_steps, seed):
    grid = mr.GridStates(30, bounds=(0, 2 * np.pi), periodic=True).fit([0.0])
    counts, last = np.zeros((len(STRIDES), 30, 30)), -1
    run = mr.langevin_chunks(
        mr.butane_gradient, np.pi, n_steps, period=2 * np.pi, random_state=seed
    )
    for chunk in run:  # every stride divides the length of a chunk
        labels = np.r_[last, grid.transform(chunk)]
        last = labels[-1]
        for total, stride in zip(counts, STRIDES, strict=True):
            total += mr.count_transitions(labels[::stride], 1, n_states=30).toarray()
    return counts


def repair(counts):
    visited = np.flatnonzero(counts.sum(axis=1))
    result = mr.nearest_reversible(normalised(counts[np.ix_(visited, visited)]))
    return (
        result.relative_distance,
        result.detailed_balance_residual,
        result.stationarity_residual,
        result.stochasticity_residual,
    )


def main():
    chosen = options(__doc__)
    n_steps, repeats, n_jobs = (5 * 10**6, 2, 1) if chosen.quick else (5 * 10**8, 50, -1)
    runs = Parallel(n_jobs)(delayed(counts_by_stride)(n_steps, seed) for seed in range(repeats))
    results = np.array([[repair(counts) for counts in run] for run in runs])
    distances = results[:, :, 0]
    print(f"{repeats} runs of {n_steps:,} steps\n")
    quartiles = np.percentile(distances, [50, 25, 75], axis=0).T
    rows = [[str(k), *(f"{v:.1e}" for v in q)] for k, q in zip(STRIDES, quartiles, strict=True)]
    print_table(["one step in", "median relative distance", "lower quartile", "upper"], rows)
    worst = "\nworst residuals: detailed balance {:.0e}, stationarity {:.0e}, row sums {:.0e}"
    print(worst.format(*results[:, :, 1:].max(axis=(0, 1))))
    _, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    ax.boxplot(distances, tick_labels=STRIDES)
    ax.axhline(PAPERS_MEDIAN, color="C0", linestyle="--", label="the paper's median")
    ax.set(xlabel="counting one step in", ylabel="relative distance", yscale="log")
    ax.legend(loc="lower right")
    save(chosen.out, "butane.png")


if __name__ == "__main__":
    main()
