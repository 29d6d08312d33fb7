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
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array, triu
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

# The edges of a graph: arrays of the two cells that each joins, and of its weight.
Links: TypeAlias = tuple[np.ndarray, ...]

# This stands for a `v` or an `R` of zero, so that its logarithm is finite. It is far below any
# tolerance.
_FLOOR = 1e-11
# This is added to the Hessian's diagonal, to hold the free energies that the data leave open.
_RIDGE = 1e-11
# About the longest step in kT. Far from the solution, Newton's own step is much too long.
_REACH = 10.0
# From so many cells, conjugate gradients are tried first, since a factorization fills in.
_ITERATIVE = 1000
# The relative rounding error of a float.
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
        visits, departures, stays: each cell's frames, its transitions, and those to itself.
        totals: each cell's `M`, its visits plus its departures.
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
        self.n_frames = len(states)
        shape = (states.max() + 1, ensembles.max() + 1)
        keys = np.ravel_multi_index((states[used], ensembles[used]), shape)
        self.frames = used[np.argsort(keys, kind="stable")]
        visits = np.bincount(keys)
        keys = np.flatnonzero(visits)
        self.n = len(keys)
        self.visits = visits[keys]
        self.state, self.ensemble = np.unravel_index(keys, shape)
        self.index = np.full(shape[::-1], -1)
        self.index[self.ensemble, self.state] = np.arange(self.n)
        self._cell_bounds = np.r_[np.unique(self.state, return_index=True)[1], self.n]
        self.frame_bounds = np.r_[0, np.cumsum(self.visits)]

        ensemble, source, target, count = transitions
        places = (self.index[ensemble, source], self.index[ensemble, target])
        self.counts = csr_array((count, places), shape=(self.n, self.n), dtype=float)
        self.stays = self.counts.diagonal()
        self.departures = self.counts.sum(axis=1)
        self.totals = self.visits + self.departures
        pairs = triu(self.counts + self.counts.T, 1)
        self.i, self.j = pairs.coords
        self.both = pairs.data
        del places  # It is as long as the data, and the biases need the memory.
        self._gather(bias, lengths, states, ensembles)

    def _gather(
        self, bias: Bias, lengths: Sequence[int], states: np.ndarray, ensembles: np.ndarray
    ) -> None:
        """Store a row for each cell, with its ensemble's bias at all the frames of its state."""
        first = self.frame_bounds[self._cell_bounds]
        rank = np.empty(self.n_frames, dtype=np.int64)  # Each frame's place within its state.
        rank[self.frames] = np.arange(len(self.frames)) - np.repeat(first[:-1], np.diff(first))
        self._rows = np.r_[0, np.cumsum(np.repeat(np.diff(first), np.diff(self._cell_bounds)))]
        self._bias = np.empty(self._rows[-1])
        for run, (start, stop) in enumerate(pairwise(np.r_[0, np.cumsum(lengths)])):
            used = np.flatnonzero(states[start:stop] >= 0)
            visited = states[start + used]
            ranks = rank[start + used]
            needed = np.flatnonzero((self.index[:, np.unique(visited)] >= 0).any(axis=1))
            for others in in_chunks(needed, stop - start):
                values = checked_bias(bias, run, others)
                cells = self.index[others]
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
        widths = np.repeat(sizes, sizes)
        firsts = np.repeat(self._cell_bounds[:-1], sizes)
        rows = np.repeat(np.arange(self.n), widths)
        return rows, np.arange(len(rows)) - (np.cumsum(widths) - widths - firsts)[rows]

    def first_guess(self) -> np.ndarray:
        """A `y` from each ensemble's histogram, and from the mean biases within each state.

        As in MBAR's first guess, the differences of `f` that these suggest are fitted by least
        squares, which a constant in an ensemble's bias does not disturb.
        """
        offsets = []
        gaps = []
        for members, part, bias in self.by_state():
            runs = np.split(bias, self.frame_bounds[members][1:] - part.start, axis=1)
            means = np.array([finite_means(run - run[k]) for k, run in enumerate(runs)])
            offsets.append((means - means.T).ravel() / 2)
            gaps.append(np.abs(means + means.T).ravel())
        rows, columns = self.same_state
        above = rows < columns
        logs = np.log(self.visits)
        overlaps = (rows[above], columns[above], (1 + np.concatenate(gaps)[above]) ** -4.0)
        links = _joined(overlaps, (self.i, self.j, self.both))
        i, j, weights = links
        pulls = weights * np.r_[np.concatenate(offsets)[above], logs[self.i] - logs[self.j]]
        diagonal = _degrees(links, self.n) * (1 + 1e-13) + 1e-13
        solve = factor_positive_definite(_scaled_matrix(links, diagonal, np.ones(self.n)))
        f = solve(np.bincount(j, pulls, self.n) - np.bincount(i, pulls, self.n))
        return f - f[self.visits.argmax()] + logs

    def free_energies(self, y: np.ndarray) -> np.ndarray:
        """The free energies that the frames' weights `1 / D` give to the cells."""
        result = np.empty(self.n)
        for cells, _, bias in self.by_state():
            terms = -bias - to_shares(y[cells, None] - bias)
            result[cells] = -to_shares(terms.T)
        return result


