"""The nearest chain under the true stationary vector, and under one estimated from N samples."""

import matplotlib.pyplot as plt
import numpy as np
from common import normalised, options, print_table, save

import msm_revfix as mr

NAMES = ("error, true pi", "error, noisy pi", "objective, true pi", "objective, noisy pi")


def measure(path, truth, pi):
    A = normalised(mr.count_transitions(path, 1).toarray())
    exact, noisy = mr.nearest_reversible(A, pi), mr.nearest_reversible(A)
    P, Q = exact.transition_matrix, noisy.transition_matrix
    errors = np.linalg.norm(P - truth), np.linalg.norm(Q - truth)
    bound = mr.perturbation_lower_bound(P, pi, noisy.stationary_distribution)
    return *errors, exact.distance, noisy.distance, np.linalg.norm(P - Q, np.inf), bound


def main():
    chosen = options(__doc__)
    flux = np.random.default_rng(0).random((10, 10))
    truth = mr.RiemannianReversibleMSM().fit_from_counts(flux + flux.T).fetch_model()
    sizes = 10 ** np.arange(2, 6 if chosen.quick else 9)
    path = truth.simulate(sizes[-1], start=0, seed=0)
    matrix, pi = truth.transition_matrix, truth.stationary_distribution
    results = np.array([measure(path[:size], matrix, pi) for size in sizes])
    rows = [[f"1e{k + 2}", *(f"{v:.1e}" for v in row)] for k, row in enumerate(results)]
    print_table(["N", *NAMES, "change in P", "lower bound"], rows)
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.loglog(sizes, results[:, :4], "o-", ms=4, label=NAMES)
    right.loglog(sizes, results[:, 4:], "o-", ms=4, label=("change in P", "lower bound"))
    for ax, norm in ((left, "Frobenius norm"), (right, "infinity norm")):
        ax.set(xlabel="samples N", ylabel=norm)
        ax.legend()
    save(chosen.out, "noisy-pi.png")


if __name__ == "__main__":
    main()
