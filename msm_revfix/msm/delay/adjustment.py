"""Scaling the fluxes of a chain until its slow processes have given gaps, `1 - eigenvalue`.

The flux `pi_i P_ij` is scaled where the eigenvectors `r_k` change, by the factor `exp(-sum_k mu_k
(r_k[i] - r_k[j])^2)`. To first order that is the least change in relative entropy. `pi` and the
support stay, and the diagonal takes what the fluxes lose.

Newton's method finds the multipliers `mu`, with new eigenvectors at every step. A small change of
an eigenvector does not move its gap, so the derivative of a gap comes from the fluxes alone. The
*miss* is the largest `|log(gap / target)|`. `docs/theory/delay.md` has the formulas.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array, eye_array

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import (
    CsrParts,
    Matrix,
    as_csr,
    csr_parts,
    entry_rows,
    keep_entries,
    with_data,
)
from msm_revfix.core.linalg.spectra import VALUE_ACCURACY, Series
from msm_revfix.core.parallel import one_thread
from msm_revfix.msm.chain import Chain, Eigenpairs

# One step multiplies a demand by `exp(-x)` with `x` in this range. That is at most a doubling, or a
# fall to about a fifth, so that the linear model of the step stays useful.
_EXPONENT_RANGE = (-0.7, 1.5)
# A row is full if its load is above 1 by more than rounding.
_FULL_LOAD = 1 + 1e-12
# The pairs that are handled at a time, so that their terms stay in the processor's cache.
_CHUNK = 5000

# Modes computed beyond those with a target, so that a process is found again if it changes rank.
SPARE = 1
# More such modes show whether a step traps a state. This many are computed on chains of up to
# `_FEW_STATES`, where they are cheap, and on larger ones after a step has failed.
_WATCHED = 3
_FEW_STATES = 5000
# At least this many modes are computed, so that `timescales(3)` of the result needs no new solve.
_USUAL_MODES = 4

# The iteration stops at this miss, which is far below any sampling error.
_TOLERANCE = 1e-7
# If it stalls first, this miss still counts as converged.
_ACCEPTED = 1e-3
# The absolute rounding error of a gap, below which no tolerance can be met.
_ROUNDING = 1e-15
# The accuracy asked of the eigensolver. Far from the targets rough gaps suffice, and save time.
FAR_ACCURACY = 1e-2
_NEAR_ACCURACY = 1e-8
# Once the miss is below `_NEAR_MISS`, the eigensolver starts afresh if some flux has changed by the
# factor `_MAX_DRIFT`. It could otherwise overlook a state that has been trapped meanwhile.
_NEAR_MISS = 0.02
_MAX_DRIFT = 2

# The most by which one step changes the logarithm of a gap. Longer steps tend to overshoot.
_LONGEST_STEP = 1.0
# Two gaps whose logarithms are this close would mix their eigenvectors, unless that is prevented.
_CLOSE_GAPS = 0.15
# The other gaps stay this far above those with a target, in the logarithm: twice `_CLOSE_GAPS`.
_MARGIN = 0.3
# A function is among some eigenvectors if they explain this share of its variance: most of it.
_MIN_OVERLAP = 0.5

# The iteration gives up after `_PATIENCE` trials with little progress, after `_MAX_TRIALS` in all,
# or when failures have cut the step to `_SHORTEST_STEP` of its full length. Each trial costs an
# eigensolve, and even a factor of 1,000 needs only about ten.
_PATIENCE = 6
_MAX_TRIALS = 60
_SHORTEST_STEP = 0.02
# The most halvings of the fluxes across a hidden process. They slow it 30,000 times.
_MOST_HALVINGS = 15


class Terms(NamedTuple):
    """The terms `Phi` in the exponent that scales a flux, each of which has its own multiplier.

    For the pair of states `(i, j)`, term `a` is `(r[i] - r[j]) (s[i] - s[j])`, where `r` and `s`
    are the rows `first[a]` and `second[a]` of `modes`.
    """

    modes: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Fluxes:
    """The fluxes of a reversible chain, with one for each pair of states `i < j`.

    A *demand* is the flux asked for, and a state's *load* is the sum of its demands over its `pi`.
    A load above 1 would make the diagonal negative, so the fluxes of such a *full* row are scaled
    down.

    Args:
        states: two rows, which hold `i` and `j` of each pair.
        places: the pattern of the matrix. It holds -1 on the diagonal, and elsewhere the number of
            the entry's pair, counted from 1.
    """

    def __init__(
        self, pi: np.ndarray, states: np.ndarray, places: csr_array, demands: np.ndarray
    ) -> None:
        self._pi = pi
        self._states = states
        self._places = places
        self._demands = demands
        self._fluxes = np.empty(len(demands))
        self._loads = np.zeros(len(pi))
        _grant_demands(states, demands, pi, self._fluxes, self._loads)

    @classmethod
    def of(cls, matrix: Matrix, pi: np.ndarray) -> "Fluxes":
        matrix = as_csr(matrix)
        upper = keep_entries(matrix, (entry_rows(matrix) < matrix.indices) & (matrix.data > 0))
        states = np.array([entry_rows(upper), upper.indices], dtype=np.uint32)
        numbers = with_data(upper, np.arange(1, 1 + upper.nnz, dtype=upper.indptr.dtype))
        places = numbers - eye_array(len(pi), dtype=numbers.dtype, format="csr") + numbers.T
        return cls(pi, states, places.sorted_indices(), pi[states[0]] * upper.data)

    def matrix(self) -> csr_array:
        """The transition matrix. Its diagonal takes the rest, and is stored even if that is 0."""
        probabilities = np.empty(self._places.nnz)
        _fill_rows(csr_parts(self._places), self._fluxes, self._pi, probabilities)
        return with_data(self._places, probabilities)

    def scaled(self, terms: Terms, mu: np.ndarray) -> "Fluxes":
        """The fluxes after each demand is multiplied by `exp(-mu @ Phi)`."""
        demands = np.empty(len(self._demands))
        for pairs, phi in self._term_values(terms):
            demands[pairs] = self._demands[pairs] * np.exp(-np.clip(mu @ phi, *_EXPONENT_RANGE))
        return Fluxes(self._pi, self._states, self._places, demands)

    def distance(self, other: "Fluxes") -> float:
        """The largest factor between the two fluxes of a pair."""
        ratios = self._fluxes / other._fluxes
        return max(ratios.max(), 1 / ratios.min())

    def response(self, terms: Terms) -> np.ndarray:
        """The Jacobian: at `(a, b)`, how fast `sum(flux * Phi_a)` falls as `mu_b` leaves 0."""
        size = len(terms.first)
        response = np.zeros((size, size))
        totals, limited = np.zeros((2, len(self._pi), size))
        for pairs, phi in self._term_values(terms):
            response += (phi * self._fluxes[pairs]) @ phi.T
            i, j = self._states[:, pairs]
            _sum_full_rows(i, j, self._demands[pairs], phi, self._loads, totals, limited)
        # What the demands of a full row lose on average comes back to the fluxes that it limits.
        return response - limited.T @ (totals / self._pi[:, None])

    def _term_values(self, terms: Terms) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each chunk of pairs with its `Phi`, which has a row for each term."""
        for start in range(0, len(self._demands), _CHUNK):
            pairs = slice(start, start + _CHUNK)
            i, j = self._states[:, pairs]
            phi = np.empty((len(terms.first), len(i)))
            _multiply_differences(i, j, tuple(terms), phi)
            yield pairs, phi


