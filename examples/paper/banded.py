"""A banded 8 x 8 chain under noise, whose optimum lies at the manifold's boundary."""

import matplotlib.pyplot as plt
import numpy as np
from common import normalised, options, print_table, save
from matplotlib.colors import LogNorm
from scipy.optimize import linprog

from msm_revfix import nearest_reversible

N, NOISE = 8, 1e-5


def banded_chain(pi, rng):
    """Metropolis-Hastings on a band that wraps around into two corners."""
    band = sum(np.roll(np.eye(N), k, axis=1) for k in (-1, 0, 1))
    flux = pi[:, None] * normalised(band * rng.uniform(0.2, 1, (N, N)))
    moves = np.minimum(flux, flux.T) / pi[:, None]
    return moves + np.diag(1 - moves.sum(axis=1))


def restore(matrix, pi):
    """The least change, in the 1-norm, that makes `pi` stationary again (Gillis and Van Dooren)."""
    effect = np.vstack([np.kron(np.eye(N), np.ones(N)), np.kron(pi, np.eye(N))])
    wanted = np.r_[np.zeros(N), pi - pi @ matrix] / NOISE
    bounds = [(0, entry / NOISE) for entry in matrix.flat] * 2
    change = linprog(np.ones(2 * N**2), A_eq=np.c_[effect, -effect], b_eq=wanted, bounds=bounds).x
    return matrix + NOISE * np.subtract(*change.reshape(2, N, N))


def main():
    out, rng = options(__doc__).out, np.random.default_rng(0)
    pi = rng.dirichlet(np.full(N, 3))
    A = banded_chain(pi, rng)
    rows, pictures = [], {"banded": A}
    for name, where in (("dense", 1), ("on the band", A > 0)):
        S = np.maximum(restore(normalised(A + NOISE * rng.random((N, N)) * where), pi), 0)
        for solver in ("riemannian", "newton"):
            P = nearest_reversible(S, pi, solver=solver).transition_matrix
            distances = np.linalg.norm(P - S), np.linalg.norm(P - A)
            rows.append([name, solver, *distances, P[A == 0].max(), P.min(), np.sum(P == 0)])
        pictures[f"repaired: noise {name}"] = P
    header = ["noise", "solver", "from the input", "from the banded chain", "largest off the band"]
    print_table([*header, "smallest entry", "exact zeros"], rows)
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
    for ax, (title, matrix) in zip(axes, pictures.items(), strict=True):
        image = ax.imshow(matrix, norm=LogNorm(1e-9, 1))
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="probability (white is zero)")
    save(out, "banded.png")


if __name__ == "__main__":
    main()
