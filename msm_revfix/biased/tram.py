"""deeptime's TRAM estimator, with our Newton solver in place of its iteration."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from deeptime.markov import msm
from deeptime.markov.msm.tram._tram import TRAMCallback
from deeptime.util.callbacks import IterationErrorProgressCallback
from scipy.sparse import find
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.biased.mbar import checked_bias, solve_mbar
from msm_revfix.biased.reweighting import log_sums
from msm_revfix.biased.tram_equations import Cells, Point, maximise
from msm_revfix.core.chains.dtrajs import HoldsDtrajs
from msm_revfix.core.messages import InputError, InputWarning, option, warn_caller

# The most Newton steps of the MBAR that gives the start. deeptime's default of 1000 is meant for
# its own, much smaller steps.
_MOST_FIRST_STEPS = 20
# The texts of two warnings, whose fields become attributes of the `InputWarning`.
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
        if model is None:
            y = self._first_guess(frames)
            v = None
        else:
            y, v = _resume(frames.cells, model)
        with TRAMCallback(
            self.progress, self.maxiter, self.log_likelihoods, self.energy_increments
        ) as report:
            is_due = self._schedule()

            def watch(point: Point) -> None:
                if is_due() or point.violation <= self.maxerr:
                    report(self.callback_interval, point.violation, self._tracked(frames, point))

            point, n_iter = maximise(frames.cells, [y], self.maxerr, self.maxiter, v=v, watch=watch)
        if not point.violation <= self.maxerr:
            warn_caller(
                f"TRAM did not converge in {n_iter} Newton steps: an optimality condition is "
                f"missed by {point.violation:.1e}. Raise maxiter or maxerr.",
                ConvergenceWarning,
            )
        unlinked = point.unlinked_states()
        if len(unlinked):
            warn_caller(
                InputWarning(_UNLINKED, n=len(unlinked), first=unlinked[0], states=unlinked)
            )
        self._model = frames.model(point)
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
        """A `y` from MBAR on the ensembles, or from the numbers of frames alone."""
        cells = frames.cells
        if self.init_strategy is None or self.init_maxiter <= 0:
            return np.log(cells.visits)
        sampled, of_cell = np.unique(cells.ensemble, return_inverse=True)
        lengths = np.bincount(of_cell, cells.visits)
        biases = frames.biases_by_ensemble()
        is_due = self._schedule()
        title = "Initializing free energies using MBAR"
        with IterationErrorProgressCallback(self.progress, title, self.init_maxiter) as report:
            found = solve_mbar(
                lambda k, others: biases[sampled[k]][sampled[others]],
                lengths,
                tol=self.init_maxerr,
                max_iter=min(self.init_maxiter, _MOST_FIRST_STEPS),
                watch=lambda error: is_due() and report(self.callback_interval, error=error),
            )
        return (found.free_energies + np.log(lengths))[of_cell]

    def _schedule(self) -> Callable[[], bool]:
        """A function to call at each step, which says whether that step is to be reported."""
        steps = count()
        interval = self.callback_interval
        return lambda: interval > 0 and next(steps) % interval == 0

    def _tracked(self, frames: "_Samples", point: Point) -> float:
        """The log-likelihood to report, if that was asked for."""
        if not self.track_log_likelihoods:
            return -np.inf
        data = frames.dataset
        return frames.model(point).compute_log_likelihood(data.dtrajs, data.bias_matrices)


class _Samples:
    """A `TRAMDataset` as the solver needs it, and the way back to a `TRAMModel`."""

    def __init__(self, dataset: msm.TRAMDataset) -> None:
        self.dataset = dataset
        self._ensembles = _sampled_ensembles(dataset)
        states = np.concatenate(dataset.dtrajs)
        if not (states >= 0).any():
            raise InputError("TRAM needs a frame that is assigned to a state.", argument="data")
        if dataset.ttrajs is None:
            _warn_of_gaps(dataset.dtrajs)
        lengths = list(map(len, dataset.dtrajs))
        ensembles = np.concatenate(self._ensembles)
        self.cells = Cells(self._bias, lengths, states, ensembles, _transitions(dataset))

    def _bias(self, run: int, others: np.ndarray) -> np.ndarray:
        values = self.dataset.bias_matrices[run].T[others]
        values[:, self.dataset.dtrajs[run] < 0] = 0  # Unassigned frames may hold anything.
        return values

    def _whole_bias(self, run: int) -> np.ndarray:
        """The bias of every ensemble at the frames of a run."""
        return checked_bias(self._bias, run, np.arange(self.dataset.n_therm_states))

    def biases_by_ensemble(self) -> dict[int, np.ndarray]:
        """The bias of every ensemble, at the assigned frames that were sampled in each."""
        parts: dict[int, list[np.ndarray]] = {}
        for run, labels in enumerate(self._ensembles):
            bias = self._whole_bias(run)
            assigned = self.dataset.dtrajs[run] >= 0
            for k in np.unique(labels[assigned]):
                parts.setdefault(k, []).append(bias.compress(assigned & (labels == k), axis=1))
        return {k: np.hstack(parts.pop(k)) for k in list(parts)}

    def model(self, point: Point) -> msm.TRAMModel:
        """deeptime's model at this point."""
        cells = self.cells
        dataset = self.dataset
        shape = (dataset.n_therm_states, dataset.n_markov_states)
        log_weights = point.frame_log_weights()
        energies = self._free_energies(log_weights)
        log_multipliers, log_counts = np.full((2, *shape), -np.inf)
        visited = (cells.ensemble, cells.state)
        log_multipliers[visited] = np.log(point.v)
        log_counts[visited] = point.y + logsumexp(point.log_weights)
        return msm.TRAMModel(
            count_models=dataset.count_models,
            transition_matrices=point.transition_matrices(*shape),
            biased_conf_energies=energies,
            lagrangian_mult_log=log_multipliers,
            modified_state_counts_log=log_counts,
            therm_state_energies=-logsumexp(-energies, axis=1),
            markov_state_energies=-log_sums(log_weights, np.concatenate(dataset.dtrajs), shape[1]),
        )

    def _free_energies(self, log_weights: np.ndarray) -> np.ndarray:
        """The free energy of every state in every ensemble, also where it was not visited."""
        dataset = self.dataset
        sums = np.full((dataset.n_therm_states, dataset.n_markov_states), -np.inf)
        start = 0
        for run, dtraj in enumerate(dataset.dtrajs):
            order = np.argsort(dtraj, kind="stable")[np.count_nonzero(dtraj < 0) :]
            terms = log_weights[start + order] - self._whole_bias(run).take(order, axis=1)
            states, firsts = np.unique(dtraj[order], return_index=True)
            sums[:, states] = np.logaddexp(sums[:, states], _log_sums_from(firsts, terms))
            start += len(dtraj)
        return -sums


