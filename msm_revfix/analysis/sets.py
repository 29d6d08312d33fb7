"""Metastable sets of a model, and the kinetics between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.energies import thermal_energy
from msm_revfix.analysis.partition import Partition, as_given, by_pcca
from msm_revfix.presentation.axes import axes_or_new
from msm_revfix.presentation.tables import Table, Tabulated
from msm_revfix.presentation.units import FrameTime


@dataclass(frozen=True, eq=False, repr=False)
class MetastableSets(Partition, Tabulated):
    """What `metastable_sets` returns. `sets[k]` or `sets[name]` gives the labels of a set.

    Attributes:
        names: of each set: "set 0" and so on, unless you named them.
        labels, assignment: by row of the model, the label and the set number; -1 for no set.
        populations: the equilibrium probability of each set.
        free_energies: in `energy_unit`, and zero at the most populated set.
        typical_labels: the state that weighs most in each set; -1 for an empty set.
        passage_times: entry `[i, j]` is the mean time to first reach set `j` from equilibrium
            within set `i`, in `time_unit`. NaN on the diagonal and for empty sets.
        fluxes: entry `[i, j]` is how often set `j` comes next after set `i`, per `time_unit`.
        notes: on empty sets, and on labels that the model lacks.
    """

    populations: np.ndarray
    free_energies: np.ndarray
    typical_labels: np.ndarray
    passage_times: np.ndarray
    fluxes: np.ndarray
    time_unit: str
    energy_unit: str

    @property
    def rates(self) -> np.ndarray:
        """The inverse of each passage time, per `time_unit`."""
        return 1 / self.passage_times

    @property
    def sizes(self) -> np.ndarray:
        """The number of states in each set."""
        return np.bincount(self.assignment + 1, minlength=len(self) + 1)[1:]

    def _table(self) -> Table:
        header = ["", "states", "population", f"free energy ({self.energy_unit})"]
        header += [f"to {name} ({self.time_unit})" for name in self.names]
        columns = (self.sizes, self.populations, self.free_energies.round(6), *self.passage_times.T)
        meaning = "Times are mean first-passage times, and the rates are their inverses."
        return Table(header, list(zip(self.names, *columns, strict=True)), [meaning, *self.notes])

    def plot(self, ax: Any = None) -> Any:
        """The kinetic network: populations as discs, passage times on arrows. Returns the axes."""
        from msm_revfix.analysis.drawings import draw_kinetic_network

        return draw_kinetic_network(self, axes_or_new(ax))


def metastable_sets(
    model: Any,
    n_sets: int | None = None,
    *,
    sets: Any = None,
    frame_time: Any = None,
    temperature: float | None = None,
    unit: str = "kJ/mol",
) -> MetastableSets:
    """Populations, free energies, passage times and rates of the long-lived sets of states.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        n_sets: how many sets PCCA+ makes from the slow positive eigenvalues. By default the
            number at the widest gap between timescales.
        sets: your own sets instead: a list with the labels of each, or a dict of those by name.
            They need not cover every state.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.
        temperature, unit: as in `free_energies`.
    """
    time, (kt, energy_unit) = FrameTime.parse(frame_time), thermal_energy(temperature, unit)
    chain = Chain(model)
    partition, weights = _partition(chain, n_sets, sets)
    populations = partition.sums(chain.pi)
    if not populations.any():
        raise ValueError("Every set is empty. Give the labels of each.")
    with np.errstate(divide="ignore"):
        energies = kt * (np.log(populations.max()) - np.log(populations))
    apart = "The model falls apart into pieces, so it has no passage times."
    passages, fluxes = _kinetics(chain, partition)
    return MetastableSets(
        partition.names,
        chain.labels,
        partition.assignment,
        populations=populations,
        free_energies=energies,
        typical_labels=_heaviest(partition, weights),
        passage_times=passages * time.value,
        fluxes=fluxes / time.value,
        time_unit=time.unit,
        energy_unit=energy_unit,
        notes=partition.notes + [apart] * (not chain.connected),
    )


def _partition(chain: Chain, n_sets: Any, sets: Any) -> tuple[Partition, np.ndarray]:
    """The sets, and how typical each state is of its own."""
    if sets is not None and n_sets is not None:
        raise ValueError("Give either n_sets or sets, not both.")
    if sets is None and (n_sets is None or np.isscalar(n_sets)):
        partition, memberships = by_pcca(chain, n_sets)  # type: ignore[arg-type]
        return partition, chain.pi * memberships.max(axis=1) ** 4
    return as_given(chain, n_sets if sets is None else sets), chain.pi


def _heaviest(partition: Partition, weights: np.ndarray) -> np.ndarray:
    labels = np.full(len(partition), -1)
    for k in range(len(partition)):
        if len(rows := np.flatnonzero(partition.assignment == k)):
            labels[k] = partition.labels[rows[np.argmax(weights[rows])]]
    return labels


def _kinetics(chain: Chain, partition: Partition) -> tuple[np.ndarray, np.ndarray]:
    """The passage times in frames, at one solve for each target, and the fluxes per frame."""
    n_sets, ones = len(partition), np.ones(len(chain.pi))
    passages = np.full((n_sets, n_sets), np.nan)
    if not chain.connected or n_sets == 1:
        return passages, np.zeros((n_sets, n_sets))
    for k in range(n_sets):
        if len(target := np.flatnonzero(partition.assignment == k)):
            passages[:, k] = partition.means(chain.passage_frames(target), chain.pi)
    np.fill_diagonal(passages, np.nan)
    fluxes = chain.set_fluxes(partition.assignment, n_sets, ones, ones)
    return passages, fluxes / chain.model.lagtime
