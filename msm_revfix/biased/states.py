"""Biased runs beside unbiased ones: the same features and states, and from those their `pi`."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from sklearn.neighbors import NearestNeighbors

from msm_revfix.biased.equilibrium import Equilibrium, find_wells
from msm_revfix.biased.errors import Reweighting, effective_frames
from msm_revfix.biased.joint_populations import (
    LogPopulations,
    linked_both_ways,
    with_transitions,
)
from msm_revfix.biased.mbar import MbarSolution
from msm_revfix.biased.runs import BiasedRuns
from msm_revfix.biased.tram_weights import best_for_states
from msm_revfix.core.chains.uncertain import LogErrors
from msm_revfix.core.messages import InputError, InputWarning, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.parts import Stretch
from msm_revfix.core.printing import listed
from msm_revfix.dataset.record import DataRecord
from msm_revfix.md.topology import is_path
from msm_revfix.msm.barrier_starts import started_on_barrier
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.tables.feature_files import FeatureTable

_SURE = 10  # effective frames at the bottom of a well
_ERRORS, _CONTRADICTION = 3, 1.0  # standard errors, and the kT beyond them
_MOST_STATES = 4000  # for which the dense equations of both kinds of run are solved
_NEIGHBOUR_FRAMES = 20_000
_NAMED_FEATURES = 3


@dataclass(frozen=True)
class BiasedInput:
    """Biased runs, as the `FurtherRuns` that are clustered with the unbiased ones."""

    runs: BiasedRuns

    @classmethod
    def checked(cls, biased: Any, given: list[Any]) -> "BiasedInput":
        """`given` has the unbiased files."""
        if not isinstance(biased, BiasedRuns):
            message = (
                "biased takes the result of BiasedRuns.from_windows or BiasedRuns.from_plumed."
            )
            raise InputError(message, argument="biased")
        theirs = set(map(os.path.realpath, biased._inputs))
        if both := [os.fspath(n) for n in given if is_path(n) and os.path.realpath(n) in theirs]:
            raise InputError(
                f"{listed(both, 3)}: given both as biased and as unbiased. The transitions of a "
                "biased run must not be counted, so leave it out of the unbiased files.",
                argument="files",
                file=both[0],
            )
        return cls(biased)

    @property
    def origins(self) -> list[list[Stretch]]:
        return self.runs._origins

    def arrays(self, like: FeatureTable) -> list[np.ndarray]:
        """The frames of each run, with the columns of that table."""
        order = self._matching_columns(like)
        return [array[:, order] for array in self.runs.coordinates]

    def added_to(self, data: DataRecord, dtrajs: list[np.ndarray]) -> DataRecord:
        with one_thread():
            return _with_equilibrium(data, self.runs, dtrajs)

    def _matching_columns(self, table: FeatureTable) -> list[int]:
        """Where the features of `table` stand in the biased runs. Without names, order decides."""
        biased = self.runs
        names, wanted = (
            [name.casefold() for name in some] for some in (biased.names, table.titles)
        )
        is_named = table.named and biased._named
        if len(names) == len(wanted) and not is_named:
            return list(range(len(names)))
        if set(wanted) <= set(names):
            return list(map(names.index, wanted))
        raise InputError(
            f"{table.path} has the features {listed(table.titles, 8)}, but the biased runs have "
            f"{listed(biased.names, 8)}. All runs are clustered together, so choose the same ones "
            f"with {option('columns')}.",
            argument="columns",
            file=table.path,
        )

    def as_table(self, like: FeatureTable) -> FeatureTable:
        """Only the ranges and the periods, which all runs must share."""
        biased, order = self.runs, self._matching_columns(like)
        low = np.min([array.min(axis=0) for array in biased.coordinates], axis=0)[order]
        high = np.max([array.max(axis=0) for array in biased.coordinates], axis=0)[order]
        return replace(
            like, path=biased.sources[0], periods=biased.periods[order], low=low, high=high
        )


def _with_equilibrium(data: DataRecord, biased: BiasedRuns, dtrajs: list[np.ndarray]) -> DataRecord:
    """With the `pi` that the biased runs, whose labels are `dtrajs`, give with the unbiased ones.

    A state whose `pi` neither kind of run gives is merged into the nearest that has one, which
    loses no transition.
    """
    found = data.clustering
    assert found is not None and found.sample is not None
    n_states, labels = len(found.central), np.concatenate(dtrajs)
    reweighting, description = _on_states(biased, dtrajs)
    own = LogPopulations(
        reweighting.log_populations(labels, n_states), reweighting.response(labels, n_states)
    )
    effective = effective_frames(reweighting.log_weights, labels, n_states)
    is_reached = np.isfinite(own.values)
    if np.count_nonzero(is_reached) < 2:
        raise InputError(
            "The biased runs lie within one state, apart from the unbiased ones. Check that both "
            "have the same features in the same units.",
            argument="biased",
        )
    has_pi = linked_both_ways(data.dtrajs, is_reached) if n_states <= _MOST_STATES else is_reached
    nearest, neighbours = _neighbourhood(found.sample, has_pi)
    runs = [nearest[run] for run in data.dtrajs]
    best, is_joint = (
        _with_unbiased(own, effective, runs) if n_states <= _MOST_STATES else (own, False)
    )
    pi, visits = np.exp(best.values), np.bincount(np.concatenate(data.dtrajs), minlength=n_states)
    is_sure = (effective >= _SURE) | (visits >= _SURE) & (is_joint | ~is_reached)
    wells, bottoms = find_wells(-best.values, neighbours, is_sure)
    equilibrium = Equilibrium(
        pi,
        LogErrors.of(best.response),
        np.where(pi > 0, wells, -1),
        [_place(found.sample, label) for label in bottoms[pi[bottoms] > 0]],
        description + ", and the transitions of the unbiased runs" * is_joint,
        not biased._linkage.pieces.any(),
        filled_share=0.0 if is_joint else float(visits[has_pi & ~is_reached].sum() / visits.sum()),
    )
    data = replace(data, inputs=data.inputs + biased._inputs, equilibrium=equilibrium)
    data = equilibrium.with_merged_states(data.with_details({"merged_into": nearest.tolist()}))
    return data.with_remarks(biased.notes, list(map(InputWarning, biased.warnings)))


def _with_unbiased(
    own: LogPopulations, effective: np.ndarray, runs: list[np.ndarray]
) -> tuple[LogPopulations, bool]:
    """The populations, and whether the unbiased runs count everywhere, and not only at the fringe.

    They do not if they start on a barrier: with states that are not quite Markovian, part of their
    flow would be taken for a difference in free energy. Nor if they contradict the biased runs,
    which the verdict must then be able to show.
    """
    if max(map(len, runs)) < 2:
        return own, False
    is_sure = effective >= _SURE
    filled = with_transitions(own, effective, runs, is_sure)
    constraint = {"stationary_distribution_constraint": np.exp(filled.values)}
    settings = settings_from(1, constraint | {"check_kinetics": False, "weights": "counts"})
    if started_on_barrier(fit_counts(count_for(frames_of(runs, settings), settings), settings)):
        return filled, False
    joint = with_transitions(own, effective, runs, np.zeros_like(is_sure))
    shifts = joint.values[is_sure] - own.values[is_sure]
    slack = _ERRORS * np.sqrt(
        np.sum(own.response[:, is_sure] ** 2, axis=0) + 1 / effective[is_sure]
    )
    excess = np.max(shifts - slack, initial=-np.inf) - np.min(shifts + slack, initial=np.inf)
    return (filled, False) if excess > _CONTRADICTION else (joint, True)


def _on_states(biased: BiasedRuns, dtrajs: list[np.ndarray]) -> tuple[Reweighting, str]:
    """Windows are weighted again by TRAM where it can be had, as it needs no equilibrium in each.

    The unbiased runs take no part: those from the top of a barrier all flow one way.
    """
    windows, found = biased._umbrellas, biased._reweighting
    if windows is None or not isinstance(found.solution, MbarSolution):
        return found, biased.description
    best = best_for_states(windows.bias, dtrajs, found.solution)
    method = "MBAR" if best is found.solution else "TRAM"
    return replace(found, log_weights=best.log_weights, solution=best), windows.describe(method)


def _neighbourhood(sample: FeatureSample, has_pi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each state the nearest that has `pi`, and the pairs of those that share a border."""
    n_states, n_frames = len(has_pi), len(sample.labels)
    members = csr_array((np.ones(n_frames), (sample.labels, range(n_frames))), (n_states, n_frames))
    sizes = members.sum(axis=1)
    means = members @ sample.values / np.maximum(sizes, 1)[:, None]
    known = np.flatnonzero(has_pi & (sizes > 0))
    search = NearestNeighbors(n_neighbors=2).fit(means[known])
    frames = sample.values[: max(_NEIGHBOUR_FRAMES, 20 * n_states)]
    closest, borders = (known[search.kneighbors(x, return_distance=False)] for x in (means, frames))
    nearest = np.where(has_pi, np.arange(n_states), closest[:, 0]).astype(np.int32)
    return nearest, np.unique(np.sort(borders, axis=1), axis=0)


def _place(sample: FeatureSample, label: int) -> str:
    features = [sample.feature(name) for name in list(sample.columns)[:_NAMED_FEATURES]]
    own = [(f.name, f.values[f.labels == label]) for f in features]
    parts = [f"{name} = {np.quantile(x, 0.5, method='lower'):.3g}" for name, x in own if len(x)]
    return ", ".join(parts) or f"state {label}"
