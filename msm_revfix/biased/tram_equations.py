"""TRAM's likelihood (Wu, Paul, Wehmeyer and Noé, PNAS 113, E3221, 2016), and its maximum.

A *cell* is a pair of an ensemble `k` and a state `i` that it visited. It has a free energy `f`, a
multiplier `v` for its row of the transition matrix, and an effective number of frames `R`. At the
maximum `R + v = M`, the cell's frames plus its outgoing transitions. With `y = f + log R` and
`a = f + log v`, the maximum is the saddle point of

    Psi(f, v) = sum M f - sum_n log D_n - sum_k sum_ij C_ij log(exp(a_i) + exp(a_j)),

where `D_n = sum_k exp(y - b_k(x_n))` runs over the cells of frame `n`'s state. The second term is
MBAR's within each state, and the third is the reversible MLE's within each ensemble. Their
gradients share out the frames and the transitions among the cells, and their Hessians are graph
Laplacians. The optimality conditions are that a cell's share of the frames is `R`, and its share of
the transitions `v`. The ratio of that last share to `v` is the sum of its row, which may be under 1
only where `v = 0`; the rest of the row then lies on the diagonal.

`Psi` is concave in `f` and convex in `0 <= v <= M`. So `H(v) = max_f Psi` is convex, and a line
search on it makes Newton's method converge from any start. The steps are linear in `v`, not in its
logarithm, so a multiplier that has fallen to zero too early comes back at once.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, splu
from scipy.special import expit, logsumexp

from msm_revfix.biased.mbar import (
    LINKED,
    Bias,
    check_own_bias,
    checked_bias,
    finite_means,
    in_chunks,
    to_shares,
)
from msm_revfix.core.linalg.matrices import factor_positive_definite

Links: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]  # two ends, and a weight

_FLOOR = 1e-11  # stands for a multiplier, or an effective number of frames, of zero
_RIDGE = 1e-11  # holds the free energies that the data leave free
_REACH = 10.0  # kT, about the longest step
_ITERATIVE = 1000  # cells from which conjugate gradients are tried before a factorization
_EPS = float(np.finfo(float).eps)


class Cells:
    """The visited pairs of ensemble and state, sorted by state, with their frames and counts.

    A frame's bias is kept only in the ensembles that visited its state.

    Args:
        bias: `bias(run, others)` is the bias of those ensembles at the frames of a run.
        lengths: of the runs.
        states, ensembles: of each frame, with the runs laid end to end. State -1 is left out.
        transitions: arrays of the ensemble, the two states and the count. They may repeat.

    Attributes:
        state, ensemble: of each cell.
        index: the cell of each ensemble and state, or -1.
        frames: the frames in use, sorted by cell.
        i, j, both: the pairs of cells `i < j` with a transition, and their counts both ways.
    """

    def __init__(
        self,
        bias: Bias,
        lengths: Sequence[int],
        states: np.ndarray,
        ensembles: np.ndarray,
        transitions: tuple[np.ndarray, ...],
    ) -> None:
        used = np.flatnonzero(states >= 0)
        self.n_frames, shape = len(states), (int(states.max()) + 1, int(ensembles.max()) + 1)
        keys = np.ravel_multi_index((states[used], ensembles[used]), shape)
        self.frames = used[np.argsort(keys, kind="stable")]
        visits = np.bincount(keys, minlength=shape[0] * shape[1])
        keys = np.flatnonzero(visits)
        self.n, self.visits = len(keys), visits[keys]
        self.state, self.ensemble = np.unravel_index(keys, shape)
        self.index = np.full(shape[::-1], -1)
        self.index[self.ensemble, self.state] = np.arange(self.n)
        self._cell_bounds = np.r_[np.unique(self.state, return_index=True)[1], self.n]
        self.frame_bounds = np.r_[0, np.cumsum(self.visits)]
        self._count(*transitions)
        self._gather(bias, lengths, states, ensembles)

    def _count(self, *transitions: np.ndarray) -> None:
        ensemble, source, target, count = transitions
        places = (self.index[ensemble, source], self.index[ensemble, target])
        self.counts = csr_array((count.astype(float), places), shape=(self.n, self.n))
        self.stays, self.departures = self.counts.diagonal(), self.counts.sum(axis=1)
        self.totals = self.visits + self.departures
        pairs = coo_array(self.counts + self.counts.T)
        above = pairs.row < pairs.col
        self.i, self.j, self.both = pairs.row[above], pairs.col[above], pairs.data[above]

    def _gather(
        self, bias: Bias, lengths: Sequence[int], states: np.ndarray, ensembles: np.ndarray
    ) -> None:
        """Store a row for each cell, with its ensemble's bias at all the frames of its state."""
        first = self.frame_bounds[self._cell_bounds]
        rank = np.empty(self.n_frames, dtype=np.int64)
        rank[self.frames] = np.arange(len(self.frames)) - np.repeat(first[:-1], np.diff(first))
        self._rows = np.r_[0, np.cumsum(np.repeat(np.diff(first), np.diff(self._cell_bounds)))]
        self._bias = np.empty(self._rows[-1])
        for run, (start, stop) in enumerate(pairwise(np.r_[0, np.cumsum(lengths)])):
            used = np.flatnonzero(states[start:stop] >= 0)
            visited, ranks = states[start + used], rank[start + used]
            needed = np.flatnonzero((self.index[:, np.unique(visited)] >= 0).any(axis=1))
            for others in in_chunks(needed, stop - start):
                values, cells = checked_bias(bias, run, others, stop - start), self.index[others]
                row, column = np.nonzero((cells >= 0)[:, visited])
                places = self._rows[cells[row, visited[column]]] + ranks[column]
                self._bias[places] = values[row, used[column]]
            own = np.zeros(stop - start)
            own[used] = self._bias[self._rows[self.index[ensembles[start + used], visited]] + ranks]
            check_own_bias(own, run)

    def by_state(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """For each state: its cells, its part of `frames`, and the bias of each at each."""
        for first, last in pairwise(self._cell_bounds.tolist()):
            bias = self._bias[self._rows[first] : self._rows[last]].reshape(last - first, -1)
            yield slice(first, last), slice(self.frame_bounds[first], self.frame_bounds[last]), bias

    @cached_property
    def same_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a square block for the cells of each state, row by row."""
        sizes = np.diff(self._cell_bounds)
        widths, firsts = np.repeat(sizes, sizes), np.repeat(self._cell_bounds[:-1], sizes)
        rows = np.repeat(np.arange(self.n), widths)
        return rows, np.arange(len(rows)) - (np.cumsum(widths) - widths - firsts)[rows]

    def first_guess(self) -> np.ndarray:
        """A `y` from each ensemble's histogram, and from the mean biases within each state.

        As in MBAR's first guess, the differences of `f` that these suggest are fitted by least
        squares, which a constant in an ensemble's bias does not disturb.
        """
        offsets, gaps = [], []
        for members, part, bias in self.by_state():
            runs = np.split(bias, self.frame_bounds[members][1:] - part.start, axis=1)
            means = np.array([finite_means(run - run[k]) for k, run in enumerate(runs)])
            offsets.append((means - means.T).ravel() / 2)
            gaps.append(np.abs(means + means.T).ravel())
        rows, columns = self.same_state
        above, logs = rows < columns, np.log(self.visits)
        i, j = np.r_[rows[above], self.i], np.r_[columns[above], self.j]
        weights = np.r_[(1 + np.concatenate(gaps)[above]) ** -4.0, self.both]
        pulls = weights * np.r_[np.concatenate(offsets)[above], logs[self.i] - logs[self.j]]
        diagonal = _degrees((i, j, weights), self.n) * (1 + 1e-13) + 1e-13
        solve = factor_positive_definite(_scaled_matrix((i, j, weights), diagonal, np.ones(self.n)))
        f = solve(np.bincount(j, pulls, self.n) - np.bincount(i, pulls, self.n))
        return f - f[self.visits.argmax()] + logs

    def free_energies(self, y: np.ndarray) -> np.ndarray:
        """Those that the frames' weights `1 / D` give to the cells."""
        result = np.empty(self.n)
        for cells, _, bias in self.by_state():
            terms = -bias - to_shares(y[cells, None] - bias)
            result[cells] = -to_shares(terms.T)
        return result


class Point:
    """`Psi` and its derivatives.

    Attributes:
        frame_ratio, row_sum: a cell's share of the frames over `R`, and of transitions over `v`.
        excess: its shares of both less `M`, which is minus the gradient in `f`.
        log_weights: `-log D` for each of `cells.frames`.
    """

    def __init__(self, cells: Cells, f: np.ndarray, v: np.ndarray, r: np.ndarray) -> None:
        self.cells, self.f, self.v, self.r = cells, f, v, r
        self.y, self.a = f + np.log(r), f + np.log(v)
        self.log_weights, frames, products = np.empty(len(cells.frames)), np.empty(cells.n), []
        for members, part, bias in cells.by_state():
            shares = self.y[members, None] - bias
            self.log_weights[part] = -to_shares(shares)
            frames[members] = shares.sum(axis=1)
            products.append((shares @ shares.T).ravel())
        self._products = np.concatenate(products)
        at_i, at_j = self.a[cells.i], self.a[cells.j]
        to_i, to_j = cells.both * expit(at_i - at_j), cells.both * expit(at_j - at_i)
        self._link_weights = to_i * to_j / cells.both
        moves = np.bincount(cells.i, to_i, cells.n) + np.bincount(cells.j, to_j, cells.n)
        moves = moves + cells.stays
        self.frame_ratio, self.row_sum = frames / r, moves / v
        self.excess = frames + moves - cells.totals
        self.value = float(
            cells.totals @ f
            + self.log_weights.sum()
            - cells.both @ np.logaddexp(at_i, at_j)
            - cells.stays @ self.a
        )
        self._rounding = 8 * _EPS * (4 + np.abs(f).max())
        self.noise = self._rounding * float(cells.totals.sum()) + 4 * _FLOOR * cells.n

    @cached_property
    def violation(self) -> float:
        """The most that an optimality condition is missed by, beyond rounding.

        It is in frames or transitions, or else the amount by which a row sums to more than 1.
        """
        worst = 0.0
        for size, ratio in ((self.r, self.frame_ratio), (self.v, self.row_sum)):
            missed = np.abs(ratio - 1) * np.where(ratio > 1, np.maximum(size, 1), size)
            worst = (missed - self._rounding * self.cells.totals - 4 * _FLOOR).max(initial=worst)
        return float(worst)

    @cached_property
    def _overlaps(self) -> Links:
        """The links of the Laplacian that is the Hessian of the frames' term."""
        rows, columns = self.cells.same_state
        kept = (rows < columns) & (self._products > 1e-30)
        return rows[kept], columns[kept], self._products[kept]

    @cached_property
    def _damping(self) -> np.ndarray:
        damping = np.abs(self.excess) / _REACH + _RIDGE + 1e-15 * self.cells.totals
        damping[self.cells.totals.argmax()] += 1  # fixes the constant that all of `f` may gain
        return damping

    @cached_property
    def ascent(self) -> np.ndarray:
        """Newton's step in `f` alone."""
        links = _joined(self._overlaps, (self.cells.i, self.cells.j, self._link_weights))
        diagonal = _degrees(links, self.cells.n) + self._damping
        scale = diagonal**-0.5
        hessian, rhs = _scaled_matrix(links, diagonal, scale), -scale * self.excess
        if self.cells.n >= _ITERATIVE:
            step, unfinished = cg(hessian, rhs, rtol=1e-5, maxiter=1500)
            if not unfinished:
                return scale * step
        return scale * factor_positive_definite(hessian)(rhs)

    @property
    def gain(self) -> float:
        """An estimate of `H - Psi`."""
        return float(-self.excess @ self.ascent / 2)

    def solver(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function that solves Newton's equations for the changes of `y` and then `a`.

        The slope in `v`, over the distance to the bound that it points to, is added to the
        curvature (Coleman and Li's scaling). It lets `v` reach 0 or `M` at Newton's own rate.
        """
        r, v, totals = self.r, self.v, self.cells.totals
        slope = self.frame_ratio - self.row_sum
        curvature = (self.frame_ratio + np.maximum(-slope, 0) + 1e-13) / r
        curvature += (self.row_sum + np.maximum(slope, 0) + 1e-13) / v
        coupling, damping = curvature * (r * v / totals) ** 2, self._damping / totals**2
        n, each = self.cells.n, np.arange(self.cells.n)
        links = _joined(self._overlaps, (n + self.cells.i, n + self.cells.j, self._link_weights))
        sizes = np.concatenate([r, v])
        diagonal = _degrees(links, 2 * n) + np.tile(damping, 2) * sizes**2 - np.tile(coupling, 2)
        links, scale = _joined(links, (each, n + each, -coupling - damping * r * v)), sizes**-0.5
        options = {"SymmetricMode": True}
        lu = splu(_scaled_matrix(links, diagonal, scale), "MMD_AT_PLUS_A", 1e-8, options=options)
        return lambda rhs: (scale * lu.solve((scale * rhs.T).T).T).T

    def newton_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The changes of `f` and of `v`."""
        r, v, totals = self.r, self.v, self.cells.totals
        pull, excess = (self.frame_ratio - self.row_sum) * r * v / totals, self.excess / totals
        dy, da = np.split(self.solver()(np.r_[-pull - r * excess, pull - v * excess]), 2)
        return (r * dy + v * da) / totals, (da - dy) * r * v / totals

    def unlinked_states(self) -> np.ndarray:
        """The states that no chain of transitions and overlaps joins, both ways, to the rest."""
        cells, (rows, columns) = self.cells, self.cells.same_state
        shared = self._products >= LINKED
        overlaps = csr_array((shared[shared], (rows[shared], columns[shared])), cells.counts.shape)
        labels = connected_components(cells.counts + overlaps, connection="strong")[1]
        main = labels == np.bincount(labels, cells.visits).argmax()
        return np.setdiff1d(cells.state, cells.state[main])

    def transition_matrix(self) -> csr_array:
        """Between the cells. It is stochastic, and reversible for `free_energies`, at any step."""
        cells = self.cells
        a = cells.free_energies(self.y) + np.log(self.v)
        rows, columns = np.r_[cells.i, cells.j], np.r_[cells.j, cells.i]
        moves = np.tile(cells.both, 2) * expit(a[rows] - a[columns]) / self.v[rows]
        largest = np.ones(len(cells.index))
        sums = np.bincount(rows, moves, cells.n) + cells.stays / self.v
        np.maximum.at(largest, cells.ensemble, sums)
        matrix = csr_array((moves / largest[cells.ensemble[rows]], (rows, columns)), (cells.n,) * 2)
        return csr_array(matrix + diags_array(np.maximum(1 - matrix.sum(axis=1), 0)))

    def frame_log_weights(self) -> np.ndarray:
        """Of all the frames in their own order, normalised, and -inf for those left out."""
        result = np.full(self.cells.n_frames, -np.inf)
        result[self.cells.frames] = self.log_weights - logsumexp(self.log_weights)
        return result


def _joined(first: Links, second: Links) -> Links:
    i, j, weights = map(np.concatenate, zip(first, second, strict=True))
    return i, j, weights


def _degrees(links: Links, n: int) -> np.ndarray:
    i, j, weights = links
    return np.bincount(i, weights, n) + np.bincount(j, weights, n)


def _scaled_matrix(links: Links, diagonal: np.ndarray, scale: np.ndarray) -> csc_array:
    """The symmetric matrix with minus each link's weight off its diagonal, scaled on both sides."""
    (i, j, weights), each = links, np.arange(len(diagonal))
    entries = -weights * scale[i] * scale[j]
    rows, columns = np.concatenate([i, j, each]), np.concatenate([j, i, each])
    return csc_array((np.concatenate([entries, entries, diagonal * scale**2]), (rows, columns)))


@dataclass(frozen=True, eq=False)
class Maximum:
    point: Point
    converged: bool
    n_iter: int


def maximise(
    cells: Cells,
    guesses: Sequence[np.ndarray],
    tol: float,
    max_iter: int,
    *,
    v: np.ndarray | None = None,
    watch: Callable[[Point], None] | None = None,
) -> Maximum:
    """Take Newton steps until `violation` is within `tol`.

    Args:
        guesses: values of `y`, of which the best is the start.
        v: multipliers to start from. The default is the mean of the counts in and out.
        watch: is called after each step.
    """
    if v is None:
        v = (cells.departures + cells.counts.sum(axis=0)) / 2
    v = np.clip(v, _FLOOR, cells.totals * (1 - 1e-9))
    starts = (Point(cells, cells.free_energies(y), v, cells.totals - v) for y in guesses)
    point, n_iter = max(starts, key=lambda start: start.value), 0
    while point.violation > tol and n_iter < max_iter:
        better = _descend(point if n_iter else _ascend(point, 0.1))
        if better is None:
            break
        point, n_iter = better, n_iter + 1
        if watch:
            watch(point)
    return Maximum(point, point.violation <= tol, n_iter)


def _ascend(point: Point, enough: float, ceiling: float = np.inf) -> Point:
    """Raise `Psi` in `f` alone, until at most `enough` is left to gain or it passes `ceiling`."""
    for _ in range(500):
        if point.value > ceiling or point.gain <= enough:
            break
        point = _search(point)
    return point


def _search(point: Point) -> Point:
    """Halve the step in `f` until `Psi` rises, or double it while `Psi` rises almost linearly."""

    def at(length: float) -> Point:
        return Point(point.cells, point.f + length * point.ascent, point.v, point.r)

    length, trial, slope = 1.0, at(1.0), 2 * point.gain
    while trial.value > point.value + 0.8 * length * slope + point.noise:
        further = at(2 * length)
        if not further.value > trial.value:
            return trial
        length, trial = 2 * length, further
    while length > 1e-12 and trial.value < point.value - point.noise:
        length /= 2
        trial = at(length)
    return trial


def _descend(point: Point) -> Point | None:
    """Newton's step in `f` and `v`, shortened until it lowers `H`."""
    df, dv = point.newton_step()
    promise = abs(float((point.frame_ratio - point.row_sum) @ dv))
    if point.gain > promise + point.noise:  # `H` is not known well enough to judge the step
        return _ascend(point, point.gain / 100)
    ceiling = point.value + 2 * point.gain + point.noise
    keep = min(0.1, point.violation)
    for halvings in range(30):
        if halvings == 3 and point.gain > point.noise:  # `gain` may have been far too low
            return _ascend(point, max(point.gain / 1000, point.noise))
        length = 0.5**halvings * 2 * _REACH / max(np.abs(df).max(), 2 * _REACH)
        v = np.maximum(point.v + length * dv, np.maximum(keep * point.v, _FLOOR))
        r = np.maximum(point.r - length * dv, np.maximum(keep * point.r, _FLOOR))
        v, r = np.where(v < r, [v, point.cells.totals - v], [point.cells.totals - r, r])
        trial = Point(point.cells, point.f + length * df, v, r)
        trial = _ascend(trial, 0.03 * length * promise + point.noise, ceiling)
        if trial.value <= ceiling and trial.value + trial.gain <= ceiling:
            return trial
    return None
