"""deeptime's TRAM estimator, with our Newton solver in place of its iteration."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from deeptime.markov import msm
from deeptime.markov.msm.tram._tram import TRAMCallback
from deeptime.util.callbacks import IterationErrorProgressCallback
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.biased.mbar import checked_bias, solve_mbar
from msm_revfix.biased.tram_equations import Cells, Point, maximise
from msm_revfix.biased.weighted_populations import log_sums
from msm_revfix.core.chains.dtrajs import HoldsDtrajs
from msm_revfix.core.linalg.matrices import as_dense
from msm_revfix.core.messages import InputError, InputWarning, option, warn_caller

_MOST_FIRST_STEPS = 20  # deeptime's default of 1000 is meant for sweeps
_UNLINKED = (
    "The free energies of {n} state(s), such as state {first}, mean nothing: no chain of "
    "transitions and overlapping ensembles joins them to the rest in both directions. Call "
    "restrict_to_largest_connected_set on a TRAMDataset, or add ensembles in between."
)
_JOINED = (
    "Trajectory {run} has unassigned frames, and TRAMDataset counts a transition across each gap. "
    "Give ttrajs, which makes it cut the trajectory there."
)


class TRAM(msm.TRAM):
    """deeptime's `TRAM`, with its arguments, its data and its `TRAMModel`, by Newton's method.

    `maxiter` and `init_maxiter` count Newton steps, of which about ten are needed. `maxerr` bounds
    the error of the optimality conditions, not the last step: each state's frames and transitions
    in each ensemble must balance to within `maxerr` counts, and no row of a transition matrix may
    sum to more than `1 + maxerr`. `energy_increments` lists that error. `count_mode` applies to a
    tuple of arrays too, where deeptime always counts with a sliding window.

    Example:
        >>> dtrajs = [np.array([0, 0, 0, 1, 0, 0, 0]), np.array([1, 0, 0, 1, 1, 0, 1])]
        >>> energies = np.array([[0.0, 0.0], [0.0, -np.log(5)]])  # of each state in each ensemble
        >>> model = mr.TRAM(lagtime=1).fit_fetch((dtrajs, [energies[d] for d in dtrajs]))
        >>> np.exp(-model.markov_state_energies).round(2).tolist()
        [0.83, 0.17]
    """

    def fit(self, data: Any, model: Any = None, *args: Any, **kw: Any) -> "TRAM":
        """Estimate the free energies, and a Markov state model for each ensemble.

        Args:
            data: a `TRAMDataset`, whose lag time and counts are then used, or the tuple
                `(dtrajs, bias_matrices)` or `(dtrajs, bias_matrices, ttrajs)`. Biases are in kT.
            model: a `TRAMModel` to start from.

        Returns:
            This estimator.
        """
        if self.init_strategy not in self.init_strategy_options:
            raise InputError(
                f"{option('init_strategy')} must be 'MBAR' or None, got {self.init_strategy!r}.",
                argument="init_strategy",
                value=self.init_strategy,
            )
        dataset = self._as_dataset(data)
        if model is not None:
            dataset.check_against_model(model)
        frames = _Samples(dataset)
        y, v = (self._first_guess(frames), None) if model is None else _resume(frames.cells, model)
        with TRAMCallback(
            self.progress, self.maxiter, self.log_likelihoods, self.energy_increments
        ) as report:
            is_due = self._schedule()

            def watch(point: Point) -> None:
                if is_due() or point.violation <= self.maxerr:
                    report(self.callback_interval, point.violation, self._tracked(frames, point))

            found = maximise(frames.cells, [y], self.maxerr, self.maxiter, v=v, watch=watch)
        if not found.converged:
            warn_caller(
                f"TRAM did not converge in {found.n_iter} Newton steps: an optimality condition is "
                f"missed by {found.point.violation:.1e}. Raise maxiter or maxerr.",
                ConvergenceWarning,
            )
        if len(unlinked := found.point.unlinked_states()):
            warn_caller(
                InputWarning(_UNLINKED, n=len(unlinked), first=unlinked[0], states=unlinked)
            )
        self._model = frames.model(found.point)
        return self

    def _as_dataset(self, data: Any) -> msm.TRAMDataset:
        if isinstance(data, msm.TRAMDataset):
            return data
        if not (isinstance(data, tuple) and len(data) in (2, 3)):
            raise InputError(
                "TRAM needs a TRAMDataset, or the tuple (dtrajs, bias_matrices) or "
                "(dtrajs, bias_matrices, ttrajs).",
                argument="data",
            )
        dtrajs = data[0].dtrajs if isinstance(data[0], HoldsDtrajs) else data[0]
        return msm.TRAMDataset(dtrajs, *data[1:], lagtime=self.lagtime, count_mode=self.count_mode)

    def _first_guess(self, frames: "_Samples") -> np.ndarray:
        cells = frames.cells
        if self.init_strategy is None or self.init_maxiter <= 0:
            return np.log(cells.visits)
        sampled, lengths = np.unique(cells.ensemble), np.bincount(cells.ensemble, cells.visits)
        biases, is_due = frames.biases_by_ensemble(), self._schedule()
        title = "Initializing free energies using MBAR"
        with IterationErrorProgressCallback(self.progress, title, self.init_maxiter) as report:
            found = solve_mbar(
                lambda k, others: biases[sampled[k]][sampled[others]],
                lengths[sampled],
                tol=self.init_maxerr,
                max_iter=min(self.init_maxiter, _MOST_FIRST_STEPS),
                watch=lambda error: is_due() and report(self.callback_interval, error=error),
            )
        y = found.free_energies + np.log(lengths[sampled])
        return y[np.searchsorted(sampled, cells.ensemble)]

    def _schedule(self) -> Callable[[], bool]:
        """A function to call at each step, which says whether that step is to be reported."""
        steps, interval = count(), self.callback_interval
        return lambda: interval > 0 and next(steps) % interval == 0

    def _tracked(self, frames: "_Samples", point: Point) -> float:
        if not self.track_log_likelihoods:
            return -np.inf
        data = frames.dataset
        return frames.model(point).compute_log_likelihood(data.dtrajs, data.bias_matrices)


class _Samples:
    """A `TRAMDataset` as the solver needs it, and the way back to a `TRAMModel`."""

    def __init__(self, dataset: msm.TRAMDataset) -> None:
        self.dataset, self._ensembles = dataset, _sampled_ensembles(dataset)
        states = np.concatenate(dataset.dtrajs)
        if not (states >= 0).any():
            raise InputError("TRAM needs a frame that is assigned to a state.", argument="data")
        if dataset.ttrajs is None:
            _warn_of_gaps(dataset.dtrajs)
        lengths, ensembles = [len(d) for d in dataset.dtrajs], np.concatenate(self._ensembles)
        self.cells = Cells(self._bias, lengths, states, ensembles, _transitions(dataset))

    def _bias(self, run: int, others: np.ndarray) -> np.ndarray:
        values = self.dataset.bias_matrices[run].T[others]
        values[:, self.dataset.dtrajs[run] < 0] = 0  # those frames may hold anything
        return values

    def _whole_bias(self, run: int) -> np.ndarray:
        everywhere = np.arange(self.dataset.n_therm_states)
        return checked_bias(self._bias, run, everywhere, len(self.dataset.dtrajs[run]))

    def biases_by_ensemble(self) -> dict[int, np.ndarray]:
        """The bias of every ensemble, at the assigned frames that were sampled in each."""
        parts: dict[int, list[np.ndarray]] = {}
        for run, labels in enumerate(self._ensembles):
            bias, assigned = self._whole_bias(run), self.dataset.dtrajs[run] >= 0
            for k in np.unique(labels[assigned]):
                parts.setdefault(k, []).append(bias.compress(assigned & (labels == k), axis=1))
        return {k: np.hstack(parts.pop(k)) for k in list(parts)}

    def model(self, point: Point) -> msm.TRAMModel:
        cells, dataset = self.cells, self.dataset
        shape = (dataset.n_therm_states, dataset.n_markov_states)
        log_weights = point.frame_log_weights()
        energies = self._free_energies(log_weights)
        log_multipliers, log_counts = np.full((2, *shape), -np.inf)
        log_multipliers[cells.ensemble, cells.state] = np.log(point.v)
        log_counts[cells.ensemble, cells.state] = point.y + logsumexp(point.log_weights)
        matrices, moves = np.tile(np.eye(shape[1]), (shape[0], 1, 1)), point.transition_matrix()
        rows, columns = moves.nonzero()
        matrices[cells.ensemble, cells.state, cells.state] = 0
        matrices[cells.ensemble[rows], cells.state[rows], cells.state[columns]] = moves[
            rows, columns
        ]
        return msm.TRAMModel(
            count_models=dataset.count_models,
            transition_matrices=matrices,
            biased_conf_energies=energies,
            lagrangian_mult_log=log_multipliers,
            modified_state_counts_log=log_counts,
            therm_state_energies=-logsumexp(-energies, axis=1),
            markov_state_energies=-log_sums(log_weights, np.concatenate(dataset.dtrajs), shape[1]),
        )

    def _free_energies(self, log_weights: np.ndarray) -> np.ndarray:
        """Of every state in every ensemble, whether or not that ensemble visited it."""
        dataset = self.dataset
        sums, start = np.full((dataset.n_therm_states, dataset.n_markov_states), -np.inf), 0
        for run, dtraj in enumerate(dataset.dtrajs):
            order = np.argsort(dtraj, kind="stable")[np.count_nonzero(dtraj < 0) :]
            terms = log_weights[start + order] - self._whole_bias(run).take(order, axis=1)
            states, firsts = np.unique(dtraj[order], return_index=True)
            sums[:, states] = np.logaddexp(sums[:, states], _log_sums_from(firsts, terms))
            start += len(dtraj)
        return -sums


def _log_sums_from(firsts: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`logsumexp` in each row, over the columns from each of `firsts` to the next."""
    largest, sizes = np.maximum.reduceat(terms, firsts, axis=1), np.diff([*firsts, terms.shape[1]])
    scaled = terms - np.where(largest > -np.inf, largest, 0).repeat(sizes, axis=1)
    return largest + np.log(np.add.reduceat(np.exp(scaled.clip(-300)), firsts, axis=1))


