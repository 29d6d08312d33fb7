"""Scaling the fluxes of a chain until its slow processes have given gaps.

A flux is scaled where the eigenvectors change: by `exp(-sum_k mu_k (r_k[i] - r_k[j])^2)`. To first
order that is the least change in relative entropy. `pi` and the support stay, and the diagonal
takes what the fluxes lose. Newton's method finds `mu`, with new eigenvectors at every step. A gap
is stationary in its eigenvector, so the response of the fluxes is its whole derivative.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from msm_revfix.chains.spectra import VALUE_ACCURACY, Series
from msm_revfix.msm.delay.fluxes import Fluxes, Terms
from msm_revfix.msm.modes import Eigenpairs, Modes
from msm_revfix.runtime.parallel import one_thread

SPARE = 1  # untracked modes, into which a tracked one may move
_WATCHED = 3  # untracked modes that are followed, if they are cheap or a step has failed
_CHEAP = 5000  # states
_USUAL = 4  # modes that `timescales(3)` reads from the result
_TOLERANCE, _ACCEPTED = 1e-7, 1e-3  # of a gap, relative: to stop at, and to take after a stall
_ROUNDING = 1e-15  # of a gap, absolute
_START, _ROUGH = 1e-8, 1e-2  # the accuracy of the gaps: at the start, and far from the targets
_NEAR, _DRIFT = 0.02, 2  # within this miss, fluxes changed by this factor need new guards
_LONGEST = 1.0  # change of a gap's logarithm in one step
_CLOSE = 0.15  # in the logarithm, for gaps whose eigenvectors must be kept from mixing
_MARGIN = 0.3  # in the logarithm, which other gaps keep from those that have a target
_LOST = 0.5  # the share of an eigenvector that the next ones must span
_PATIENCE, _MAX_TRIALS, _SHORTEST = 6, 60, 0.02


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A chain on its way. `others` are the gaps of the slowest modes that have no target.

    `gaps` and `excess`, which is `log(gap / target)`, have an entry for each target. `modes` has a
    column for each of the `gaps`, and then for each of the `others`.
    """

    chain: Modes
    modes: np.ndarray
    gaps: np.ndarray
    excess: np.ndarray
    others: np.ndarray
    n_steps: int = 0

    @property
    def miss(self) -> float:
        return float(np.abs(self.excess).max())

    @property
    def has_arrived(self) -> bool:
        return self.miss <= _ACCEPTED


@one_thread()
def adjust(chain: Modes, targets: np.ndarray) -> Adjusted:
    """Move the slowest processes of `chain`, one for each target, as far towards it as possible."""
    widest = 1 + len(targets) + _WATCHED
    k = widest if len(chain.pi) <= _CHEAP else 1 + len(targets) + SPARE
    slow = chain.slow(k, _START)
    best = _follow(chain, slow, slow[1][:, 1 : len(targets) + 1], targets)
    fluxes = guarded = Fluxes.of(chain.matrix, chain.pi)
    series = Series()
    tolerances, reach, misses = np.maximum(_TOLERANCE, _ROUNDING / targets), _LONGEST, [best.miss]
    while np.any(np.abs(best.excess) > tolerances) and not _has_stalled(misses, reach):
        length = min(reach, best.miss)
        scaled = _step(fluxes, best, length)
        if best.miss < _NEAR and scaled.distance(guarded) > _DRIFT:  # a state may be trapped now
            series, guarded = Series(), scaled
        moved = Modes(scaled.matrix(), chain.pi, best.chain.vectors)
        trial = _solve(moved, k, series, best, targets)
        if np.linalg.norm(trial.excess) < np.linalg.norm(best.excess):
            best, fluxes = replace(trial, n_steps=best.n_steps + 1), scaled
            reach = min(2 * reach, _LONGEST)
        else:  # the step has overshot, or has lost a process
            reach = length / 4
            if k < widest:
                k, series = widest, Series()
        misses.append(best.miss)
    if best.n_steps:
        best.chain.matrix.eliminate_zeros()
    return best


def _has_stalled(misses: list[float], reach: float) -> bool:
    miss = misses[-1]
    earlier = misses[-1 - _PATIENCE] if len(misses) > _PATIENCE else np.inf
    is_slow = miss > max(0.9 * earlier, earlier - _LONGEST / 2)
    return is_slow or reach < _SHORTEST * min(miss, _LONGEST) or len(misses) > _MAX_TRIALS


def _solve(chain: Modes, k: int, series: Series, last: Adjusted, targets: np.ndarray) -> Adjusted:
    """A step leaves about the square of the `last` miss, so its cube is accurate enough.

    A chain that may be the result gets the accuracy and the modes that its users will ask for.
    """
    for accuracy in (min(max(last.miss**3, VALUE_ACCURACY), _ROUGH), VALUE_ACCURACY):
        slow = chain.slow(max(k, _USUAL), accuracy, series)
        state = _follow(chain, slow, last.modes[:, : len(targets)], targets)
        if state.miss > _TOLERANCE:
            break
    return state


def _follow(chain: Modes, slow: Eigenpairs, previous: np.ndarray, targets: np.ndarray) -> Adjusted:
    """Each target goes to the `slow` eigenvector that is most like its `previous` one.

    A process that is no longer among them has an infinite excess.
    """
    gaps, right = np.maximum(1 - slow[0][1:], 1e-16), slow[1][:, 1:]
    shares = ((previous.T * chain.pi) @ right) ** 2
    tracked = linear_sum_assignment(shares, maximize=True)[1]
    others = np.delete(np.arange(len(gaps)), tracked)
    excess = np.where(shares.sum(axis=1) > _LOST, np.log(gaps[tracked] / targets), np.inf)
    modes = right[:, np.concatenate([tracked, others])]
    return Adjusted(chain, modes, gaps[tracked], excess, gaps[others])


def _step(fluxes: Fluxes, state: Adjusted, length: float) -> Fluxes:
    """A Newton step that changes the logarithm of no target's gap by more than `length`.

    It holds at zero the coupling of two gaps that it brings close enough to mix their modes. It
    also limits the fall of the other gaps, which would overtake the targets as states get trapped.
    """
    gaps, wanted = np.concatenate([state.gaps, state.others]), state.excess * length / state.miss
    aims, each = np.log(state.gaps) - wanted, np.arange(len(gaps))
    limits = np.maximum(np.log(state.others) - aims.max() - _MARGIN, length / 2)
    close = np.nonzero(np.triu(np.abs(aims[:, None] - aims) < min(_CLOSE, length), 1))
    modes = np.ascontiguousarray((state.modes / np.sqrt(gaps)).T)
    terms = Terms(modes, *(np.concatenate([each, side]) for side in close))
    falls = np.concatenate([wanted, limits, np.zeros(len(close[0]))])
    mu = _multipliers(fluxes.response(terms), falls, each[len(wanted) :])
    return fluxes.scaled(terms, mu)


def _multipliers(response: np.ndarray, falls: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Solve `response @ mu = falls`. The rows `limits` are upper bounds, and join when exceeded."""
    sizes = np.abs(response.diagonal())
    scale = 1 / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max() or 1))
    scaled, mu = response * np.outer(scale, scale), np.zeros(len(falls))
    active = np.ones(len(falls), dtype=bool)
    active[limits] = False
    while True:
        solution = np.linalg.lstsq(scaled[active][:, active], (scale * falls)[active], rcond=1e-7)
        mu[active] = scale[active] * solution[0]
        beyond = np.where(active, 0, response @ mu - falls)
        if not beyond.max() > 0:
            return mu
        active[beyond.argmax()] = True
