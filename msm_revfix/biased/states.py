"""Biased runs beside unbiased ones: the same features and states, and from those their `pi`."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from sklearn.neighbors import NearestNeighbors

from msm_revfix.biased.equilibrium import Equilibrium, find_wells
from msm_revfix.biased.joint_populations import (
    LogPopulations,
    linked_both_ways,
    with_transitions,
)
from msm_revfix.biased.reweighting import Reweighting, effective_frames, log_populations
from msm_revfix.biased.runs import BiasedRuns
from msm_revfix.biased.tram_weights import best_for_states
from msm_revfix.core.chains.uncertain import LogErrors
from msm_revfix.core.messages import InputError, InputWarning, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.parts import Stretch
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import is_path
from msm_revfix.dataset.record import DataRecord
from msm_revfix.msm.barrier_starts import started_on_barrier
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.tables.feature_files import FeatureTable

# With so many effective frames a state's free energy counts as known. Counting alone then leaves
# an error of about 0.3 kT.
_SURE = 10
# The unbiased runs contradict the biased ones if they move a difference of free energies by so
# many standard errors of each state, and by `_CONTRADICTION` kT beyond that.
_ERRORS = 3
_CONTRADICTION = 1.0
# The most states for which both kinds of run are combined. The equations are dense.
_MOST_STATES = 4000
# The frames that are used to find which states share a border, unless the states are very many.
_NEIGHBOUR_FRAMES = 20_000
# The features by which a message says where a well lies. More would be hard to read.
_NAMED_FEATURES = 3


@dataclass(frozen=True)
class BiasedInput:
    """Biased runs, as the `FurtherRuns` that are clustered with the unbiased ones."""

    runs: BiasedRuns

    @classmethod
    def checked(cls, biased: Any, given: list[Any]) -> "BiasedInput":
        """Check the argument `biased`, and that none of its files is among the unbiased `given`."""
        if not isinstance(biased, BiasedRuns):
            message = (
                "biased takes the result of BiasedRuns.from_windows or BiasedRuns.from_plumed."
            )
            raise InputError(message, argument="biased")
        theirs = set(map(os.path.realpath, biased._frames.inputs))
        both = [os.fspath(n) for n in given if is_path(n) and os.path.realpath(n) in theirs]
        if both:
            raise InputError(
                f"{listed(both, 3)}: given both as biased and as unbiased. The transitions of a "
                "biased run must not be counted, so leave it out of the unbiased files.",
                argument="files",
                file=both[0],
            )
        return cls(biased)

    @property
    def origins(self) -> list[list[Stretch]]:
        return self.runs._frames.origins

    def arrays(self, like: FeatureTable) -> list[np.ndarray]:
        """The frames of each run, with the columns of that table."""
        order = self._matching_columns(like)
        return [array[:, order] for array in self.runs.coordinates]

    def added_to(self, data: DataRecord, dtrajs: list[np.ndarray]) -> DataRecord:
        """The data with the stationary distribution from these runs, given their labels."""
        return _with_equilibrium(data, self.runs, dtrajs)

    def _matching_columns(self, table: FeatureTable) -> list[int]:
        """Where the features of `table` stand in the biased runs. Without names, order decides."""
        biased = self.runs
        names = list(map(str.casefold, biased.names))
        wanted = list(map(str.casefold, table.titles))
        is_named = table.named and biased._frames.named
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
        """A table with the ranges and the periods of these runs, to compare with the others."""
        biased = self.runs
        order = self._matching_columns(like)
        low = np.min([array.min(axis=0) for array in biased.coordinates], axis=0)[order]
        high = np.max([array.max(axis=0) for array in biased.coordinates], axis=0)[order]
        return replace(
            like, path=biased.sources[0], periods=biased.periods[order], low=low, high=high
        )


@one_thread()
def _with_equilibrium(data: DataRecord, biased: BiasedRuns, dtrajs: list[np.ndarray]) -> DataRecord:
    """The data with the `pi` from both kinds of run. `dtrajs` has the labels of the biased ones.

    A state whose `pi` neither kind of run gives is merged into the nearest that has one, which
    loses no transition.
    """
    found = data.clustering
    assert found is not None and found.sample is not None
    n_states = len(found.central)
    labels = np.concatenate(dtrajs)
    reweighting, description, methods = _on_states(biased, dtrajs)
    own = LogPopulations(
        log_populations(reweighting.log_weights, labels, n_states),
        reweighting.response(labels, n_states),
    )
    effective = effective_frames(reweighting.log_weights, labels, n_states)
    is_reached = np.isfinite(own.values)
    if np.count_nonzero(is_reached) < 2:
        raise InputError(
            "The biased runs lie within one state, apart from the unbiased ones. Check that both "
            "have the same features in the same units.",
            argument="biased",
        )
    is_solvable = n_states <= _MOST_STATES
    has_pi = linked_both_ways(data.dtrajs, is_reached) if is_solvable else is_reached
    nearest, neighbours = _neighbourhood(found.sample, has_pi)
    runs = [nearest[run] for run in data.dtrajs]
    best, is_joint = _with_unbiased(own, effective, runs) if is_solvable else (own, False)
    if is_joint:
        description += ", and the transitions of the unbiased runs"
    pi = np.exp(best.values)
    visits = np.bincount(np.concatenate(data.dtrajs), minlength=n_states)
    rests_on_unbiased = is_joint | ~is_reached
    is_sure = (effective >= _SURE) | ((visits >= _SURE) & rests_on_unbiased)
    wells, bottoms = find_wells(-best.values, neighbours, is_sure)
    equilibrium = Equilibrium(
        pi,
        LogErrors.of(best.response),
        wells=np.where(pi > 0, wells, -1),
        places=[_place(found.sample, label) for label in bottoms[pi[bottoms] > 0]],
        description=description,
        methods=methods,
        is_linked=not biased._linkage.pieces.any(),
        filled_share=0.0 if is_joint else float(visits[has_pi & ~is_reached].sum() / visits.sum()),
    )
    data = replace(data, inputs=data.inputs + biased._frames.inputs, equilibrium=equilibrium)
    data = equilibrium.with_merged_states(data.with_details({"merged_into": nearest.tolist()}))
    return data.with_remarks(biased.notes, list(map(InputWarning, biased.warnings)))


def _with_unbiased(
    own: LogPopulations, effective: np.ndarray, runs: list[np.ndarray]
) -> tuple[LogPopulations, bool]:
    """The best populations, and whether the unbiased runs count towards all of them.

    Those runs only fill in the poorly sampled states if they start on a barrier: with states that
    are not quite Markovian, part of their flow would be taken for a difference in free energy. The
    same holds if they contradict the biased runs, which the verdict must then be able to show.
    """
    if max(map(len, runs)) < 2:
        return own, False
    is_sure = effective >= _SURE
    filled = with_transitions(own, effective, runs, is_sure)
    options = {
        "stationary_distribution_constraint": np.exp(filled.values),
        "check_kinetics": False,
        "weights": "counts",
    }
    settings = settings_from(1, options)
    if started_on_barrier(fit_counts(count_for(frames_of(runs, settings), settings), settings)):
        return filled, False
    joint = with_transitions(own, effective, runs, np.zeros_like(is_sure))
    shifts = joint.values[is_sure] - own.values[is_sure]
    variances = np.sum(own.response[:, is_sure] ** 2, axis=0) + 1 / effective[is_sure]
    slack = _ERRORS * np.sqrt(variances)
    excess = np.max(shifts - slack, initial=-np.inf) - np.min(shifts + slack, initial=np.inf)
    return (filled, False) if excess > _CONTRADICTION else (joint, True)


def _on_states(biased: BiasedRuns, dtrajs: list[np.ndarray]) -> tuple[Reweighting, str, list[str]]:
    """The weights for the populations of the states, their description, and their methods.

    Windows are weighted again by TRAM where that is possible, as it needs no equilibrium within
    each. The unbiased runs take no part: those from the top of a barrier all flow one way.
    """
    windows = biased._umbrellas
    found = biased._reweighting
    if windows is None or found.solution is None:
        return found, biased.description, biased._frames.methods
    best = best_for_states(windows.bias, dtrajs, found.solution)
    method = "MBAR" if best is found.solution else "TRAM"
    found = replace(found, log_weights=best.log_weights, solution=best)
    return found, windows.describe(method), [method]


def _neighbourhood(sample: FeatureSample, has_pi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each state the nearest that has `pi`, and the pairs of those that share a border."""
    n_states = len(has_pi)
    n_frames = len(sample.labels)
    members = csr_array((np.ones(n_frames), (sample.labels, range(n_frames))), (n_states, n_frames))
    sizes = members.sum(axis=1)
    means = members @ sample.values / np.maximum(sizes, 1)[:, None]
    known = np.flatnonzero(has_pi & (sizes > 0))
    search = NearestNeighbors(n_neighbors=2).fit(means[known])
    frames = sample.values[: max(_NEIGHBOUR_FRAMES, 20 * n_states)]
    closest = known[search.kneighbors(means)[1]]
    borders = known[search.kneighbors(frames)[1]]  # The two states nearest to a frame meet there.
    nearest = np.where(has_pi, np.arange(n_states), closest[:, 0]).astype(np.int32)
    return nearest, np.unique(np.sort(borders, axis=1), axis=0)


def _place(sample: FeatureSample, label: int) -> str:
    """Where a state lies, in words: the medians of its first few features."""
    parts = []
    for feature in map(sample.feature, list(sample.columns)[:_NAMED_FEATURES]):
        values = feature.values[feature.labels == label]
        if len(values):
            parts.append(f"{feature.name} = {np.quantile(values, 0.5, method='lower'):.3g}")
    return ", ".join(parts) or f"state {label}"