@compiled()
def _multiply_differences(i: np.ndarray, j: np.ndarray, terms: tuple, phi: np.ndarray) -> None:
    modes, first, second = terms
    for a in range(len(first)):
        r = modes[first[a]]
        s = modes[second[a]]
        for e in range(len(i)):
            phi[a, e] = (r[i[e]] - r[j[e]]) * (s[i[e]] - s[j[e]])


@compiled(error_model="numpy")
def _grant_demands(
    states: np.ndarray, demands: np.ndarray, pi: np.ndarray, fluxes: np.ndarray, loads: np.ndarray
) -> None:
    """Fill in each state's load, raised to at least 1, and the flux that each pair is granted."""
    for e in range(len(demands)):
        loads[states[0, e]] += demands[e]
        loads[states[1, e]] += demands[e]
    for row in range(len(pi)):
        loads[row] = max(loads[row] / pi[row], 1.0)
    for e in range(len(demands)):
        fluxes[e] = demands[e] / max(loads[states[0, e]], loads[states[1, e]])


@compiled(error_model="numpy")
def _sum_full_rows(
    i: np.ndarray,
    j: np.ndarray,
    demands: np.ndarray,
    phi: np.ndarray,
    loads: np.ndarray,
    totals: np.ndarray,
    limited: np.ndarray,
) -> None:
    """Add `demand * Phi / load` of each pair to the `totals` of its full rows.

    It is also added to `limited` for the fuller of the two rows, which is what limits the flux.
    """
    for e in range(len(i)):
        limiting = i[e] if loads[i[e]] >= loads[j[e]] else j[e]
        for row in (i[e], j[e]):
            if loads[row] > _FULL_LOAD:
                share = demands[e] / loads[row]
                for a in range(len(phi)):
                    term = share * phi[a, e]
                    totals[row, a] += term
                    if row == limiting:
                        limited[row, a] += term


