"""The check that the nearest chain has kept the slow kinetics of the counts."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from msm_revfix.chains.matrices import entry_rows, row_sums, scale_rows, with_data
from msm_revfix.chains.spectra import second_eigenvalue, timescales
from msm_revfix.msm.settings import Settings

_TOLERANCE = 0.2


def kinetics_problem(
    nearest: csr_array,
    pi: np.ndarray,
    counts: csr_array,
    n_pieces: int,
    lagtime: int,
    settings: Settings,
) -> str | None:
    """What is wrong with the slowest timescale of one connected set, or None."""
    if len(pi) == 1:
        return None
    prescribed = settings.pi is not None
    reference = _pooled(counts, pi) if prescribed else _symmetrised(counts, pi)
    expected = _slowest(reference, pi, lagtime)
    found = np.inf if n_pieces > 1 else _slowest(nearest, pi, lagtime)
    # Processes faster than the lag are not resolved, so their differences mean nothing.
    agree = found == expected or max(found, expected) < lagtime
    if n_pieces == 1 and (agree or abs(found - expected) <= _TOLERANCE * expected < np.inf):
        return None
    name = "the counts pooled under the prescribed pi" if prescribed else "(A + A*)/2"
    cause = f"The optimum falls apart into {n_pieces} disconnected pieces. " if n_pieces > 1 else ""
    return (
        f"{cause}The slowest timescale is {found:.3g} frames, against {expected:.3g} for {name}. "
        f"{_advice(settings)}"
    )


def _slowest(matrix: csr_array, pi: np.ndarray, lagtime: int) -> float:
    return float(timescales(np.array(max(second_eigenvalue(matrix, pi), 0.0)), lagtime))


def _symmetrised(counts: csr_array, pi: np.ndarray) -> csr_array:
    flux = scale_rows(counts, pi / row_sums(counts))
    return scale_rows(flux + flux.T, 0.5 / pi)


def _pooled(counts: csr_array, pi: np.ndarray) -> csr_array:
    """Rates from the pooled flux `(C_ij + C_ji) / (c_i / pi_i + c_j / pi_j)`.

    `(A + A*)/2` is not stochastic unless `pi` is stationary for `A`. This flux is reversible for
    any `pi`, and tends to the true one wherever the trajectories were started.
    """
    both, exposure = counts + counts.T, row_sums(counts) / pi
    flux = with_data(both, both.data / (exposure[entry_rows(both)] + exposure[both.indices]))
    rates = scale_rows(flux, 1 / pi)
    return csr_array(rates + diags_array(1 - row_sums(rates)))


def _advice(settings: Settings) -> str:
    if settings.weights is None and settings.support == "full":
        return (
            "Full support invents jumps that were never seen: use support='observed', and "
            "weights='counts' if the difference stays."
        )
    if settings.weights is None:
        return "The unweighted norm shifts rare transitions: use weights='counts'."
    if settings.support == "full":
        return "Full support invents jumps that were never seen: use support='observed'."
    return (
        "Even with weights='counts' the data do not settle it: sample the slow transition more, "
        "check any prescribed pi, and look at compare_with_mle."
    )
