"""Whether the unbiased runs cover the wells of the biased ones, and agree with their `pi`."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.special import betaincinv, logit

from msm_revfix.linalg.matrices import restrict, row_sums, scale_rows
from msm_revfix.msm.barrier_starts import ACCURACY, squared_steps
from msm_revfix.msm.counts import count
from msm_revfix.msm.fit import Fit
from msm_revfix.trajectories.equilibrium import Equilibrium
from msm_revfix.validation.projection import FixedProjection
from msm_revfix.validation.resampling import Resampling, frames_behind

PAIR_EXCESS, _TAIL = 1.0, 0.001  # in kT; and of the interval
_LONGEST_LAG = 5
_LINK = 1e-3  # of one transition: a weaker link says nothing of the ratio of two populations


def well_coverage(equilibrium: Equilibrium, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The population of each well, and the share of it that lies in the states of `labels`."""
    pi, wells, n = equilibrium.pi, equilibrium.wells, len(equilibrium.places)
    populations = np.bincount(wells[wells >= 0], pi[wells >= 0], n)
    return populations, np.bincount(wells[labels], pi[labels], n) / populations


def contradicted_share(fit: Fit) -> float:
    """The share of the transitions that lie between two states whose populations they contradict.

    A pair counts if `pi` is off by over `PAIR_EXCESS` beyond the exact binomial interval of the
    transitions' directions (see `disagreements`). Overlapping pairs of frames count as one,
    so a long lag would leave too few, and a shorter one is used.
    """
    lagtime = min(fit.settings.lagtime, _LONGEST_LAG)
    counts = count(frames_behind(fit), lagtime, "sliding").raw.on(fit.labels) / lagtime
    both = triu(counts + counts.T, 1).tocoo()
    if not both.nnz:
        return 0.0
    ahead, back = counts[both.row, both.col], counts[both.col, both.row]
    exposure = row_sums(counts) / fit.plain.chain().pi
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = np.log(exposure[both.row] / exposure[both.col])
        low = logit(betaincinv(ahead, back + 1, _TAIL))
        high = -logit(betaincinv(back, ahead + 1, _TAIL))
        is_off = (expected < low - PAIR_EXCESS) | (expected > high + PAIR_EXCESS)
    return float(both.data @ is_off / both.data.sum())


@dataclass(frozen=True)
class Disagreement:
    """By how many kT the unbiased runs alone make a free energy difference larger than `pi` does.

    Attributes:
        sides: (a, b) for side `b` of the slowest process over side `a`, or (a, None) for the
            barrier over side `a`. Side 0 is the more populated.
        difference: that of `pi` itself.
        error: the standard error, from both kinds of run.
    """

    sides: tuple[int, int | None]
    difference: float
    excess: float
    error: float


def disagreements(fit: Fit, resampling: Resampling) -> list[Disagreement]:
    """One Newton step from the prescribed `pi` towards that of the reversible MLE.

    With the exposures `e = c / pi`, detailed balance has a transition between `i` and `j` go from
    `i` with the probability `e_i / (e_i + e_j)`, wherever the runs were started. The step is that
    of this logistic model, whose Hessian is a Laplacian.
    """
    if len(fit.labels) < 2 or fit.diagnostics["n_pieces"][0] > 1:
        return []
    errors = fit.settings.pi_errors
    units = resampling.units(frames_behind(fit), fit.settings.lagtime)
    projection = FixedProjection(fit, units, resampling)
    (pairs, i, j), chain, starts = projection.links, projection.chain, projection.starts
    exposure, counts, n = starts / chain.pi, pairs.sum(axis=0), len(starts)
    back = exposure[j] / (exposure[i] + exposure[j])
    weights = csr_array((counts * back * (1 - back) * (i != j), (i, j)), (n, n))
    weights = weights + weights.T
    parts = connected_components(weights > _LINK, directed=False)[1]
    slowest = chain.slow(2, ACCURACY)[1][:, 1]
    barrier = squared_steps(scale_rows(chain.matrix, chain.pi), slowest)
    inside = np.flatnonzero(parts == np.bincount(parts, barrier).argmax())
    sides = sorted((chain.pi * (sign * slowest > 0) for sign in (1, -1)), key=np.sum)[::-1]
    shapes = {0: sides[0], 1: sides[1], None: barrier}
    if len(inside) < 2 or len(units) < 2:
        return []
    weights = restrict(weights, inside)
    diagonal = row_sums(weights)
    diagonal[diagonal.argmax()] *= 2  # fixes the constant
    laplacian, found = csr_array(diags_array(diagonal) - weights), []
    is_inside = np.isin(i, inside) & np.isin(j, inside)
    for low, high in ((0, None), (1, None), (0, 1)):
        ends = [shapes[end][inside] for end in (low, high)]
        if min(end.sum() for end in ends) <= 0:
            continue
        contrast, potential = np.zeros((2, n))
        contrast[inside] = ends[0] / ends[0].sum() - ends[1] / ends[1].sum()
        potential[inside] = spsolve(laplacian, contrast[inside])
        scores = back * (potential[j] - potential[i]) * is_inside
        by_unit = pairs @ (scores + (contrast / np.maximum(starts, 1))[i])
        variance = max(len(units) * by_unit.var(ddof=1), contrast @ potential)
        if errors is not None:
            variance += np.sum((errors.factor[:, fit.labels] @ contrast) ** 2)
        is_barrier = high is None
        given = (
            contrast @ np.log(chain.pi) if is_barrier else np.log(sides[0].sum() / sides[1].sum())
        )
        numbers = given, counts @ scores, np.sqrt(variance)
        found.append(Disagreement((low, high), *map(float, numbers)))
    return found
