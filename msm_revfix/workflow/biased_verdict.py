"""The checks of a study whose stationary distribution comes from biased runs."""

import numpy as np

from msm_revfix.msm.barrier_starts import descents
from msm_revfix.presentation.tables import percent, several
from msm_revfix.report.findings import Check, Verdict
from msm_revfix.runtime.messages import option
from msm_revfix.trajectories.equilibrium import Equilibrium
from msm_revfix.validation.measurements import Measurements
from msm_revfix.validation.prescribed_pi import (
    PAIR_EXCESS,
    Disagreement,
    contradicted_share,
    well_coverage,
)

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


def biased_checks(measured: Measurements, equilibrium: Equilibrium) -> list[Check]:
    return [
        _source(equilibrium),
        _span(measured, equilibrium),
        *_agreement(measured),
        *_few_descents(measured),
    ]


def _few_descents(measured: Measurements) -> list[Check]:
    """Noisy fluxes in series are slower than their means, and no resample shows that."""
    if not measured.on_barrier or (worth := descents(measured.fit)) >= _DESCENTS:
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
    if (share := equilibrium.merged_share) > _MERGED[0]:
        text = (
            f"But {percent(share)} of the unbiased frames lie where no biased run went, so the "
            "population there is unknown: extend the biased runs to that region."
        )
        found.append(Check("", "caution" if share <= _MERGED[1] else "fail", text))
    return Check("Reweighting", Verdict(found).level, " ".join(part.text for part in found))


def _span(measured: Measurements, equilibrium: Equilibrium) -> Check:
    """A rate is a flux over the population of a well, so a well must be whole, however small."""
    populations, covered = well_coverage(equilibrium, measured.fit.labels)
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


def _agreement(measured: Measurements) -> list[Check]:
    """By the slowest process, on which the rate depends; or else by single pairs of states."""
    if measured.model.n_states < 2:
        return []
    tested = [found for found in measured.disagreements if found.error <= _UNTESTED]
    worst = max(tested, key=lambda d: (_severity(d), abs(d.excess) / d.error), default=None)
    severity, share = _severity(worst) if worst else 0, contradicted_share(measured.fit)
    if (by_pairs := int(np.sum(share > np.array(_CONTRADICTED)))) > severity:
        text = (
            f"{percent(share)} of their transitions are between states whose populations it has "
            f"wrong by over {PAIR_EXCESS:g} kT."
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


def _is_coarse(found: Disagreement) -> bool:
    """Runs enter a state on a slope at its upper edge, and so climb back too often."""
    return found.sides[1] is None and found.excess < 0


def _severity(found: Disagreement) -> int:
    """How many of the two limits the disagreement is beyond, if it is clear of its noise."""
    limits = np.maximum(_EXCESS, np.multiply(_COARSE, found.difference) * _is_coarse(found))
    return int(np.sum(abs(found.excess) > np.maximum(limits, _SIGNIFICANT * found.error)))