def _log_sums_from(firsts: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`logsumexp` in each row, over the columns from each of `firsts` to the next."""
    largest = np.maximum.reduceat(terms, firsts, axis=1)
    sizes = np.diff([*firsts, terms.shape[1]])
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
    """The transitions as `Cells` takes them.

    They come from the count models, since `transition_counts` rounds effective counts down.
    """
    parts = []
    for k, counted in enumerate(dataset.count_models):
        i, j, counts = find(counted.count_matrix)
        symbols = counted.state_symbols
        parts.append((np.full(len(i), k), symbols[i], symbols[j], counts))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _warn_of_gaps(dtrajs: list[np.ndarray]) -> None:
    """Warn of the first trajectory that has unassigned frames between assigned ones."""
    for run, dtraj in enumerate(dtrajs):
        if (np.diff(np.flatnonzero(dtraj >= 0)) > 1).any():
            warn_caller(InputWarning(_JOINED, run=run))
            return


def _resume(cells: Cells, model: msm.TRAMModel) -> tuple[np.ndarray, np.ndarray]:
    """`y` and `v` from a model, which may have been fitted to other data."""
    places = (cells.ensemble, cells.state)
    y = model.modified_state_counts_log[places]
    energies = model.biased_conf_energies[places]
    fresh = np.where(np.isfinite(energies), energies, 0) + np.log(cells.visits)
    v = np.exp(model.lagrangian_mult_log[places])
    return np.where(np.isfinite(y), y, fresh), np.where(v < cells.totals, v, cells.departures)
