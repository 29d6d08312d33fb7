"""Scaling the fluxes of a chain until its slow processes have given gaps, `1 - eigenvalue`.

A flux is scaled where the eigenvectors change: by `exp(-sum_k mu_k (r_k[i] - r_k[j])^2)`. To first
order that is the least change in relative entropy. `pi` and the support stay, and the diagonal
takes what the fluxes lose. Newton's method finds `mu`, with new eigenvectors at every step. A gap
is stationary in its eigenvector, so the response of the fluxes is its whole derivative.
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

_EXPONENTS = (-0.7, 1.5)  # the range of a demand's logarithm lost in one step
_FULL = 1 + 1e-12  # a load above this is more than rounding
_CHUNK = 5000  # pairs whose terms stay in the cache

SPARE = 1  # untracked modes, into which a tracked one may move
_WATCHED = 3  # untracked modes that are followed, if they are cheap or a step has failed
_CHEAP = 5000  # states
_USUAL = 4  # modes that `timescales(3)` reads from the result
_TOLERANCE, _ACCEPTED = 1e-7, 1e-3  # of a gap, relative: to stop at, and to take after a stall
_ROUNDING = 1e-15  # of a gap, absolute
FAR_ACCURACY, _NEAR_ACCURACY = 1e-2, 1e-8  # of the gaps, far from the targets and at a near start
_NEAR, _DRIFT = 0.02, 2  # within this miss, fluxes changed by this factor need new guards
_LONGEST = 1.0  # change of a gap's logarithm in one step
_CLOSE = 0.15  # in the logarithm, for gaps whose eigenvectors must be kept from mixing
_MARGIN = 0.3  # in the logarithm, which other gaps keep from those that have a target
_LOST = 0.5  # the share of an eigenvector that the next ones must span
_PATIENCE, _MAX_TRIALS, _SHORTEST = 6, 60, 0.02
_MOST_HALVINGS = 15  # of the fluxes across a hidden process, which slow it 30,000 times


class Terms(NamedTuple):
    """Term `a` of a pair is `(r[i] - r[j]) (s[i] - s[j])`, for two rows `r` and `s` of `modes`."""

    modes: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Fluxes:
    """`ends` holds the states `i < j` of each pair, as two rows.

    `places` has the pattern of the matrix, with -1 on the diagonal. Its other entries are the
    numbers of their pairs, counted from 1. A *demand* is the flux asked for, and a state's *load*
    is the sum of its demands over its `pi`. Where a load exceeds 1, the fluxes are scaled down.
    """

    def __init__(
        self, pi: np.ndarray, ends: np.ndarray, places: csr_array, demands: np.ndarray
    ) -> None:
        self._pi, self._ends, self._places, self._demands = pi, ends, places, demands
        self._fluxes, self._loads = np.empty(len(demands)), np.zeros(len(pi))
        _share_out(ends, demands, pi, self._fluxes, self._loads)

    @classmethod
    def of(cls, matrix: Matrix, pi: np.ndarray) -> "Fluxes":
        matrix = as_csr(matrix)
        upper = keep_entries(matrix, (entry_rows(matrix) < matrix.indices) & (matrix.data > 0))
        ends = np.array([entry_rows(upper), upper.indices], dtype=np.uint32)
        numbers = with_data(upper, np.arange(1, 1 + upper.nnz, dtype=upper.indptr.dtype))
        places = numbers - eye_array(len(pi), dtype=numbers.dtype, format="csr") + numbers.T
        return cls(pi, ends, places.sorted_indices(), pi[ends[0]] * upper.data)

    def matrix(self) -> csr_array:
        """The transition matrix. Its diagonal takes the rest, and is stored even if that is 0."""
        places, probabilities = self._places, np.empty(self._places.nnz)
        _fill_rows(csr_parts(places), self._fluxes, self._pi, probabilities)
        return with_data(places, probabilities)

    def scaled(self, terms: Terms, mu: np.ndarray) -> "Fluxes":
        demands = np.empty(len(self._demands))
        for pairs, phi in self._phi(terms):
            demands[pairs] = self._demands[pairs] * np.exp(-np.clip(mu @ phi, *_EXPONENTS))
        return Fluxes(self._pi, self._ends, self._places, demands)

    def distance(self, other: "Fluxes") -> float:
        """The largest factor between the two fluxes of a pair."""
        ratios = self._fluxes / other._fluxes
        return max(ratios.max(), 1 / ratios.min())

    def response(self, terms: Terms) -> np.ndarray:
        """How fast `sum_e F_e Phi_ea` falls as `mu_b` grows from zero."""
        size = len(terms.first)
        response = np.zeros((size, size))
        totals, limited = np.zeros((2, len(self._pi), size))
        for pairs, phi in self._phi(terms):
            response += (phi * self._fluxes[pairs]) @ phi.T
            i, j = self._ends[:, pairs]
            _sum_full_rows((i, j, self._demands[pairs]), phi, self._loads, (totals, limited))
        # What the demands of a full row lose on average comes back to the fluxes that it limits.
        return response - limited.T @ (totals / self._pi[:, None])

    def _phi(self, terms: Terms) -> Iterator[tuple[slice, np.ndarray]]:
        """A few pairs at a time, with a row for each term."""
        for start in range(0, len(self._demands), _CHUNK):
            pairs = slice(start, start + _CHUNK)
            i, j = self._ends[:, pairs]
            phi = np.empty((len(terms.first), len(i)))
            _multiply_differences(i, j, tuple(terms), phi)
            yield pairs, phi


@compiled()
def _multiply_differences(i: np.ndarray, j: np.ndarray, terms: tuple, phi: np.ndarray) -> None:
    modes, first, second = terms
    for a in range(len(first)):
        r, s = modes[first[a]], modes[second[a]]
        for e in range(len(i)):
            phi[a, e] = (r[i[e]] - r[j[e]]) * (s[i[e]] - s[j[e]])


@compiled(error_model="numpy")
def _share_out(
    ends: np.ndarray, demands: np.ndarray, pi: np.ndarray, fluxes: np.ndarray, loads: np.ndarray
) -> None:
    for e in range(len(demands)):
        loads[ends[0, e]] += demands[e]
        loads[ends[1, e]] += demands[e]
    for row in range(len(pi)):
        loads[row] = max(loads[row] / pi[row], 1.0)
    for e in range(len(demands)):
        fluxes[e] = demands[e] / max(loads[ends[0, e]], loads[ends[1, e]])


@compiled(error_model="numpy")
def _sum_full_rows(pairs: tuple, phi: np.ndarray, loads: np.ndarray, sums: tuple) -> None:
    """Add `demand Phi / load` in each full row: over all its pairs, and over those it limits."""
    (i, j, demands), (totals, limited) = pairs, sums
    for e in range(len(i)):
        limiting = i[e] if loads[i[e]] >= loads[j[e]] else j[e]
        for row in (i[e], j[e]):
            if loads[row] > _FULL:
                share = demands[e] / loads[row]
                for a in range(len(phi)):
                    totals[row, a] += share * phi[a, e]
                    limited[row, a] += share * phi[a, e] * (row == limiting)


@compiled(error_model="numpy")
def _fill_rows(
    pattern: CsrParts, fluxes: np.ndarray, pi: np.ndarray, probabilities: np.ndarray
) -> None:
    indptr, _, places = pattern
    for row in range(len(pi)):
        total, diagonal = 0.0, 0
        for entry in range(indptr[row], indptr[row + 1]):
            if places[entry] < 0:
                diagonal = entry
            else:
                probabilities[entry] = fluxes[places[entry] - 1] / pi[row]
                total += probabilities[entry]
        probabilities[diagonal] = max(1 - total, 0.0)


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A step of the adjustment. `others` are the gaps of the slowest modes that have no target.

    `gaps` and `excess`, which is `log(gap / target)`, have an entry for each target. `modes` has a
    column for each of the `gaps`, and then for each of the `others`.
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
    return bool(overlap**2 >= _LOST * chain.pi @ centred**2)


def uncovered(chain: Chain, function: np.ndarray) -> Chain:
    """With the fluxes across `function` halved until it is the slowest process, or nearly so."""
    only = np.zeros(1, int)
    terms = Terms(function[None].copy(), only, only)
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
    widest = 1 + len(targets) + _WATCHED
    k = widest if len(chain.pi) <= _CHEAP else 1 + len(targets) + SPARE
    for accuracy in (FAR_ACCURACY, _NEAR_ACCURACY):
        slow = chain.slow(k, accuracy)
        best = _follow(chain, slow, slow[1][:, 1 : len(targets) + 1], targets)
        if best.miss**3 > FAR_ACCURACY:
            break
    fluxes = guarded = Fluxes.of(chain.matrix, chain.pi)
    series = Series()
    tolerances, reach, misses = np.maximum(_TOLERANCE, _ROUNDING / targets), _LONGEST, [best.miss]
    while np.any(np.abs(best.excess) > tolerances) and not _has_stalled(misses, reach):
        length = min(reach, best.miss)
        scaled = _step(fluxes, best, length)
        if best.miss < _NEAR and scaled.distance(guarded) > _DRIFT:  # a state may be trapped now
            series, guarded = Series(), scaled
        moved = best.chain.moved(scaled.matrix(), chain.pi)
        trial = _solve(moved, k, series, best, targets)
        if np.linalg.norm(trial.excess) < np.linalg.norm(best.excess):
            best, fluxes = replace(trial, n_steps=best.n_steps + 1), scaled
            reach = min(2 * reach, _LONGEST)
        else:  # the step has overshot, or has lost a process
            reach = length / 4
            if k < widest:
                k, series = widest, Series()
        misses.append(best.miss)
    return best


def _has_stalled(misses: list[float], reach: float) -> bool:
    miss = misses[-1]
    earlier = misses[-1 - _PATIENCE] if len(misses) > _PATIENCE else np.inf
    is_slow = miss > max(0.9 * earlier, earlier - _LONGEST / 2)
    return is_slow or reach < _SHORTEST * min(miss, _LONGEST) or len(misses) > _MAX_TRIALS


def _solve(chain: Chain, k: int, series: Series, last: Adjusted, targets: np.ndarray) -> Adjusted:
    """A step leaves about the square of the `last` miss, so its cube is accurate enough.

    A chain that may be the result gets the accuracy and the modes that its users will ask for.
    """
    for accuracy in (min(max(last.miss**3, VALUE_ACCURACY), FAR_ACCURACY), VALUE_ACCURACY):
        slow = chain.slow(max(k, _USUAL), accuracy, series)
        state = _follow(chain, slow, last.modes[:, : len(targets)], targets)
        if state.miss > _TOLERANCE:
            break
    return state


def _follow(chain: Chain, slow: Eigenpairs, previous: np.ndarray, targets: np.ndarray) -> Adjusted:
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