class Point:
    """`Psi` and its derivatives at one `f` and `v`. `r` is `R`, kept apart to save its digits.

    Attributes:
        frame_ratio, row_sum: a cell's share of the frames over `R`, and of transitions over `v`.
        excess: its shares of both less `M`, which is minus the gradient in `f`.
        log_weights: `-log D` for each of `cells.frames`.
        value, noise: `Psi`, and a bound on its rounding error.
    """

    def __init__(self, cells: Cells, f: np.ndarray, v: np.ndarray, r: np.ndarray) -> None:
        self.cells = cells
        self.f = f
        self.v = v
        self.r = r
        self.y = f + np.log(r)
        self.a = f + np.log(v)
        self.log_weights = np.empty(len(cells.frames))
        frames = np.empty(cells.n)
        products = []
        for members, part, bias in cells.by_state():
            shares = self.y[members, None] - bias
            self.log_weights[part] = -to_shares(shares)
            frames[members] = shares.sum(axis=1)
            products.append((shares @ shares.T).ravel())
        self._products = np.concatenate(products)
        at_i = self.a[cells.i]
        at_j = self.a[cells.j]
        to_i = cells.both * expit(at_i - at_j)
        to_j = cells.both * expit(at_j - at_i)
        self._link_weights = to_i * to_j / cells.both
        moves = (
            np.bincount(cells.i, to_i, cells.n) + np.bincount(cells.j, to_j, cells.n) + cells.stays
        )
        self.frame_ratio = frames / r
        self.row_sum = moves / v
        self.excess = frames + moves - cells.totals
        self.value = (
            cells.totals @ f
            + self.log_weights.sum()
            - cells.both @ np.logaddexp(at_i, at_j)
            - cells.stays @ self.a
        )
        self._rounding = 8 * _EPS * (4 + np.abs(f).max())
        self.noise = self._rounding * cells.totals.sum() + 4 * _FLOOR * cells.n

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
        """What is added to the Hessian's diagonal, to keep a step within about `_REACH`."""
        damping = np.abs(self.excess) / _REACH + _RIDGE + 1e-15 * self.cells.totals
        damping[self.cells.totals.argmax()] += 1  # This fixes the constant that is free in `f`.
        return damping

    @cached_property
    def ascent(self) -> np.ndarray:
        """Newton's step in `f` alone."""
        links = _joined(self._overlaps, (self.cells.i, self.cells.j, self._link_weights))
        diagonal = _degrees(links, self.cells.n) + self._damping
        scale = diagonal**-0.5
        hessian = _scaled_matrix(links, diagonal, scale)
        rhs = -scale * self.excess
        if self.cells.n >= _ITERATIVE:
            step, unfinished = cg(hessian, rhs, rtol=1e-5, maxiter=1500)
            if not unfinished:
                return scale * step
        return scale * factor_positive_definite(hessian)(rhs)

    @property
    def gain(self) -> float:
        """An estimate of `H - Psi`, which is what a change of `f` alone can still gain."""
        return -self.excess @ self.ascent / 2

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve Newton's equations for the changes of `y` and then `a`.

        The slope in `v`, over the distance to the bound that it points to, is added to the
        curvature (Coleman and Li's scaling). It lets `v` reach 0 or `M` at Newton's own rate.
        """
        r = self.r
        v = self.v
        totals = self.cells.totals
        slope = self.frame_ratio - self.row_sum
        curvature = (self.frame_ratio + np.maximum(-slope, 0) + 1e-13) / r
        curvature += (self.row_sum + np.maximum(slope, 0) + 1e-13) / v
        coupling = curvature * (r * v / totals) ** 2
        damping = self._damping / totals**2
        n = self.cells.n
        each = np.arange(n)
        links = _joined(self._overlaps, (n + self.cells.i, n + self.cells.j, self._link_weights))
        sizes = np.concatenate([r, v])
        diagonal = _degrees(links, 2 * n) + np.tile(damping, 2) * sizes**2 - np.tile(coupling, 2)
        links = _joined(links, (each, n + each, -coupling - damping * r * v))
        scale = sizes**-0.5
        matrix = _scaled_matrix(links, diagonal, scale)
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-8, options={"SymmetricMode": True})
        return (scale * lu.solve((scale * rhs.T).T).T).T

    def newton_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The changes of `f` and of `v`."""
        r = self.r
        v = self.v
        totals = self.cells.totals
        pull = (self.frame_ratio - self.row_sum) * r * v / totals
        excess = self.excess / totals
        dy, da = np.split(self.solve(np.r_[-pull - r * excess, pull - v * excess]), 2)
        return (r * dy + v * da) / totals, (da - dy) * r * v / totals

    def unlinked_states(self) -> np.ndarray:
        """The states that no chain of transitions and overlaps joins, both ways, to the rest."""
        cells = self.cells
        rows, columns = cells.same_state
        shared = self._products >= LINKED
        overlaps = csr_array((shared[shared], (rows[shared], columns[shared])), cells.counts.shape)
        labels = connected_components(cells.counts + overlaps, connection="strong")[1]
        main = labels == np.bincount(labels, cells.visits).argmax()
        return np.setdiff1d(cells.state, cells.state[main])

    def transition_matrices(self, n_ensembles: int, n_states: int) -> np.ndarray:
        """The matrix of each ensemble, in which a state that it missed is absorbing.

        They are stochastic and reversible at any step.
        """
        cells = self.cells
        a = cells.free_energies(self.y) + np.log(self.v)
        rows = np.r_[cells.i, cells.j]
        columns = np.r_[cells.j, cells.i]
        moves = np.tile(cells.both, 2) * expit(a[rows] - a[columns]) / self.v[rows]
        # Before convergence a row may sum to over 1. One factor for each ensemble mends that.
        largest = np.ones(n_ensembles)
        sums = np.bincount(rows, moves, cells.n) + cells.stays / self.v
        np.maximum.at(largest, cells.ensemble, sums)
        matrices = np.zeros((n_ensembles, n_states, n_states))
        ensemble = cells.ensemble[rows]
        matrices[ensemble, cells.state[rows], cells.state[columns]] = moves / largest[ensemble]
        each = np.arange(n_states)
        matrices[:, each, each] = np.maximum(1 - matrices.sum(axis=2), 0)
        return matrices

    def frame_log_weights(self) -> np.ndarray:
        """The normalised log weights of all frames in their own order; -inf for those left out."""
        result = np.full(self.cells.n_frames, -np.inf)
        result[self.cells.frames] = self.log_weights - logsumexp(self.log_weights)
        return result


def _joined(first: Links, second: Links) -> Links:
    """The edges of both graphs."""
    return tuple(map(np.concatenate, zip(first, second, strict=True)))


def _degrees(links: Links, n: int) -> np.ndarray:
    """The summed weight of the edges at each of `n` nodes."""
    i, j, weights = links
    return np.bincount(i, weights, n) + np.bincount(j, weights, n)


def _scaled_matrix(links: Links, diagonal: np.ndarray, scale: np.ndarray) -> csc_array:
    """The symmetric matrix with minus each link's weight off its diagonal, scaled on both sides."""
    i, j, weights = links
    each = np.arange(len(diagonal))
    entries = -weights * scale[i] * scale[j]
    places = (np.concatenate([i, j, each]), np.concatenate([j, i, each]))
    return csc_array((np.concatenate([entries, entries, diagonal * scale**2]), places))


def maximise(
    cells: Cells,
    guesses: Sequence[np.ndarray],
    tol: float,
    max_iter: int,
    *,
    v: np.ndarray | None = None,
    watch: Callable[[Point], None] | None = None,
) -> tuple[Point, int]:
    """The point after Newton steps have brought `violation` within `tol`, and their number.

    Args:
        guesses: values of `y`, of which the best is the start.
        v: multipliers to start from. The default is the mean of the counts in and out.
        watch: is called after each step.
    """
    if v is None:
        v = (cells.departures + cells.counts.sum(axis=0)) / 2
    v = np.clip(v, _FLOOR, cells.totals * (1 - 1e-9))
    starts = (Point(cells, cells.free_energies(y), v, cells.totals - v) for y in guesses)
    point = max(starts, key=lambda start: start.value)
    n_iter = 0
    while point.violation > tol and n_iter < max_iter:
        better = _descend(point if n_iter else _ascend(point, 0.1))
        if better is None:
            break
        point = better
        n_iter += 1
        if watch:
            watch(point)
    return point, n_iter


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

    length = 1.0
    trial = at(length)
    slope = 2 * point.gain
    while trial.value > point.value + 0.8 * length * slope + point.noise:
        further = at(2 * length)
        if not further.value > trial.value:
            return trial
        length *= 2
        trial = further
    while length > 1e-12 and trial.value < point.value - point.noise:
        length /= 2
        trial = at(length)
    return trial


def _descend(point: Point) -> Point | None:
    """Newton's step in `f` and `v`, shortened until it lowers `H`; None if none does."""
    df, dv = point.newton_step()
    promise = abs((point.frame_ratio - point.row_sum) @ dv)
    if point.gain > promise + point.noise:  # `H` is not known well enough to judge the step.
        return _ascend(point, point.gain / 100)
    ceiling = point.value + 2 * point.gain + point.noise
    keep = min(0.1, point.violation)  # The least share of `v` and `R` that one step leaves.
    for halvings in range(30):
        if halvings == 3 and point.gain > point.noise:  # `gain` may have been far too low.
            return _ascend(point, max(point.gain / 1000, point.noise))
        length = 0.5**halvings * 2 * _REACH / max(np.abs(df).max(), 2 * _REACH)
        v = np.maximum(point.v + length * dv, np.maximum(keep * point.v, _FLOOR))
        r = np.maximum(point.r - length * dv, np.maximum(keep * point.r, _FLOOR))
        # The smaller of the two has more digits to lose, so the larger follows from it.
        v, r = np.where(v < r, [v, point.cells.totals - v], [point.cells.totals - r, r])
        trial = Point(point.cells, point.f + length * df, v, r)
        trial = _ascend(trial, 0.03 * length * promise + point.noise, ceiling)
        if trial.value <= ceiling and trial.value + trial.gain <= ceiling:
            return trial
    return None
