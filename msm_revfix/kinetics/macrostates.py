"""The macrostates of a model, which are its metastable sets, and the kinetics between them."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from msm_revfix.core.printing import Table, Tabulated, bracketed, percent, rounded
from msm_revfix.core.units import FrameTime, show_time, suited
from msm_revfix.kinetics.energies import relative_free_energy, thermal_energy
from msm_revfix.kinetics.partition import Partition, as_given, by_pcca, rows_in
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import axes_or_new, macrostate_colour

# A link that the network does not need to stay connected is drawn only if it carries this share
# of the flux through one of its two macrostates. Smaller links would only crowd the picture.
_LEAST_DRAWN_SHARE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class MetastableSets(Partition, Tabulated):
    """What `metastable_sets` returns. `sets[k]` or `sets[name]` gives the labels of a macrostate.

    Attributes:
        names: the name of each macrostate: "set 0" and so on, unless you named them.
        labels: the label of each row of the model.
        assignment: the number of each row's macrostate, or -1 for none.
        populations: the equilibrium probability of each macrostate.
        free_energies: that of each macrostate, relative to the most populated one.
        typical_labels: the state that weighs most in each macrostate; -1 for an empty one.
        passage_times: entry `[i, j]` is the mean first-passage time to macrostate `j`, from
            equilibrium within macrostate `i`. It is NaN on the diagonal and for empty ones. In a
            `Study` it is from the core of one to that of the other, as for its pathways.
        fluxes: entry `[i, j]` is how often macrostate `j` comes next after `i`, per unit of time.
        time_unit: the unit of the times, and inversely of the rates and fluxes.
        energy_unit: the unit of the free energies.
        notes: on empty macrostates, and on labels that the model lacks.
        populations_low: the lower ends of the populations' 95% intervals. Only a `Study` with
            error bars gives intervals; otherwise this and the next three are None.
        populations_high: their upper ends.
        passage_times_low: the lower ends for the mean first-passage times.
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
        """The inverse of each mean first-passage time, per `time_unit`."""
        return 1 / self.passage_times

    @property
    def sizes(self) -> np.ndarray:
        """The number of states in each macrostate."""
        return np.array([len(labels) for labels in self])

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"rates": self.rates}

    def _table(self) -> Table:
        factor, unit = suited(self.time_unit, self.passage_times)
        header = ["", "states", "population", f"free energy ({self.energy_unit})"]
        header += [f"to {name} ({unit})" for name in self.names]
        populations = self.populations
        times = self.passage_times * factor
        meaning = "Times are mean first-passage times, and the rates are their inverses."
        if self.passage_times_low is not None and self.passage_times_high is not None:
            populations = cells(percent, populations, self.populations_low, self.populations_high)
            low = self.passage_times_low * factor
            high = self.passage_times_high * factor
            times = cells(rounded, times, low, high)
            meaning += " Brackets are 95% intervals."
        energies = self.free_energies.round(6)
        rows = zip(self.names, self.sizes, populations, energies, *times.T, strict=True)
        return Table(header, list(rows), [meaning, *self.notes])

    def plot(self, ax: Any = None) -> Any:
        """Draw the kinetic network: discs for populations, and mean first-passage times on arrows.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        from msm_revfix.report.network import Arrow, Node, draw_network, free_layout

        populated = np.flatnonzero(self.populations)
        among = np.ix_(populated, populated)
        links = _main_links((self.fluxes + self.fluxes.T)[among])
        sizes = self.populations / self.populations.max()
        nodes = [
            Node(self.names[k], percent(self.populations[k]), sizes[k], macrostate_colour(k), place)
            for k, place in zip(populated, free_layout(len(populated), links), strict=True)
        ]
        ways = [way for link in links for way in (link, link[::-1])]
        times = [self.passage_times[among][way] for way in ways]
        arrows = [
            Arrow(*way, show_time(time, self.time_unit, rounded), 0.7 * np.sqrt(min(times) / time))
            for way, time in zip(ways, times, strict=True)
        ]
        return draw_network(axes_or_new(ax), nodes, arrows)


# `cells(show, values, lows, highs)` writes each entry of an array with its interval in brackets.
cells = np.vectorize(bracketed, otypes=[object], excluded={0})


def metastable_sets(
    model: Any,
    n_sets: int | None = None,
    *,
    sets: Any = None,
    frame_time: Any = None,
    temperature: float | None = None,
    unit: str = "kJ/mol",
) -> MetastableSets:
    """Populations, free energies, mean first-passage times and rates of the macrostates.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        n_sets: how many macrostates PCCA+ makes from the slow positive eigenvalues. By default the
            number at the widest gap between timescales.
        sets: your own macrostates instead: a list with the labels of each, or a dict of those by
            name. They need not cover every state.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.
        temperature: in kelvin. Without it, free energies are in kT.
        unit: "kJ/mol", "kcal/mol" or "eV", used with a temperature.

    Returns:
        The macrostates, with the kinetics between them.

    Example:
        >>> from deeptime.markov.msm import MarkovStateModel
        >>> model = MarkovStateModel([[0.5, 0.5, 0], [0.5, 0.49, 0.01], [0, 0.01, 0.99]])
        >>> sets = mr.metastable_sets(model, 2)
        >>> sorted(labels.tolist() for labels in sets)
        [[0, 1], [2]]
    """
    time = FrameTime.parse(frame_time)
    kt, energy_unit = thermal_energy(temperature, unit)
    chain = Chain.of(model)
    if sets is not None and n_sets is not None:
        raise ValueError("Give either n_sets or sets, not both.")
    typicality = chain.pi
    if sets is None and (n_sets is None or np.isscalar(n_sets)):
        partition, memberships = by_pcca(chain, n_sets)  # type: ignore[arg-type]
        # The high power keeps a populous state on a barrier from standing for a macrostate.
        typicality = chain.pi * memberships.max(axis=1) ** 4
    else:  # the macrostates themselves may be given in the place of their number
        partition = as_given(chain, n_sets if sets is None else sets)
    populations = partition.sums(chain.pi)
    if not populations.any():
        raise ValueError("Every macrostate is empty. Give the labels of each.")

    n_sets = len(partition)
    typical_labels = np.full(n_sets, -1)
    for k in range(n_sets):
        rows = rows_in(partition, k)
        if len(rows):
            typical_labels[k] = chain.labels[rows[typicality[rows].argmax()]]
    if chain.connected:
        ones = np.ones_like(chain.pi)
        fluxes = chain.set_fluxes(partition.assignment, n_sets, ones, ones) / chain.lagtime
    else:
        fluxes = np.zeros((n_sets, n_sets))
        partition.notes.append("The model falls apart into pieces, so it has no passage times.")
    return MetastableSets(
        partition.names,
        chain.labels.copy(),
        partition.assignment,
        populations=populations,
        free_energies=kt * relative_free_energy(populations),
        typical_labels=typical_labels,
        passage_times=passage_frames(chain, partition) * time.value,
        fluxes=fluxes / time.value,
        time_unit=time.unit,
        energy_unit=energy_unit,
        notes=partition.notes,
        _are_own=partition._are_own,
    )


def passage_frames(chain: Chain, partition: Partition) -> np.ndarray:
    """The mean first-passage times between macrostates, in frames; NaN where one is empty."""
    n_sets = len(partition)
    frames = np.full((n_sets, n_sets), np.nan)
    if chain.connected and n_sets > 1:
        for k in range(n_sets):
            target = rows_in(partition, k)
            if len(target):
                frames[:, k] = partition.means(chain.passage_frames(target), chain.pi)
    np.fill_diagonal(frames, np.nan)
    return frames


def _main_links(flux: np.ndarray) -> list[tuple[int, int]]:
    """The spanning tree of greatest flux, and a few more links that matter to a macrostate."""
    if not flux.any():
        return []
    cost = np.where(flux > 0, 1 + np.log(flux.max()) - np.log(flux + 1e-300), 0)
    tree = [(min(link), max(link)) for link in np.transpose(minimum_spanning_tree(cost).nonzero())]
    total = flux.sum(axis=1)
    share = flux / np.minimum.outer(total, total)
    more = [
        link
        for link in combinations(range(len(flux)), 2)
        if link not in tree and share[link] >= _LEAST_DRAWN_SHARE
    ]
    more.sort(key=lambda link: -share[link])
    return tree + more[: 3 if len(flux) > 4 else 2]
