"""Whether the unbiased runs cover the wells of the biased ones, and agree with their `pi`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.special import betaincinv, logit

from msm_revfix.biased.equilibrium import Equilibrium
from msm_revfix.core.linalg.matrices import restrict, row_sums, scale_rows
from msm_revfix.core.messages import option
from msm_revfix.core.printing import percent, several
from msm_revfix.kinetics.bootstrap.projection import FixedProjection
from msm_revfix.kinetics.bootstrap.resampling import Resampling, frames_behind
from msm_revfix.kinetics.section import Section
from msm_revfix.msm.barrier_starts import ACCURACY, descents, squared_steps
from msm_revfix.msm.counts import count
from msm_revfix.msm.fit import Fit
from msm_revfix.report.verdict import Check, Verdict

_PAIR_EXCESS, _TAIL = 1.0, 0.001  # in kT; and of the interval
_LONGEST_LAG = 5
_LINK = 1e-3  # of one transition: a weaker link says nothing of the ratio of two populations
_COVERED, _REACHED = 0.9, 0.5  # of a well's population, in the model's states
_MATTERS = 0.01  # the population of a well, or the share of it that the model has
_MERGED = (0.02, 0.25)  # of the unbiased frames: the most that passes, and that is a caution
_EXCESS = (1.0, 2.5)  # in kT, likewise
_COARSE = (0.25, 0.5)  # of the barrier, where the unbiased runs find it lower
_CONTRADICTED = (0.1, 0.3)  # of the transitions
_UNTESTED = 4.0  # kT, a standard error that tests nothing
_DESCENTS = 30
_SIGNIFICANT = 3  # standard errors
_SIDES = ("the more populated side", "the less populated side")
_TOO_COARSE = "the states are too coarse or miss a slow motion: use more states or features"


class Reweighting(Section):
    def measure(self) -> None:
        self._checks: list[Check] = []
        if (equilibrium := self.data.equilibrium) is not None:
            self._checks = [_source(equilibrium), _span(self.fit, equilibrium)]
            self._checks += _agreement(self.fit, self.context.options.resampling)
            self._checks += _few_descents(self.fit) if self.context.on_barrier else []

    def checks(self) -> list[Check]:
        return self._checks

    def values(self) -> dict[str, Any]:
        equilibrium = self.data.equilibrium
        return {"stationary_distribution_from": equilibrium and equilibrium.description}


def _few_descents(fit: Fit) -> list[Check]:
    """Noisy fluxes in series are slower than their means, and no resample shows that."""
    if (worth := descents(fit)) >= _DESCENTS:
        return []
    text = (
        f"The runs are worth about {worth:.0f} descents from the top of the barrier. With so few, "
        "the model is often too slow by more than its interval allows: start 100 or more there."
    )
    return [Check("Descents", "caution", text)]


def _source(equilibrium: Equilibrium) -> Check:
    found = [Check("", "pass", f"The stationary distribution is from {equilibrium.description}.")]
    if not equilibrium.is_linked:
        text = "They do not all overlap, so it is not determined: add the missing windows."
        found.append(Check("", "fail", text))
    if (share := equilibrium.merged_share + equilibrium.filled_share) > _MERGED[0]:
        text = (
            f"But {percent(share)} of the unbiased frames lie where no biased run went, so the "
            "population there is in doubt: extend the biased runs to that region."
        )
        found.append(Check("", "caution" if share <= _MERGED[1] else "fail", text))
    return Check("Reweighting", Verdict(found).level, " ".join(part.text for part in found))


def _span(fit: Fit, equilibrium: Equilibrium) -> Check:
    """A rate is a flux over the population of a well, so a well must be whole, however small."""
    populations, covered = well_coverage(equilibrium, fit.labels)
    total, n_reached = float(populations @ covered), int(np.sum(covered >= _REACHED))
    text = f"The model's states hold {percent(total)} of the equilibrium population"
    short = (covered < _COVERED) & (np.maximum(populations, covered) >= _MATTERS)
    if no_barrier := n_reached < min(2, len(covered)):
        short = covered < _REACHED
    if not short.any() and n_reached == 1 and total < 1 - _MATTERS:
        doubt = "The rest may be another well, which these states are too coarse to set apart."
        return Check("Span", "caution", f"{text}, in one well. {doubt} Use more states.")
    if not short.any():
        return Check("Span", "pass", f"{text}, in {several(n_reached, 'well')}.")
    worst = int(np.argmax(short * populations))
    held = "none" if covered[worst] == 0 else f"only {percent(covered[worst])}"
    text += (
        f", and {held} of the well at {equilibrium.places[worst]}, whose population is "
        f"{percent(populations[worst])}."
    )
    advice = " Start unbiased runs on the barrier to that well, long enough to fill the well."
    if no_barrier:
        return Check("Span", "fail", f"The unbiased runs do not span the barrier. {text}{advice}")
    return Check("Span", "fail" if total < _REACHED else "caution", text + advice)


def _agreement(fit: Fit, resampling: Resampling) -> list[Check]:
    """By the slowest process, on which the rate depends; or else by single pairs of states."""
    if len(fit.labels) < 2:
        return []
    tested = [found for found in disagreements(fit, resampling) if found.error <= _UNTESTED]
    worst = max(tested, key=lambda d: (_severity(d), abs(d.excess) / d.error), default=None)
    severity, share = _severity(worst) if worst else 0, contradicted_share(fit)
    if (by_pairs := int(np.sum(share > np.array(_CONTRADICTED)))) > severity:
        text = (
            f"{percent(share)} of their transitions are between states whose populations it has "
            f"wrong by over {_PAIR_EXCESS:g} kT."
        )
        return [_contradiction(by_pairs, text, _TOO_COARSE)]
    if worst is None:
        text = "The unbiased runs climb too rarely to check pi. Start more, or use a shorter lag."
        return [Check("Agreement", "caution", text)]
    low, high = worst.sides
    text = (
        f"It puts {'the barrier' if high is None else _SIDES[high]} {worst.difference:.1f} kT "
        f"above {_SIDES[low]}, and their transitions alone {worst.difference + worst.excess:.1f} "
        f"kT, with a standard error of {worst.error:.1f}."
    )
    if severity:
        otherwise = "the runs keep their momentum over a lag, or the biased ones are too short"
        return [_contradiction(severity, text, _TOO_COARSE if _is_coarse(worst) else otherwise)]
    if _is_coarse(worst) and abs(worst.excess) > _SIGNIFICANT * worst.error:
        text += " Discrete states can explain that much."
    return [Check("Agreement", "pass", f"The unbiased runs do not contradict pi. {text}")]


def _contradiction(severity: int, finding: str, otherwise: str) -> Check:
    text = (
        f"The unbiased runs contradict pi. {finding} Check {option('bias_unit')}, and that all "
        f"runs are of one system at one temperature. If they are, {otherwise}."
    )
    return Check("Agreement", "caution" if severity == 1 else "fail", text)


def _is_coarse(found: "Disagreement") -> bool:
    """Runs enter a state on a slope at its upper edge, and so climb back too often."""
    return found.sides[1] is None and found.excess < 0


def _severity(found: "Disagreement") -> int:
    """How many of the two limits the disagreement is beyond, if it is clear of its noise."""
    limits = np.maximum(_EXCESS, np.multiply(_COARSE, found.difference) * _is_coarse(found))
    return int(np.sum(abs(found.excess) > np.maximum(limits, _SIGNIFICANT * found.error)))


def well_coverage(equilibrium: Equilibrium, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The population of each well, and the share of it that lies in the states of `labels`."""
    pi, wells, n = equilibrium.pi, equilibrium.wells, len(equilibrium.places)
    populations = np.bincount(wells[wells >= 0], pi[wells >= 0], n)
    return populations, np.bincount(wells[labels], pi[labels], n) / populations


def contradicted_share(fit: Fit) -> float:
    """The share of the transitions that lie between two states whose populations they contradict.

    A pair counts if `pi` is off by over `_PAIR_EXCESS` beyond the exact binomial interval of the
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
        is_off = (expected < low - _PAIR_EXCESS) | (expected > high + _PAIR_EXCESS)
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