def _sampled_ensembles(dataset: msm.TRAMDataset) -> list[np.ndarray]:
    """Each frame's ensemble as the dataset counts it: a lone frame joins the frames after it."""
    if dataset.ttrajs is None:
        return [np.full(len(dtraj), k) for k, dtraj in enumerate(dataset.dtrajs)]
    labels = [ttraj.copy() for ttraj in dataset.ttrajs]
    for k, fragments in enumerate(dataset._find_trajectory_fragment_mapping()):
        for run, start, stop in fragments:
            labels[run][start:stop] = k
    return labels


def _transitions(dataset: msm.TRAMDataset) -> tuple[np.ndarray, ...]:
    """From the count models, since `transition_counts` rounds effective counts down."""
    parts = []
    for k, counted in enumerate(dataset.count_models):
        counts, symbols = as_dense(counted.count_matrix), counted.state_symbols
        i, j = np.nonzero(counts)
        parts.append((np.full(len(i), k), symbols[i], symbols[j], counts[i, j]))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _warn_of_gaps(dtrajs: list[np.ndarray]) -> None:
    for run, dtraj in enumerate(dtrajs):
        if (np.diff(np.flatnonzero(dtraj >= 0)) > 1).any():
            return warn_caller(InputWarning(_JOINED, run=run))


def _resume(cells: Cells, model: msm.TRAMModel) -> tuple[np.ndarray, np.ndarray]:
    """`y` and `v` from a model, which may have been fitted to other data."""
    places = (cells.ensemble, cells.state)
    y, energies = model.modified_state_counts_log[places], model.biased_conf_energies[places]
    fresh = np.where(np.isfinite(energies), energies, 0) + np.log(cells.visits)
    v = np.exp(model.lagrangian_mult_log[places])
    return np.where(np.isfinite(y), y, fresh), np.where(v < cells.totals, v, cells.departures)
