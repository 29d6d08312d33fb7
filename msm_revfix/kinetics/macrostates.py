"""Metastable sets of a model, and the kinetics between them."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from msm_revfix.core.printing import Table, Tabulated, bracketed, percent, rounded
from msm_revfix.core.units import FrameTime, show_time, suited
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.partition import Partition, as_given, by_pcca
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import axes_or_new, set_colour

_MINOR = 0.05  # of the traffic of both its sets, below which a link is not drawn


@dataclass(frozen=True, eq=False, repr=False)
class MetastableSets(Partition, Tabulated):
    """What `metastable_sets` returns. `sets[k]` or `sets[name]` gives the labels of a set.

    Attributes:
        names: the name of each set: "set 0" and so on, unless you named them.
        labels: the label of each row of the model.
        assignment: the set number of each row, or -1 for no set.
        populations: the equilibrium probability of each set.
        free_energies: that of each set, relative to the most populated one.
        typical_labels: the state that weighs most in each set; -1 for an empty set.
        passage_times: entry `[i, j]` is the mean time to first reach set `j` from equilibrium
            within set `i`. It is NaN on the diagonal and for empty sets. In a `Study` it is from
            the core of one set to that of the other, as for its pathways.
        fluxes: entry `[i, j]` is how often set `j` comes next after set `i`, per unit of time.
        time_unit: the unit of the times, and inversely of the rates and fluxes.
        energy_unit: the unit of the free energies.
        notes: on empty sets, and on labels that the model lacks.
        populations_low: the lower ends of the populations' 95% intervals. Only the sets of a
            `Study` with error bars have intervals; otherwise this and the next three are None.
        populations_high: their upper ends.
        passage_times_low: the lower ends for the passage times.
        passage_times_high: their upper ends.
    """

    populations: np.ndarray
    free_energies: np.ndarray
    typical_labels: np.ndarray
    passage_times: np.ndarray
    fluxes: np.ndarray
    time_unit: str
    energy_unit: str
    populations_low: np.ndarray | None = None
    populations_high: np.ndarray | None = None
    passage_times_low: np.ndarray | None = None
    passage_times_high: np.ndarray | None = None

    @property
    def rates(self) -> np.ndarray:
        """The inverse of each passage time, per `time_unit`."""
        return 1 / self.passage_times

    @property
    def sizes(self) -> np.ndarray:
        """The number of states in each set."""
        return np.bincount(self.assignment + 1, minlength=len(self) + 1)[1:]

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"rates": self.rates}

    def _table(self) -> Table:
        header = ["", "states", "population", f"free energy ({self.energy_unit})"]
        factor, unit = suited(self.time_unit, self.passage_times)
        header += [f"to {name} ({unit})" for name in self.names]
        populations: Any = self.populations
        times: Any = self.passage_times.T * factor
        meaning = "Times are mean first-passage times, and the rates are their inverses."
        if self.passage_times_low is not None and self.passage_times_high is not None:
            shares = zip(populations, self.populations_low, self.populations_high, strict=True)  # type: ignore[arg-type]
            populations = [bracketed(percent, *share) for share in shares]
            ends = np.stack(
                [times, *(e.T * factor for e in (self.passage_times_low, self.passage_times_high))],
                axis=-1,
            )
            times = [[bracketed(rounded, *time) for time in column] for column in ends]
            meaning += " Brackets are 95% intervals."
        columns = (self.sizes, populations, self.free_energies.round(6), *times)
        return Table(header, list(zip(self.names, *columns, strict=True)), [meaning, *self.notes])

    def plot(self, ax: Any = None) -> Any:
        """Draw the kinetic network, with populations as discs and passage times on the arrows.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        return _draw_network(self, axes_or_new(ax))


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
        temperature: in kelvin. Without it, free energies are in kT.
        unit: "kJ/mol", "kcal/mol" or "eV", used with a temperature.

    Returns:
        The sets, with the kinetics between them.

    Example:
        >>> from deeptime.markov.msm import MarkovStateModel
        >>> model = MarkovStateModel([[0.5, 0.5, 0], [0.5, 0.49, 0.01], [0, 0.01, 0.99]])
        >>> sets = mr.metastable_sets(model, 2)
        >>> sorted(labels.tolist() for labels in sets)
        [[0, 1], [2]]
    """
    time, (kt, energy_unit) = FrameTime.parse(frame_time), thermal_energy(temperature, unit)
    chain = Chain.of(model)
    partition, weights = _partition(chain, n_sets, sets)
    populations = partition.sums(chain.pi)
    if not populations.any():
        raise ValueError("Every set is empty. Give the labels of each.")
    with np.errstate(divide="ignore"):
        energies = kt * (np.log(populations.max()) - np.log(populations))
    apart = "The model falls apart into pieces, so it has no passage times."
    fluxes, ones = np.zeros((len(partition), len(partition))), np.ones(len(chain.pi))
    if chain.connected:
        fluxes = chain.set_fluxes(partition.assignment, len(partition), ones, ones) / chain.lagtime
    return MetastableSets(
        partition.names,
        chain.labels.copy(),
        partition.assignment,
        populations=populations,
        free_energies=energies,
        typical_labels=_heaviest(partition, weights),
        passage_times=passage_frames(chain, partition) * time.value,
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


def passage_frames(chain: Chain, partition: Partition) -> np.ndarray:
    """From each set to each other, at one solve for each target; NaN where one is empty."""
    frames = np.full((len(partition), len(partition)), np.nan)
    for k in range(len(partition)) if chain.connected and len(partition) > 1 else ():
        if len(target := np.flatnonzero(partition.assignment == k)):
            frames[:, k] = partition.means(chain.passage_frames(target), chain.pi)
    np.fill_diagonal(frames, np.nan)
    return frames


def _draw_network(sets: MetastableSets, ax: Any) -> Any:
    from msm_revfix.report.network import Arrow, Node, draw_network, free_layout

    held = np.flatnonzero(sets.populations).tolist()
    traffic = (sets.fluxes + sets.fluxes.T)[np.ix_(held, held)]
    links = _main_links(traffic)
    sizes = sets.populations / sets.populations.max()
    nodes = [
        Node(sets.names[k], percent(sets.populations[k]), sizes[k], set_colour(k), place)
        for k, place in zip(held, free_layout(len(held), links), strict=True)
    ]
    ways = [way for i, j in links for way in ((i, j), (j, i))]
    times = np.array([sets.passage_times[held[i], held[j]] for i, j in ways])
    arrows = [
        Arrow(i, j, show_time(time, sets.time_unit, rounded), 0.7 * np.sqrt(times.min() / time))
        for (i, j), time in zip(ways, times, strict=True)
    ]
    return draw_network(ax, nodes, arrows)


def _main_links(traffic: np.ndarray) -> list[tuple[int, int]]:
    """The busiest tree that joins all the sets, and a few more links that matter to a set."""
    if not traffic.any():
        return []
    cost = np.where(traffic > 0, 1 + np.log(traffic.max()) - np.log(traffic + 1e-300), 0)
    tree = [(min(i, j), max(i, j)) for i, j in np.transpose(minimum_spanning_tree(cost).nonzero())]
    total = traffic.sum(axis=1)
    share = traffic / np.minimum.outer(total, total)
    more = [pair for pair in combinations(range(len(total)), 2) if pair not in tree]
    more = sorted((pair for pair in more if share[pair] >= _MINOR), key=lambda pair: -share[pair])
    return tree + more[: 3 if len(total) > 4 else 2]