@compiled(error_model="numpy")
def _fill_rows(
    pattern: CsrParts, fluxes: np.ndarray, pi: np.ndarray, probabilities: np.ndarray
) -> None:
    indptr, _, places = pattern
    for row in range(len(pi)):
        total = 0.0
        diagonal = 0
        for entry in range(indptr[row], indptr[row + 1]):
            if places[entry] < 0:
                diagonal = entry
            else:
                probabilities[entry] = fluxes[places[entry] - 1] / pi[row]
                total += probabilities[entry]
        probabilities[diagonal] = max(1 - total, 0.0)


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The chain after some steps of the adjustment.

    Attributes:
        modes: an eigenvector for each of the `gaps`, and then for each of the `others`, as columns.
        gaps: the gap of each process that has a target.
        excess: `log(gap / target)` for each of those.
        others: the gaps of the slowest processes that have no target.
    """

    chain: Chain
    modes: np.ndarray
    gaps: np.ndarray
    excess: np.ndarray
    others: np.ndarray
    n_steps: int = 0

    @property
    def miss(self) -> float:
        return float(np.abs(self.excess).max())

    @property
    def has_converged(self) -> bool:
        return self.miss <= _ACCEPTED


def leads(chain: Chain, function: np.ndarray) -> bool:
    """Whether the chain's slowest eigenvector explains most of the variance of `function`."""
    centred = function - chain.pi @ function
    overlap = (chain.pi * centred) @ chain.slow(2, FAR_ACCURACY)[1][:, 1]
    return bool(overlap**2 >= _MIN_OVERLAP * chain.pi @ centred**2)


def uncovered(chain: Chain, function: np.ndarray) -> Chain:
    """Halve the fluxes across `function` until it is the chain's slowest process, or nearly so."""
    row = np.zeros(1, int)
    terms = Terms(function[None].copy(), row, row)
    for _ in range(_MOST_HALVINGS):
        if leads(chain, function):
            break
        fluxes = Fluxes.of(chain.matrix, chain.pi)
        gap = (chain.pi * function) @ (function - chain.matrix @ function)
        fluxes = fluxes.scaled(terms, np.log(2) * gap / fluxes.response(terms)[0])
        chain = chain.moved(fluxes.matrix(), chain.pi)
    return chain


@one_thread()
def adjust(chain: Chain, targets: np.ndarray) -> Adjusted:
    """Move the slowest processes of `chain`, one for each target, as far towards it as possible."""
    most_modes = 1 + len(targets) + _WATCHED
    n_modes = most_modes if len(chain.pi) <= _FEW_STATES else 1 + len(targets) + SPARE
    for accuracy in (FAR_ACCURACY, _NEAR_ACCURACY):
        slow = chain.slow(n_modes, accuracy)
        best = _match_modes(chain, slow, slow[1][:, 1 : len(targets) + 1], targets)
        if best.miss**3 > FAR_ACCURACY:  # the rough gaps suffice, as `_evaluate` explains
            break
    fluxes = at_fresh_start = Fluxes.of(chain.matrix, chain.pi)
    series = Series()  # what the eigensolver carries over from one chain to the next
    tolerances = np.maximum(_TOLERANCE, _ROUNDING / targets)
    reach = _LONGEST_STEP
    misses = [best.miss]
    while np.any(np.abs(best.excess) > tolerances) and not _has_stalled(misses, reach):
        length = min(reach, best.miss)
        scaled = _newton_step(fluxes, best, length)
        if best.miss < _NEAR_MISS and scaled.distance(at_fresh_start) > _MAX_DRIFT:
            series = Series()
            at_fresh_start = scaled
        moved = best.chain.moved(scaled.matrix(), chain.pi)
        trial = _evaluate(moved, n_modes, series, best, targets)
        if np.linalg.norm(trial.excess) < np.linalg.norm(best.excess):
            best = replace(trial, n_steps=best.n_steps + 1)
            fluxes = scaled
            reach = min(2 * reach, _LONGEST_STEP)
        else:  # the step has overshot, or has lost a process
            reach = length / 4
            if n_modes < most_modes:
                n_modes = most_modes
                series = Series()
        misses.append(best.miss)
    return best


