"""TRAM on discrete trajectories: the frames' unbiased weights, and their error bars."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp

from msm_revfix.biased.mbar import Bias, to_shares
from msm_revfix.biased.reweighting import (
    BinnedWeights,
    FrameBlocks,
    Solution,
    sum_by_label,
)
from msm_revfix.biased.tram_equations import Cells, Point, maximise

# TRAM is given up for MBAR if it leaves a larger share of the frames, or of MBAR's weight, without
# any weight. The states that it loses would distort the model.
_MOST_LOST = 0.01
# The most pairs of window and state. Beyond them, TRAM would take minutes.
_MOST_CELLS = 15_000
# The frames or transitions that an optimality condition may be missed by, as by default in `TRAM`.
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class TramSolution(Solution):
    """TRAM's weights, which are 0 outside the largest connected set of all ensembles together.

    Attributes:
        unlinked_states: states of that set whose weight the data leave open after all, because
            the ensembles that lead to them overlap with no other.
    """

    unlinked_states: np.ndarray
    _point: Point
    _pairs: tuple[np.ndarray, np.ndarray]  # The first and the last frame of each transition.

    def _through_free_energies(self, blocks: FrameBlocks, binned: BinnedWeights) -> np.ndarray:
        """A transition belongs to the block of its first frame."""
        point = self._point
        cells = point.cells
        # The equations of `y` come first, and then those of `a`, which no bin depends on.
        bin_gradients = np.zeros((2 * cells.n, binned.n_bins))
        taken = []
        for members, part, bias in cells.by_state():
            frames = cells.frames[part]
            shares = point.y[members, None] - bias
            to_shares(shares)
            bin_gradients[members] = binned.ensemble_shares(shares, frames)
            taken.append(csr_array(sum_by_label(shares, blocks.labels[frames], blocks.n)))

        def by_block(values: np.ndarray, cell: np.ndarray, frame: np.ndarray) -> csr_array:
            return csr_array((values, (cell, blocks.labels[frame])), shape=(cells.n, blocks.n))

        cell_of = np.full(cells.n_frames, -1)
        cell_of[cells.frames] = np.repeat(np.arange(cells.n), cells.visits)
        first, last = self._pairs
        source = cell_of[first]
        target = cell_of[last]
        lead = point.a[source] - point.a[target]
        moved = by_block(expit(lead), source, first) + by_block(expit(-lead), target, first)
        counted = np.r_[cells.frames, first]
        totals = by_block(1 / cells.totals[cell_of[counted]], cell_of[counted], counted)
        # A block adds its shares of frames and of transitions, less its part of `R` and of `v`.
        parts = [vstack(taken) - totals * point.r[:, None], moved - totals * point.v[:, None]]
        return vstack(parts, format="csr").T @ point.solve(bin_gradients)


def solve_tram(
    bias: Bias,
    dtrajs: Sequence[np.ndarray],
    lagtime: int,
    ensembles: ArrayLike | None = None,
    max_iter: int = 200,
) -> TramSolution:
    """The weights of the frames, from their biases and from the transitions in each ensemble.

    Args:
        bias: `bias(run, others)` is the bias in kT of those ensembles at the frames of a run.
        dtrajs: the state of each frame of each run.
        lagtime: in frames. Transitions are counted with a sliding window.
        ensembles: of each run, in rising order. By default each run has its own.
        max_iter: the most Newton steps.
    """
    lengths = [len(run) for run in dtrajs]
    runs = np.repeat(np.arange(len(dtrajs)), lengths)
    of_frame = runs if ensembles is None else np.asarray(ensembles)[runs]
    states = np.concatenate(dtrajs).astype(np.int64)
    first = np.flatnonzero(runs[:-lagtime] == runs[lagtime:])
    states = _largest_connected_set(states, first, first + lagtime)
    first = first[np.minimum(states[first], states[first + lagtime]) >= 0]
    last = first + lagtime
    transitions = (of_frame[first], states[first], states[last], np.ones(len(first)))
    cells = Cells(bias, lengths, states, of_frame, transitions)
    guesses = [np.log(cells.visits), cells.first_guess()]
    point, _ = maximise(cells, guesses, _TOLERANCE, max_iter)
    return TramSolution(
        log_weights=point.frame_log_weights(),
        lengths=np.bincount(of_frame),
        converged=point.violation <= _TOLERANCE,
        unlinked_states=point.unlinked_states(),
        _point=point,
        _pairs=(first, last),
    )


def best_for_states(bias: Bias, dtrajs: Sequence[np.ndarray], mbar: Solution) -> Solution:
    """The more accurate weights for the populations of these states, from umbrella windows.

    That is TRAM's at a lag of one frame, unless the windows' own transitions do not connect the
    states, or the problem is too large. Unbiased runs must not be among the windows: short ones
    from a barrier all flow downhill, and with states that are not quite Markovian TRAM takes part
    of that flow for a difference in free energy.
    """
    if sum(len(np.unique(run)) for run in dtrajs) > _MOST_CELLS:
        return mbar
    tram = solve_tram(bias, dtrajs, 1, max_iter=50)
    is_unlinked = np.isin(np.concatenate(dtrajs), tram.unlinked_states)
    log_weights = np.where(is_unlinked, -np.inf, tram.log_weights)
    is_lost = np.isinf(log_weights)
    lost_weight = np.exp(mbar.log_weights[is_lost]).sum()
    if not tram.converged or max(is_lost.mean(), lost_weight) > _MOST_LOST:
        return mbar
    return replace(tram, log_weights=log_weights - logsumexp(log_weights))


def _largest_connected_set(states: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The states, with -1 outside the connected set that has the most frames."""
    n = states.max() + 1
    graph = csr_array((np.ones(len(first)), (states[first], states[last])), shape=(n, n))
    sets = connected_components(graph, connection="strong")[1][states]
    return np.where(sets == np.bincount(sets).argmax(), states, -1)
