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
_USUAL = 4  # modes that `timescales(3)` reads from the result
_TOLERANCE, _ACCEPTED = 1e-7, 1e-3  # of a gap, relative: to stop at, and to take after a stall
_ROUNDING = 1e-15  # of a gap, absolute
_START, _ROUGH = 1e-8, 1e-2  # the accuracy of the gaps: at the start, and far from the targets
_NEAR, _DRIFT = 0.02, 2  # within this miss, fluxes changed by this factor need new guards
_LONGEST = 1.0  # change of a gap's logarithm in one step
_CLOSE = 0.15  # in the logarithm, for gaps whose eigenvectors must be kept from mixing
_LOST = 0.5  # the share of an eigenvector that the next ones must span
_PATIENCE, _MAX_TRIALS, _SHORTEST = 6, 60, 0.02


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A chain on its way. `others` are the gaps of the modes that have no target.

    The rest has an entry or a column for each target. `excess` is `log(gap / target)`.
    """

    chain: Modes
    tracked: np.ndarray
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
    slow = chain.slow(len(targets) + 1 + SPARE, _START)
    best = _follow(chain, slow, slow[1][:, 1 : len(targets) + 1], targets)
    fluxes = guarded = Fluxes.of(chain.matrix, chain.pi)
    series = Series()
    tolerances, reach, misses = np.maximum(_TOLERANCE, _ROUNDING / targets), _LONGEST, [best.miss]
    while np.any(np.abs(best.excess) > tolerances) and not _has_stalled(misses, reach):
        length = min(reach, best.miss)
        scaled = _step(fluxes, best, length)
        if best.miss < _NEAR and scaled.distance(guarded) > _DRIFT:  # a state may be trapped now
            series, guarded = Series(), scaled
        trial = _solve(Modes(scaled.matrix(), chain.pi, best.chain.vectors), series, best, targets)
        if np.linalg.norm(trial.excess) < np.linalg.norm(best.excess):
            best, fluxes = replace(trial, n_steps=best.n_steps + 1), scaled
            reach = min(2 * reach, _LONGEST)
        else:  # the step has overshot, or has lost a process
            reach = length / 4
        misses.append(best.miss)
    if best.n_steps:
        best.chain.matrix.eliminate_zeros()
    return best


def _has_stalled(misses: list[float], reach: float) -> bool:
    miss, earlier = misses[-1], misses[-1 - _PATIENCE] if len(misses) > _PATIENCE else np.inf
    is_slow = miss > max(0.9 * earlier, earlier - _LONGEST / 2)
    return is_slow or reach < _SHORTEST * min(miss, _LONGEST) or len(misses) > _MAX_TRIALS


def _solve(chain: Modes, series: Series, last: Adjusted, targets: np.ndarray) -> Adjusted:
    """A step leaves about the square of the `last` miss, so its cube is accurate enough.

    A chain that may be the result gets the accuracy and the modes that its users will ask for.
    """
    k = len(targets) + 1 + SPARE
    for accuracy in (min(max(last.miss**3, VALUE_ACCURACY), _ROUGH), VALUE_ACCURACY):
        values, right = chain.slow(max(k, _USUAL), accuracy, series)
        state = _follow(chain, (values[:k], right[:, :k]), last.tracked, targets)
        if state.miss > _TOLERANCE:
            break
    return state


def _follow(chain: Modes, slow: Eigenpairs, previous: np.ndarray, targets: np.ndarray) -> Adjusted:
    """Each target goes to the `slow` eigenvector that is most like its `previous` one.

    A process that is no longer among them has an infinite excess.
    """
    gaps, right = np.maximum(1 - slow[0][1:], 1e-16), slow[1][:, 1:]
    shares = ((previous.T * chain.pi) @ right) ** 2
    order = linear_sum_assignment(shares, maximize=True)[1]
    excess = np.where(shares.sum(axis=1) > _LOST, np.log(gaps[order] / targets), np.inf)
    return Adjusted(chain, right[:, order], gaps[order], excess, np.delete(gaps, order))


def _step(fluxes: Fluxes, state: Adjusted, length: float) -> Fluxes:
    """A Newton step that changes the logarithm of no gap by more than `length`.

    It holds at zero the coupling of two gaps that it brings close enough for it to mix their modes.
    """
    each, wanted = np.arange(len(state.gaps)), state.excess * length / state.miss
    aims = np.log(state.gaps) - wanted
    first, second = np.nonzero(np.triu(np.abs(aims[:, None] - aims) < min(_CLOSE, length), 1))
    modes = np.ascontiguousarray((state.tracked / np.sqrt(state.gaps)).T)
    terms = Terms(modes, np.r_[each, first], np.r_[each, second])
    response, wanted = fluxes.response(terms), np.r_[wanted, np.zeros(len(first))]
    sizes = np.abs(response.diagonal())
    scale = 1 / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))
    mu = scale * np.linalg.lstsq(response * np.outer(scale, scale), scale * wanted, rcond=1e-7)[0]
    return fluxes.scaled(terms, mu)