def _has_stalled(misses: list[float], reach: float) -> bool:
    """Whether to give up, given the best miss after each trial and the longest step now allowed."""
    miss = misses[-1]
    earlier = misses[-1 - _PATIENCE] if len(misses) > _PATIENCE else np.inf
    is_slow = miss > max(0.9 * earlier, earlier - _LONGEST_STEP / 2)
    return is_slow or reach < _SHORTEST_STEP * min(miss, _LONGEST_STEP) or len(misses) > _MAX_TRIALS


def _evaluate(
    chain: Chain, k: int, series: Series, last: Adjusted, targets: np.ndarray
) -> Adjusted:
    """Find the `k` slowest modes of a trial chain, and how far their gaps are from the targets.

    A Newton step leaves about the square of the `last` miss, so its cube is accurate enough. A
    chain that may be the result is solved again, to the accuracy that its users will ask for.
    """
    for accuracy in (min(max(last.miss**3, VALUE_ACCURACY), FAR_ACCURACY), VALUE_ACCURACY):
        slow = chain.slow(max(k, _USUAL_MODES), accuracy, series)
        state = _match_modes(chain, slow, last.modes[:, : len(targets)], targets)
        if state.miss > _TOLERANCE:
            break
    return state


def _match_modes(
    chain: Chain, slow: Eigenpairs, previous: np.ndarray, targets: np.ndarray
) -> Adjusted:
    """Give each target to the `slow` eigenvector that is most like its `previous` one.

    A process that is no longer among them gets an infinite excess.
    """
    gaps = np.maximum(1 - slow[0][1:], 1e-16)
    right = slow[1][:, 1:]
    shares = ((previous.T * chain.pi) @ right) ** 2
    tracked = linear_sum_assignment(shares, maximize=True)[1]
    others = np.delete(np.arange(len(gaps)), tracked)
    excess = np.where(shares.sum(axis=1) > _MIN_OVERLAP, np.log(gaps[tracked] / targets), np.inf)
    modes = right[:, np.concatenate([tracked, others])]
    return Adjusted(chain, modes, gaps[tracked], excess, gaps[others])


def _newton_step(fluxes: Fluxes, state: Adjusted, length: float) -> Fluxes:
    """A Newton step that changes the logarithm of no target's gap by more than `length`.

    It holds at zero the coupling of two gaps that it brings close enough to mix their modes. It
    also limits the fall of the other gaps, which would overtake the targets as states get trapped.
    """
    gaps = np.concatenate([state.gaps, state.others])
    wanted = state.excess * length / state.miss  # the fall in the logarithm of each target's gap
    aims = np.log(state.gaps) - wanted
    limits = np.maximum(np.log(state.others) - aims.max() - _MARGIN, length / 2)
    close = np.nonzero(np.triu(np.abs(aims[:, None] - aims) < min(_CLOSE_GAPS, length), 1))
    # There is a term for each mode with itself, and one for each two modes that come close.
    modes = np.ascontiguousarray((state.modes / np.sqrt(gaps)).T)
    each = np.arange(len(gaps))
    terms = Terms(modes, np.r_[each, close[0]], np.r_[each, close[1]])
    falls = np.concatenate([wanted, limits, np.zeros(len(close[0]))])
    mu = _multipliers(fluxes.response(terms), falls, each[len(wanted) :])
    return fluxes.scaled(terms, mu)


def _multipliers(response: np.ndarray, falls: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Solve `response @ mu = falls` by least squares.

    The rows `limits` are only upper bounds. Each becomes an equation once the solution exceeds it.
    """
    sizes = np.abs(response.diagonal())
    scale = 1 / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max() or 1))
    scaled = response * np.outer(scale, scale)
    mu = np.zeros(len(falls))
    active = np.ones(len(falls), dtype=bool)
    active[limits] = False
    while True:
        solution = np.linalg.lstsq(scaled[active][:, active], (scale * falls)[active], rcond=1e-7)
        mu[active] = scale[active] * solution[0]
        beyond = np.where(active, 0, response @ mu - falls)
        if not beyond.max() > 0:
            return mu
        active[beyond.argmax()] = True
