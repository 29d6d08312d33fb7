"""Whole Newton steps from where the floats stopped, and the central path if those go in circles.

Each method is a generator that moves the `Dual` one step at a time.
"""

from collections.abc import Iterator
from decimal import Context, Decimal, localcontext
from itertools import chain

import numpy as np

from msm_revfix.nearest.batch import Batch
from msm_revfix.nearest.constraints import Constraints
from msm_revfix.nearest.gram import SMALL_BLOCK, Gram
from msm_revfix.nearest.pairs import PairValues
from msm_revfix.nearest.precise.decimals import (
    ZERO,
    Eliminator,
    TooMuchWork,
    as_decimals,
    state_sums,
)
from msm_revfix.nearest.precise.dual import Dual, digits_needed
from msm_revfix.nearest.problem import Problem

ACCURACY = 1e-18  # of the result, before it is rounded to floats
_MAX_PAIRS = 2_000_000  # a pair takes about 1 kB
_MAX_PAIR_STEPS = 20_000_000
_PATIENCE = 8  # Newton steps that may fail to shrink the misses or the pairs that change sides


def solve_precisely(
    block: Batch, problem: Problem, multipliers: np.ndarray, max_iter: int
) -> tuple[PairValues | None, int]:
    """The optimum of one block, or None if the steps or the work run out, and the steps taken."""
    if max_iter == 0 or len(block.pairs) > _MAX_PAIRS:
        return None, 0
    max_iter, n_iter = min(max_iter, _MAX_PAIR_STEPS // len(block.pairs)), 0
    with localcontext(Context(prec=digits_needed(block))):
        dual, eliminator = Dual(block, problem.unit[0]), Eliminator(block.pairs)
        dual.move_to(as_decimals(np.nan_to_num(multipliers, posinf=0, neginf=0)) / dual.pi)
        steps = chain(_newton(dual, eliminator, problem), _central_path(dual, eliminator))
        while dual.error_bound() > ACCURACY:
            if n_iter == max_iter:
                return None, n_iter
            try:
                next(steps)
            except TooMuchWork:
                return None, n_iter
            n_iter += 1
        return dual.entries(), n_iter


def _newton(dual: Dual, eliminator: Eliminator, problem: Problem) -> Iterator[None]:
    """There is no line search: across wide scales it would free one pair at a time."""
    in_floats = dual.pairs.n > SMALL_BLOCK and problem.faithful[0]
    ridge = dual.give.min().scaleb(-25)  # for rows that the free pairs cannot balance
    free, fewest, failures = dual.z > ZERO, len(dual.z) + 1, 0
    missing = dual.missing(dual.z.clip(ZERO))
    while failures < _PATIENCE:
        in_floats = in_floats and _step_in_floats(dual, problem.constraints, free, missing)
        if not in_floats:
            curvature = np.where(free, dual.give, ZERO)
            curvature[dual.pairs.diagonal] += ridge
            dual.move_to(dual.potentials + eliminator.solve(curvature, missing))
        yield
        changed = int(np.count_nonzero(free != (dual.z > ZERO)))
        before = np.abs(missing / dual.pi).max()
        free, missing = dual.z > ZERO, dual.missing(dual.z.clip(ZERO))
        if 0 < changed < fewest:
            fewest, failures = changed, 0
        elif changed or np.abs(missing / dual.pi).max() > before / 100:
            failures += 1


def _step_in_floats(
    dual: Dual, constraints: Constraints, free: np.ndarray, missing: np.ndarray
) -> bool:
    """Take a step of iterative refinement, unless it gains too little."""
    shares = missing / dual.pi
    worst, before = np.abs(shares).max() or Decimal(1), dual.potentials
    system = Gram(constraints, free.astype(np.float64))
    step = system.solve((shares / worst).astype(np.float64), 1e-14)
    if not np.isfinite(step).all():
        return False
    dual.move_to(before + as_decimals(step) * worst / dual.pi)
    gained = np.abs(dual.missing(np.where(free, dual.z, ZERO)) / dual.pi).max() < worst / 1000
    if not gained:
        dual.move_to(before)
    return gained


def _central_path(dual: Dual, eliminator: Eliminator) -> Iterator[None]:
    """A primal-dual interior-point method: `z = flux - slack`, and `flux slack / g` falls to 0."""
    flux = _start_inside(dual)
    slack, centring = flux - dual.z, Decimal("0.1")
    while True:
        aim = centring * (flux * slack / dual.give).sum() / len(flux)
        share = flux / (flux + slack)
        centre = (aim * dual.give - flux * slack) / (flux + slack)
        step = eliminator.solve(share * dual.give, dual.missing(flux + centre))
        shift = dual.spread(step)
        change = centre + share * shift
        fastest_fall = max((-change / flux).max(), ((shift - change) / slack).max())
        length = 1 / max(fastest_fall / Decimal("0.99"), Decimal(1))
        flux, slack = flux + length * change, slack + length * (change - shift)
        dual.move_to(dual.potentials + length * step)
        centring = max((1 - length) ** 2 / 2, Decimal("0.01"))
        yield


def _start_inside(dual: Dual) -> np.ndarray:
    """Even fluxes, and potentials so low that every `flux slack / g` is about the same."""
    pairs, ones = dual.pairs, np.ones(len(dual.pairs))
    even = dual.pi / as_decimals(state_sums(pairs, ones, ones))
    flux = np.minimum(pairs.at_rows(even), pairs.at_columns(even))
    dual.move_to(ZERO * even)
    depth = 2 * ((flux + np.abs(dual.z)) / dual.spread(1 / even)).max()
    dual.move_to(-depth / even)
    return flux
