"""Whether the unbiased runs cover the wells of the biased ones, and agree with their `pi`."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt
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
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.counts import count
from msm_revfix.msm.fit import Fit
from msm_revfix.report.methods import Statement
from msm_revfix.report.verdict import Check, level_of

# A pair of states contradicts `pi` if it is off by so many kT beyond its binomial interval.
_PAIR_EXCESS = 1.0
# The probability in each tail of that interval. It is small, since many pairs are tested.
_TAIL = 0.001
# The longest lag, in frames, at which pairs are tested. A longer one leaves too few transitions.
_LONGEST_LAG = 5
# A link that is worth less than this share of one transition says nothing of two populations.
_LINK = 1e-3
# A well is whole if the model's states hold this share of its population. What they lack changes
# a rate in proportion.
_COVERED = 0.9
# A well is reached if they hold this share of it.
_REACHED = 0.5
# A well is ignored if both its population and the share of it in the model are below this.
_MATTERS = 0.01
# Each of the next four pairs has the most that passes, and the most that is only a caution.
# The share of the unbiased frames that lie where no biased run went.
_MERGED = (0.02, 0.25)
# The kT by which the two kinds of run disagree. That is a factor of about 3, or 12, in a rate.
_EXCESS = (1.0, 2.5)
# The share of the barrier by which the unbiased runs find it lower, as they do with coarse states.
_COARSE = (0.25, 0.5)
# The share of the transitions that lie between states whose populations they contradict.
_CONTRADICTED = (0.1, 0.3)
# A comparison with a larger standard error, in kT, could not show even a failure.
_UNTESTED = 4.0
# The fewest descents from the barrier with which the interval of a rate is trusted.
_DESCENTS = 30
# A disagreement counts from so many standard errors, which chance rarely reaches.
_SIGNIFICANT = 3
# What messages call the two sides of the slowest process, and the barrier between them.
_REGIONS = ("the more populated side", "the less populated side", "the barrier")
_BARRIER = 2
# The usual cause of a contradiction, where the units are right.
_TOO_COARSE = "the states are too coarse or miss a slow motion: use more states or features"
# The paper to cite for each of `Equilibrium.methods` that has one.
_REFERENCES = {
    "MBAR": "M. R. Shirts and J. D. Chodera, J. Chem. Phys. 129, 124105 (2008).",
    "TRAM": (
        "H. Wu, F. Paul, C. Wehmeyer and F. Noé, Proc. Natl. Acad. Sci. USA 113, E3221 (2016)."
    ),
    "METADYNAMICS": "P. Tiwary and M. Parrinello, J. Phys. Chem. B 119, 736 (2015).",
    "OPES": "M. Invernizzi and M. Parrinello, J. Phys. Chem. Lett. 11, 2731 (2020).",
}


class BiasedChecks(Section):
    """The checks of a study whose stationary distribution comes from biased runs."""

    def measure(self) -> None:
        self._checks: list[Check] = []
        equilibrium = self.data.equilibrium
        if equilibrium is not None:
            self._checks = [_source(equilibrium), _span(self.fit, equilibrium)]
            if len(self.fit.labels) > 1:
                self._checks.append(_agreement(self.fit, self.context.options.resampling))
            if self.context.on_barrier:
                self._checks += _few_descents(self.fit)

    def checks(self) -> list[Check]:
        return self._checks

    def methods(self) -> Iterator[Statement]:
        found = self.data.equilibrium
        if found is not None:
            cited = [_REFERENCES[name] for name in found.methods if name in _REFERENCES]
            yield Statement(55, f"That distribution is from {found.description}", cited)

    def values(self) -> dict[str, Any]:
        equilibrium = self.data.equilibrium
        return {"stationary_distribution_from": equilibrium and equilibrium.description}


def _few_descents(fit: Fit) -> list[Check]:
    """Caution against few descents.

    Noisy fluxes in series are slower than their means, and no resample shows that.
    """
    worth = descents(fit)
    if worth >= _DESCENTS:
        return []
    text = (
        f"The runs are worth about {worth:.0f} descents from the top of the barrier. With so few, "
        "the model is often too slow by more than its interval allows: start 100 or more there."
    )
    return [Check("Descents", "caution", text)]


def _source(equilibrium: Equilibrium) -> Check:
    """Say where `pi` comes from, and whether the biased runs determine it everywhere."""
    share = equilibrium.merged_share + equilibrium.filled_share
    level = level_of(share, _MERGED)
    text = f"The stationary distribution is from {equilibrium.description}."
    if not equilibrium.is_linked:
        level = "fail"
        text += " They do not all overlap, so it is not determined: add the missing windows."
    if share > _MERGED[0]:
        text += (
            f" But {percent(share)} of the unbiased frames lie where no biased run went, so the "
            "population there is in doubt: extend the biased runs to that region."
        )
    return Check("Reweighting", level, text)


def _span(fit: Fit, equilibrium: Equilibrium) -> Check:
    """Whether the model's states cover the wells.

    A rate is a flux over the population of a well, so a well must be whole, however small.
    """
    pi = equilibrium.pi
    wells = equilibrium.wells
    populations = np.bincount(wells[wells >= 0], pi[wells >= 0])
    covered = np.bincount(wells[fit.labels], pi[fit.labels], len(populations)) / populations
    total = float(populations @ covered)
    n_reached = int(np.sum(covered >= _REACHED))
    text = f"The model's states hold {percent(total)} of the equilibrium population"
    misses_barrier = n_reached < min(2, len(covered))
    if misses_barrier:
        is_short = covered < _REACHED
    else:
        is_short = (covered < _COVERED) & (np.maximum(populations, covered) >= _MATTERS)
    if not is_short.any():
        if n_reached == 1 and total < 1 - _MATTERS:
            text += (
                ", in one well. The rest may be another well, which these states are too coarse "
                "to set apart. Use more states."
            )
            return Check("Span", "caution", text)
        return Check("Span", "pass", f"{text}, in {several(n_reached, 'well')}.")
    worst = np.argmax(is_short * populations)
    held = "none" if covered[worst] == 0 else f"only {percent(covered[worst])}"
    text += (
        f", and {held} of the well at {equilibrium.places[worst]}, whose population is "
        f"{percent(populations[worst])}. Start unbiased runs on the barrier to that well, long "
        "enough to fill the well."
    )
    if misses_barrier:
        return Check("Span", "fail", f"The unbiased runs do not span the barrier. {text}")
    return Check("Span", "fail" if total < _REACHED else "caution", text)


def _agreement(fit: Fit, resampling: Resampling) -> Check:
    """Whether the unbiased runs agree with `pi`.

    The test is on the slowest process, which sets the rate, unless pairs of states show worse.
    """
    tested = [found for found in _disagreements(fit, resampling) if found.error <= _UNTESTED]
    worst = max(tested, key=lambda d: (d.severity, abs(d.excess) / d.error), default=None)
    share = contradicted_share(fit)
    pair_severity = sum(share > limit for limit in _CONTRADICTED)
    if pair_severity > (worst.severity if worst else 0):
        text = (
            f"{percent(share)} of their transitions are between states whose populations it has "
            f"wrong by over {_PAIR_EXCESS:g} kT."
        )
        return _contradiction(pair_severity, text, _TOO_COARSE)
    if worst is None:
        text = "The unbiased runs climb too rarely to check pi. Start more, or use a shorter lag."
        return Check("Agreement", "caution", text)
    text = (
        f"It puts {_REGIONS[worst.high]} {worst.difference:.1f} kT above {_REGIONS[worst.low]}, "
        f"and their transitions alone {worst.difference + worst.excess:.1f} kT, with a standard "
        f"error of {worst.error:.1f}."
    )
    if worst.severity:
        otherwise = "the runs keep their momentum over a lag, or the biased ones are too short"
        return _contradiction(worst.severity, text, _TOO_COARSE if worst.is_coarse else otherwise)
    if worst.is_coarse and abs(worst.excess) > _SIGNIFICANT * worst.error:
        text += " Discrete states can explain that much."
    return Check("Agreement", "pass", f"The unbiased runs do not contradict pi. {text}")


def _contradiction(severity: int, finding: str, otherwise: str) -> Check:
    text = (
        f"The unbiased runs contradict pi. {finding} Check {option('bias_unit')}, and that all "
        f"runs are of one system at one temperature. If they are, {otherwise}."
    )
    return Check("Agreement", "caution" if severity == 1 else "fail", text)


def contradicted_share(fit: Fit) -> float:
    """The share of the transitions that lie between two states whose populations they contradict.

    A pair counts if `pi` is off by over `_PAIR_EXCESS` beyond the exact binomial interval of the
    transitions' directions (see `_disagreements`). Overlapping pairs of frames count as one,
    so a long lag would leave too few, and a shorter one is used.
    """
    lagtime = min(fit.settings.lagtime, _LONGEST_LAG)
    counts = count(frames_behind(fit), lagtime, "sliding").raw.on(fit.labels) / lagtime
    both = triu(counts + counts.T, 1).tocoo()
    if not both.nnz:
        return 0.0
    i, j = both.coords
    ahead = counts[i, j]
    back = counts[j, i]
    exposure = row_sums(counts) / fit.plain.chain().pi
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = np.log(exposure[i] / exposure[j])
        low = logit(betaincinv(ahead, back + 1, _TAIL))
        high = -logit(betaincinv(back, ahead + 1, _TAIL))
        is_off = (expected < low - _PAIR_EXCESS) | (expected > high + _PAIR_EXCESS)
    return float(both.data @ is_off / both.data.sum())


@dataclass(frozen=True)
class _Disagreement:
    """How the two kinds of run differ on the free energy of one region over that of another.

    Attributes:
        low, high: the two regions, by their places in `_REGIONS`.
        difference: the free energy of `high` less that of `low` by `pi`, in kT.
        excess: by how much the unbiased runs alone make that larger.
        error: the standard error of the excess, from both kinds of run.
    """

    low: int
    high: int
    difference: float
    excess: float
    error: float

    @property
    def is_coarse(self) -> bool:
        """Whether coarse states may be the cause, which make the barrier seem lower.

        Runs enter a state on a slope at its upper edge, and so climb back too often.
        """
        return self.high == _BARRIER and self.excess < 0

    @property
    def severity(self) -> int:
        """How many of the two limits the excess is beyond, if it is clear of its noise."""
        limits = np.maximum(_EXCESS, _SIGNIFICANT * self.error)
        if self.is_coarse:
            limits = np.maximum(limits, np.multiply(_COARSE, self.difference))
        return sum(abs(self.excess) > limit for limit in limits)


def _regions(chain: Chain) -> list[np.ndarray]:
    """A weight for each state in each of `_REGIONS`.

    The sides are where the slowest eigenvector has one sign, and the barrier is where it changes.
    """
    slowest = chain.slow(2, ACCURACY)[1][:, 1]
    smaller, larger = sorted((chain.pi * (sign * slowest > 0) for sign in (1, -1)), key=np.sum)
    return [larger, smaller, squared_steps(scale_rows(chain.matrix, chain.pi), slowest)]


def _disagreements(fit: Fit, resampling: Resampling) -> list[_Disagreement]:
    """Compare the regions by one Newton step from the prescribed `pi` towards the reversible MLE.

    With the exposures `e = c / pi`, detailed balance has a transition between `i` and `j` go from
    `i` with the probability `e_i / (e_i + e_j)`, wherever the runs were started. The step is that
    of this logistic model, whose Hessian is a Laplacian.
    """
    if fit.diagnostics["n_pieces"][0] > 1:
        return []
    blocks = resampling.blocks(frames_behind(fit), fit.settings.lagtime)
    projection = FixedProjection(fit, blocks, resampling)
    pairs, i, j = projection.links
    chain = projection.chain
    n = len(chain.pi)
    exposure = projection.starts / chain.pi
    counts = pairs.sum(axis=0)
    back = exposure[j] / (exposure[i] + exposure[j])
    weights = csr_array((counts * back * (1 - back) * (i != j), (i, j)), (n, n))
    weights = weights + weights.T

    regions = _regions(chain)

    # Only the states that transitions link to the barrier can be compared.
    parts = connected_components(weights > _LINK, directed=False)[1]
    is_inside = parts == np.bincount(parts, regions[_BARRIER]).argmax()
    inside = np.flatnonzero(is_inside)
    if len(inside) < 2 or len(blocks) < 2:
        return []
    weights = restrict(weights, inside)
    diagonal = row_sums(weights)
    diagonal[diagonal.argmax()] *= 2  # This fixes the constant that is free in `log pi`.
    laplacian = csr_array(diags_array(diagonal) - weights)

    found = []
    for low, high in ((0, _BARRIER), (1, _BARRIER), (0, 1)):
        lower = regions[low][inside]
        upper = regions[high][inside]
        if min(lower.sum(), upper.sum()) <= 0:
            continue
        contrast, potential = np.zeros((2, n))
        contrast[inside] = lower / lower.sum() - upper / upper.sum()
        potential[inside] = spsolve(laplacian, contrast[inside])
        scores = back * (potential[j] - potential[i]) * (is_inside[i] & is_inside[j])
        by_block = pairs @ (scores + (contrast / np.maximum(projection.starts, 1))[i])
        variance = max(len(blocks) * by_block.var(ddof=1), contrast @ potential)
        if fit.settings.pi_errors is not None:
            variance += np.sum((fit.settings.pi_errors.factor[:, fit.labels] @ contrast) ** 2)
        if high == _BARRIER:
            difference = contrast @ np.log(chain.pi)
        else:
            difference = np.log(regions[low].sum() / regions[high].sum())
        found.append(_Disagreement(low, high, difference, counts @ scores, sqrt(variance)))
    return found
