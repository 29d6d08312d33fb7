"""TRAM on discrete trajectories: the frames' unbiased weights, and their error bars."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp

from msm_revfix.biased.mbar import Bias, MbarSolution, to_shares
from msm_revfix.biased.tram_equations import Cells, Point, maximise
from msm_revfix.biased.weighted_populations import (
    BinnedWeights,
    FrameBlocks,
    log_populations,
    sum_by_label,
)
from msm_revfix.core.messages import InputError, option

_MOST_LOST = 0.01  # of the frames, or of MBAR's weight, that TRAM may leave without a weight
_MOST_CELLS = 15_000  # pairs of window and state, beyond which TRAM would take minutes


@dataclass(frozen=True, eq=False)
class TramSolution:
    """What TRAM says of the frames of all runs, laid end to end.

    Attributes:
        log_weights: of the frames without any bias. The weights sum to 1, and are 0 outside the
            largest set of states that the transitions of all ensembles connect both ways.
        unlinked_states: states of that set whose weight the data leave open after all, because
            the ensembles that lead to them overlap with no other.
    """

    log_weights: np.ndarray
    unlinked_states: np.ndarray
    converged: bool
    n_iter: int
    _point: Point = field(repr=False)
    _ensembles: np.ndarray = field(repr=False)
    _pairs: tuple[np.ndarray, np.ndarray] = field(repr=False)  # the frames of each transition

    def log_populations(self, bins: np.ndarray, n_bins: int) -> np.ndarray:
        """The log of each bin's unbiased population. A frame in bin -1 is left out."""
        return log_populations(self.log_weights, bins, n_bins)

    def response(self, bins: np.ndarray, n_bins: int, n_blocks: ArrayLike) -> np.ndarray:
        """The response of `log_populations` to `n_blocks` blocks an ensemble; see `reweighting`.

        The runs of an ensemble are laid end to end, and a transition belongs to its first frame.
        """
        cells, blocks = self._point.cells, FrameBlocks(self._ensembles, n_blocks)
        binned = BinnedWeights(self.log_weights, bins, n_bins)
        gradients, bin_gradients = self._gradients(blocks, binned)
        moves = self._point.solver()(np.r_[bin_gradients, np.zeros((cells.n, n_bins))])
        derivatives = binned.block_shares(blocks)
        derivatives += gradients.T @ moves
        return blocks.standardise(binned.normalise(derivatives))

    def _gradients(
        self, blocks: FrameBlocks, binned: BinnedWeights
    ) -> tuple[csr_array, np.ndarray]:
        """What each block adds to the equations of `y` and `a`, and each cell's share of a bin."""
        point, cells = self._point, self._point.cells
        frame_shares = np.zeros((cells.n, binned.n_bins))
        taken = []
        for members, part, bias in cells.by_state():
            frames, shares = cells.frames[part], point.y[members, None] - bias
            to_shares(shares)
            weighted = shares * binned.shares[frames]
            frame_shares[members] = sum_by_label(weighted, binned.bins[frames], binned.n_bins)
            taken.append(csr_array(sum_by_label(shares, blocks.labels[frames], blocks.n)))

        def by_block(values: np.ndarray, cell: np.ndarray, frame: np.ndarray) -> csr_array:
            return csr_array((values, (cell, blocks.labels[frame])), shape=(cells.n, blocks.n))

        cell_of = np.full(cells.n_frames, -1)
        cell_of[cells.frames] = np.repeat(np.arange(cells.n), cells.visits)
        first, source, target = self._pairs[0], *(cell_of[frames] for frames in self._pairs)
        lead = point.a[source] - point.a[target]
        moved = by_block(expit(lead), source, first) + by_block(expit(-lead), target, first)
        counted = np.r_[cells.frames, first]
        totals = by_block(1 / cells.totals[cell_of[counted]], cell_of[counted], counted)
        parts = [vstack(taken) - totals * point.r[:, None], moved - totals * point.v[:, None]]
        return vstack(parts, format="csr"), frame_shares


def solve_tram(
    bias: Bias,
    dtrajs: Sequence[np.ndarray],
    lagtime: int,
    ensembles: ArrayLike | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int = 200,
) -> TramSolution:
    """The weights of the frames, from their biases and from the transitions in each ensemble.

    Args:
        bias: `bias(run, others)` is the bias in kT of those ensembles at the frames of a run.
        dtrajs: the states of each run, with -1 for a frame in none.
        lagtime: in frames. Transitions are counted with a sliding window.
        ensembles: of each run. By default each run has its own.
        tol: the most, in frames or transitions, that an optimality condition may be missed by.
        max_iter: the most Newton steps.
    """
    lengths = [len(run) for run in dtrajs]
    runs = np.repeat(np.arange(len(dtrajs)), lengths)
    of_frame = runs if ensembles is None else np.asarray(ensembles)[runs]
    states = np.concatenate(dtrajs).astype(np.int64)
    first = np.flatnonzero(runs[:-lagtime] == runs[lagtime:])
    first = first[np.minimum(states[first], states[first + lagtime]) >= 0]
    if not len(first):
        raise InputError(f"No run has a transition at {option('lagtime', lagtime)}. Shorten it.")
    states = _largest_connected_set(states, first, first + lagtime)
    first = first[np.minimum(states[first], states[first + lagtime]) >= 0]
    transitions = (of_frame[first], states[first], states[first + lagtime], np.ones(len(first)))
    cells = Cells(bias, lengths, states, of_frame, transitions)
    found = maximise(cells, [np.log(cells.visits), cells.first_guess()], tol, max_iter)
    return TramSolution(
        log_weights=found.point.frame_log_weights(),
        unlinked_states=found.point.unlinked_states(),
        converged=found.converged,
        n_iter=found.n_iter,
        _point=found.point,
        _ensembles=of_frame,
        _pairs=(first, first + lagtime),
    )


def best_for_states(
    bias: Bias, dtrajs: Sequence[np.ndarray], mbar: MbarSolution
) -> TramSolution | MbarSolution:
    """The more accurate weights for the populations of these states, from umbrella windows.

    That is TRAM's at a lag of one frame, unless the windows' own transitions do not connect the
    states, or the problem is too large. Unbiased runs must not be among the windows: short ones
    from a barrier all flow downhill, and with states that are not quite Markovian TRAM takes part
    of that flow for a difference in free energy.
    """
    states, n_cells = np.concatenate(dtrajs), sum(len(np.unique(run)) for run in dtrajs)
    moves = any((np.minimum(run[1:], run[:-1]) >= 0).any() for run in dtrajs)
    if n_cells > _MOST_CELLS or not moves:
        return mbar
    tram = solve_tram(bias, dtrajs, 1, max_iter=50)
    log_weights = np.where(np.isin(states, tram.unlinked_states), -np.inf, tram.log_weights)
    lost = np.isinf(log_weights[states >= 0])
    lost_weight = np.exp(log_populations(mbar.log_weights[states >= 0], lost.astype(int), 2)[1])
    if not tram.converged or max(lost.mean(), lost_weight) > _MOST_LOST:
        return mbar
    return replace(tram, log_weights=log_weights - logsumexp(log_weights))


def _largest_connected_set(states: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The states, with -1 outside the strongly connected set that has the most frames."""
    n = int(states.max()) + 1
    graph = csr_array((np.ones(len(first)), (states[first], states[last])), shape=(n, n))
    sets = np.r_[connected_components(graph, connection="strong")[1], -1][states]
    return np.where(sets == np.bincount(sets[sets >= 0]).argmax(), states, -1)
