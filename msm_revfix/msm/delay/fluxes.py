"""The fluxes of a reversible chain, one for each pair of states, and how they respond to scaling.

Scaling acts on demands. The load of a row is the sum of its demands over `pi`, or 1 if that is
more, and a flux is its demand over the larger load of its two rows. As the demands are kept, a row
that is full stays so under a small change, and the fluxes have a derivative there too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from msm_revfix.chains.matrices import Matrix, as_csr, entry_rows, keep_entries, with_data
from msm_revfix.runtime.compiled import compiled

_EXPONENTS = (-0.7, 1.5)  # the range of a demand's logarithm lost in one step
_FULL = 1 + 1e-12  # a load above this is more than rounding
_CHUNK = 5000  # pairs whose terms stay in the cache


class Terms(NamedTuple):
    """Term `a` of a pair is `(r[i] - r[j]) (s[i] - s[j])`, for two rows `r` and `s` of `modes`."""

    modes: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Fluxes:
    """`ends` holds the states `i < j` of each pair, as two rows.

    `places` has the pattern of the matrix, with -1 on the diagonal. Its other entries are the
    numbers of their pairs, counted from 1.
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
        _fill_rows(places.indptr, places.data, self._fluxes, self._pi, probabilities)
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
            _sum_full_rows(i, j, phi, self._demands[pairs], self._loads, totals, limited)
        # What the demands of a full row lose on average comes back to the fluxes that it limits.
        return response - limited.T @ (totals / self._pi[:, None])

    def _phi(self, terms: Terms) -> Iterator[tuple[slice, np.ndarray]]:
        """A few pairs at a time, with a row for each term."""
        for start in range(0, len(self._demands), _CHUNK):
            pairs = slice(start, start + _CHUNK)
            i, j = self._ends[:, pairs]
            phi = np.empty((len(terms.first), len(i)))
            _multiply_differences(i, j, *terms, phi)
            yield pairs, phi


@compiled()
def _multiply_differences(
    i: np.ndarray,
    j: np.ndarray,
    modes: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    phi: np.ndarray,
) -> None:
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
def _sum_full_rows(
    i: np.ndarray,
    j: np.ndarray,
    phi: np.ndarray,
    demands: np.ndarray,
    loads: np.ndarray,
    totals: np.ndarray,
    limited: np.ndarray,
) -> None:
    """Add `demand Phi / load` in each full row: over all its pairs, and over those it limits."""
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
    indptr: np.ndarray,
    places: np.ndarray,
    fluxes: np.ndarray,
    pi: np.ndarray,
    probabilities: np.ndarray,
) -> None:
    for row in range(len(pi)):
        total, diagonal = 0.0, 0
        for entry in range(indptr[row], indptr[row + 1]):
            if places[entry] < 0:
                diagonal = entry
            else:
                probabilities[entry] = fluxes[places[entry] - 1] / pi[row]
                total += probabilities[entry]
        probabilities[diagonal] = max(1 - total, 0.0)
