"""The Laplacian of a network, held as two triangles for products and Gauss-Seidel sweeps.

A network has *links* between its states, and a link from each state to the *ground*, where the
solution is 0. For a Markov chain, the links are the fluxes `pi_i P_ij`.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import CsrParts, csr_parts

# A block of vectors must have a multiple of this many columns. Eight doubles fill a cache line.
LANES = 8

# The row starts, columns and values of a triangle, in the order of a sweep, and whether that runs
# backward. Unsigned indices spare numba a test of their sign.
_Triangle = tuple[np.ndarray, np.ndarray, np.ndarray, bool]


class Network:
    """`L = diag(outflow + ground) - links`, where `links[i, j]` flows from `j` to `i`.

    The diagonal of `links` is ignored. Methods take a vector, or C-ordered columns in
    multiples of `LANES`.
    """

    def __init__(self, links: csr_array, ground: np.ndarray, *, symmetric: bool) -> None:
        self.links = links
        self.ground = ground
        self.symmetric = symmetric
        # NumPy asks for huge pages and numba does not, which shows at a million states.
        room = np.empty(links.nnz, dtype=np.uint32), np.empty(links.nnz)
        lower, upper, inflow = _split(csr_parts(links), *room)
        upper[0][:] -= upper[0][0]
        self._lower = lower
        self._upper = upper
        outflow = inflow
        if not symmetric:
            outflow = sum(np.bincount(part[1], part[2], len(self)) for part in (lower, upper))
        self.diagonal = outflow + ground
        # `L` times a vector of ones, which `apply` needs because it works with differences.
        self._leak = outflow - inflow + ground
        self._inverse = 1 / np.where(self.diagonal > 0, self.diagonal, np.inf)
        self._zeros = np.zeros(len(self))
        self._ones = np.ones(len(self))

    def __len__(self) -> int:
        return len(self.ground)

    def apply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """`L x`, from differences, so that a large constant in `x` costs no accuracy."""
        result = np.empty(x.shape) if out is None else out
        ones = self._ones
        _sweep(self._lower, x, 1.0, x, -self._leak, ones, result)
        _sweep(self._upper, x, 1.0, result, ones, -ones, result)
        return result

    def traffic(self, x: np.ndarray) -> np.ndarray:
        """The sum of the absolute terms in each entry of `L x`, which bounds its rounding."""
        return np.abs(self._leak * x) + _traffic(csr_parts(self.links), x)

    def relax_forward(self, rhs: np.ndarray, x: np.ndarray, residual: np.ndarray) -> None:
        """Write a Gauss-Seidel sweep from zero into `x`, and its residual into `residual`."""
        _sweep(self._lower, x, 0.0, rhs, self._ones, self._inverse, x)
        _sweep(self._upper, x, 0.0, x, self._zeros, self._ones, residual)

    def relax_backward(self, rhs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """Write a Gauss-Seidel sweep from `x`, in the opposite order, into `out`."""
        _sweep(self._lower, x, 0.0, rhs, self._ones, self._ones, out)
        _sweep(self._upper, out, 0.0, out, self._ones, self._inverse, out)


def _sweep(triangle: _Triangle, x: np.ndarray, centre: float, *rest: np.ndarray) -> None:
    """Row by row, `out_i = (weight_i base_i + sum_j t_ij (x_j - centre x_i)) scale_i`.

    `t` is the `triangle`, and `rest` is `base, weight, scale, out`. `x` and `base` may be `out`.
    """
    (_sweep_vector if x.ndim == 1 else _sweep_columns)(triangle, x, centre, rest)


@compiled(fastmath={"contract"})
def _sweep_vector(triangle: tuple, x: np.ndarray, centre: float, rest: tuple) -> None:
    starts, columns, values, backward = triangle
    base, weight, scale, out = rest
    n = len(x)
    for step in range(n):
        row = np.uint64(n - 1 - step if backward else step)
        own = centre * x[row] if centre else 0.0
        total = weight[row] * base[row]
        for entry in range(starts[step], starts[step + 1]):
            total += values[entry] * (x[columns[entry]] - own)
        out[row] = total * scale[row]


@compiled(fastmath={"contract"})
def _sweep_columns(triangle: tuple, x: np.ndarray, centre: float, rest: tuple) -> None:
    """`_sweep` for a block of vectors.

    It takes four columns at a time, whose sums stay in registers and do not wait for each other.
    """
    starts, columns, values, backward = triangle
    base, weight, scale, out = rest
    n = len(x)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for step in range(n):
        row = np.uint64(n - 1 - step if backward else step)
        for block in range(x.shape[1] // 4):
            a = np.uint64(4 * block)
            b = a + one
            c = a + two
            d = a + three
            w = weight[row]
            own = (x[row, a], x[row, b], x[row, c], x[row, d]) if centre else (0.0, 0.0, 0.0, 0.0)
            p, q, r, s = w * base[row, a], w * base[row, b], w * base[row, c], w * base[row, d]
            for entry in range(starts[step], starts[step + 1]):
                j = columns[entry]
                value = values[entry]
                p += value * (x[j, a] - centre * own[0])
                q += value * (x[j, b] - centre * own[1])
                r += value * (x[j, c] - centre * own[2])
                s += value * (x[j, d] - centre * own[3])
            w = scale[row]
            out[row, a], out[row, b], out[row, c], out[row, d] = p * w, q * w, r * w, s * w


@compiled()
def _split(links: CsrParts, kept_columns: np.ndarray, kept_values: np.ndarray) -> tuple:
    """Return the lower triangle, the upper one, and each row's sum without its diagonal.

    The two triangles fill `kept_columns` and `kept_values` from opposite ends, so the upper one is
    in the order of a backward sweep.
    """
    indptr, columns, values = links
    n = len(indptr) - 1
    low = 0
    high = len(kept_columns)
    lower = np.zeros(n + 1, dtype=np.uint64)
    upper = np.empty(n + 1, dtype=np.uint64)
    sums = np.empty(n)
    upper[n] = high
    for row in range(n):
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = columns[entry]
            value = values[entry]
            if column < row:
                kept_columns[low] = column
                kept_values[low] = value
                low += 1
            elif column > row:
                high -= 1
                kept_columns[high] = column
                kept_values[high] = value
            total += value * (column != row)
        lower[row + 1] = low
        upper[n - 1 - row] = high
        sums[row] = total
    below = (lower, kept_columns[:low], kept_values[:low], False)
    return below, (upper, kept_columns[high:], kept_values[high:], True), sums


@compiled()
def net_outflow(i: np.ndarray, j: np.ndarray, flow: np.ndarray, n: int) -> np.ndarray:
    """What leaves each of `n` states, less what enters it, when each `flow` goes from `i` to `j`.

    The two nearly cancel, so the rounding error of each addition is kept (Knuth's two-sum).
    """
    total = np.zeros(n)
    lost = np.zeros(n)
    for link in range(len(flow)):
        if i[link] != j[link]:
            for state, term in ((i[link], flow[link]), (j[link], -flow[link])):
                new = total[state] + term
                added = new - total[state]
                lost[state] += (total[state] - (new - added)) + (term - added)
                total[state] = new
    for state in range(n):
        total[state] += lost[state]
    return total


@compiled()
def _traffic(links: CsrParts, x: np.ndarray) -> np.ndarray:
    """For each state `i`, the sum over `j` of `links[i, j] |x_j - x_i|`."""
    indptr, columns, values = links
    sums = np.zeros(len(x))
    for row in range(len(x)):
        for entry in range(indptr[row], indptr[row + 1]):
            sums[row] += values[entry] * abs(x[columns[entry]] - x[row])
    return sums
