"""How a model gets from a source to a target: transition path theory."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, Tabulated, as_json, listed, percent
from msm_revfix.core.units import FrameTime, shortened, suited
from msm_revfix.kinetics.partition import Partition, as_given, by_pcca
from msm_revfix.kinetics.source_and_target import (
    Region,
    region_of_macrostate,
    region_of_states,
    with_defaults,
)
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import axes_or_new, macrostate_colour
from msm_revfix.report.blocks import briefly

# A smaller share of the flux is taken for rounding error, and makes no pathway.
_SMALLEST_SHARE = 1e-9
# With up to so many states between the source and the target, pathways are given in single states.
# With the source and the target, those just fit into a picture.
_FEW_STATES = 8
# The most pathways in a table, and the most transition states that are listed.
_SHOWN = 10
# A picture takes pathways until they carry this share of the flux, or until it would be crowded
# with more nodes or arrows than these.
_DRAWN_SHARE = 0.99
_MOST_NODES = 10
_MOST_ARROWS = 12


@dataclass(frozen=True)
class Pathway:
    """One route from the source to the target.

    Attributes:
        sets: the names of the macrostates that it passes, from source to target.
        share: its share of the flux, from 0 to 1.
    """

    sets: tuple[str, ...]
    share: float

    def __str__(self) -> str:
        return " -> ".join(self.sets)


def decompose(shares: np.ndarray, names: list[str]) -> list[Pathway]:
    """Split a net flux whose total is 1 into pathways from the first node to the last.

    Each is the one whose weakest link carries most, and that much is then taken off all its
    links (Metzner, Schütte and Vanden-Eijnden, 2009).
    """
    left = shares.copy()
    remaining = 1.0
    found = []
    while remaining > _SMALLEST_SHARE and (nodes := _widest_path(left)):
        links = nodes[:-1], nodes[1:]
        share = min(float(left[links].min()), remaining)
        left[links] -= share
        remaining -= share
        found.append(Pathway(tuple(names[k] for k in nodes), share))
    return found


def _widest_path(capacity: np.ndarray) -> list[int]:
    """Dijkstra's search for the path whose weakest link is strongest; empty if there is none."""
    n = len(capacity)
    width = np.zeros(n)  # of the widest path to each node that is known so far
    width[0] = np.inf
    before = np.full(n, -1)
    waiting = np.ones(n, dtype=bool)
    node = 0
    while node != n - 1:
        waiting[node] = False
        through = np.minimum(width[node], capacity[node])
        better = waiting & (through > width)
        width[better] = through[better]
        before[better] = node
        node = int(np.where(waiting, width, -1).argmax())
        if width[node] <= _SMALLEST_SHARE:
            return []
    nodes = [node]
    while nodes[0]:
        nodes.insert(0, before[nodes[0]])
    return nodes


@dataclass(frozen=True, eq=False, repr=False)
class TransitionPaths(Tabulated):
    """What `transition_paths` returns.

    Attributes:
        source: the labels of the states where the paths start.
        target: those of the states where they end.
        labels: the label of each row of the model.
        committor: for each row, the probability to reach the target before the source.
        mfpt: the mean first-passage time to the target, from equilibrium within the source.
        rate: transitions per unit of the time during which the source was visited more recently
            than the target.
        flux: transitions per unit of all time.
        pathways: largest first, each with the names of its `sets` and its `share` of the flux.
        names: the macrostates on the way, with the source first and the target last.
        populations: the equilibrium probability of each of those.
        set_committors: the mean committor of each.
        net_flux: entry `[i, j]` is the share of the flux that goes from macrostate `i` on to `j`.
        transition_states: the labels of the ten states outside the source and the target whose
            committor is nearest to one half, nearest first.
        transition_committors: their committors.
        description: the source and the target in words.
        time_unit: the unit of `mfpt`, and inversely of `rate` and `flux`.
        notes: on how the source and the target were read, and on what the model lacks.
        mfpt_low: the lower end of the interval of `mfpt`. Intervals need the trajectories, so they
            are NaN unless the result is from `bootstrap` or a `Study`.
        mfpt_high: its upper end.
        rate_low: the lower end of the interval of `rate`.
        rate_high: its upper end.
        counted: the `CountedPassages` between the same states, if the result is from a `Study`.
    """

    source: np.ndarray
    target: np.ndarray
    labels: np.ndarray
    committor: np.ndarray
    mfpt: float
    rate: float
    flux: float
    pathways: list[Pathway]
    names: list[str]
    populations: np.ndarray
    set_committors: np.ndarray
    net_flux: np.ndarray
    transition_states: np.ndarray
    transition_committors: np.ndarray
    description: str
    time_unit: str
    notes: list[str]
    mfpt_low: float = np.nan
    mfpt_high: float = np.nan
    rate_low: float = np.nan
    rate_high: float = np.nan
    counted: Any = None

    def to_dict(self) -> dict[str, Any]:
        """What `msm-revfix paths --json` prints.

        Returns:
            Plain values, with None for what is missing or infinite.
        """
        plain = (
            "description source target time_unit mfpt mfpt_low mfpt_high rate rate_low rate_high "
            "flux"
        )
        found = {name: getattr(self, name) for name in plain.split()} | {
            "counted": self.counted,
            "pathways": [asdict(pathway) for pathway in self.pathways],
            "transition_states": self.transition_states,
            "committor": dict(zip(self.labels.tolist(), self.committor.tolist(), strict=True)),
            "notes": self.notes,
        }
        return as_json(found)

    def _pathway_table(self) -> Table:
        rows = [(str(path), percent(path.share)) for path in self.pathways[:_SHOWN]]
        rest = self.pathways[_SHOWN:]
        if rest:
            rows.append((f"{len(rest)} more", percent(sum(path.share for path in rest))))
        return Table(("pathway", "share of the flux"), rows)

    def _table(self) -> Table:
        factor, unit = suited(self.time_unit, self.mfpt)
        mfpt = briefly(unit, factor, self.mfpt, self.mfpt_low, self.mfpt_high)
        per = FrameTime(unit=unit).per
        rate = briefly(per, 1 / factor, self.rate, self.rate_low, self.rate_high)
        lead = [f"From {self.description}:", f"mean first-passage time {mfpt}, rate {rate}."]
        lines = [self.counted.describe()] if self.counted else []
        pairs = zip(self.transition_states, self.transition_committors, strict=True)
        nearest = [f"state {label} at {value:.2f}" for label, value in pairs]
        if nearest:
            lines.append(f"Nearest a committor of one half: {listed(nearest[:4])}.")
            if abs(self.transition_committors[0] - 0.5) > 0.25:
                lines.append("None is near it, so no state resolves the top of the barrier.")
        return replace(self._pathway_table(), notes=lines + self.notes, lead=lead)

    def plot(self, ax: Any = None) -> Any:
        """Draw the main pathways, with each arrow's share of the flux.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        return draw_pathways(self, None, {}, axes_or_new(ax))


def transition_paths(
    model: Any,
    source: Any = None,
    target: Any = None,
    *,
    sets: Any = None,
    n_sets: int | None = None,
    frame_time: Any = None,
) -> TransitionPaths:
    """The committor, mean first-passage time, rate and main pathways from `source` to `target`.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        source: a state label, a list of labels, or the name of one of the macrostates. By default
            it is one end of the slowest process.
        target: the same, by default the far end.
        sets: the macrostates in terms of which the pathways are given, as in `metastable_sets`.
        n_sets: instead, a number of PCCA+ macrostates. With neither, and up to eight states between
            the given source and target, the pathways are given in single states.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.

    Returns:
        The result of transition path theory.

    Example:
        >>> from deeptime.markov.msm import MarkovStateModel
        >>> model = MarkovStateModel([[0.9, 0.1, 0], [0.2, 0.6, 0.2], [0, 0.1, 0.9]])
        >>> paths = mr.transition_paths(model, 0, 2)
        >>> paths.committor.round(2).tolist(), round(paths.mfpt)
        ([0.0, 0.5, 1.0], 25)
    """
    time = FrameTime.parse(frame_time)
    chain = Chain.of(model)
    if sets is not None and n_sets is not None:
        raise ValueError("Give either n_sets or sets, not both.")
    partition = None
    if sets is not None:
        partition = as_given(chain, sets)
    elif n_sets is not None or isinstance(source, str | None) or isinstance(target, str | None):
        partition = by_pcca(chain, n_sets)[0]

    def region(given: Any, role: str) -> Region | None:
        if given is None:
            return None
        if not isinstance(given, str):
            return region_of_states(chain, given, role)
        assert partition is not None
        if given not in partition.names:
            raise ValueError(
                f"The {role} {given!r} is not the name of a macrostate. Give state labels as "
                f"numbers, or one of: {listed(partition.names)}."
            )
        return region_of_macrostate(partition, partition.names.index(given))

    return paths_between(chain, partition, region(source, "source"), region(target, "target"), time)


def paths_between(
    chain: Chain,
    partition: Partition | None,
    source: Region | None,
    target: Region | None,
    time: FrameTime,
) -> TransitionPaths:
    """`transition_paths`, once a source or a target that was given is known as rows."""
    if not chain.connected:
        raise ValueError("The model falls apart into pieces, so it has no transition paths.")
    source, target = with_defaults(chain, partition, source, target)
    pi = chain.pi
    between = np.delete(np.arange(len(pi)), np.r_[source.rows, target.rows])
    if partition is None:
        partition = _default_partition(chain, between)
    notes = [*source.notes, *target.notes, *partition.notes]
    if not len(between):
        notes.append("No state lies between the source and the target.")

    backward, forward = chain.committors(source.rows, target.rows)
    flux = (pi * (chain.matrix @ forward))[source.rows].sum()
    nodes = _pathway_nodes(partition, source.rows, target.rows)
    gross = chain.set_fluxes(nodes.assignment, len(nodes), backward, forward)
    shares = np.maximum(gross - gross.T, 0) / flux
    nearest = between[np.argsort(abs(forward[between] - 0.5), kind="stable")[:_SHOWN]]
    lag = chain.lagtime * time.value
    return TransitionPaths(
        source=chain.labels[source.rows],
        target=chain.labels[target.rows],
        labels=chain.labels.copy(),
        committor=forward,
        mfpt=mean_passage_frames(chain, source.rows, target.rows) * time.value,
        rate=float(flux / (pi @ backward) / lag),
        flux=float(flux / lag),
        pathways=decompose(shares, nodes.names),
        names=nodes.names,
        populations=nodes.sums(pi),
        set_committors=nodes.means(forward, pi),
        net_flux=shares,
        transition_states=chain.labels[nearest],
        transition_committors=forward[nearest],
        description=f"{source.name} to {target.name}",
        time_unit=time.unit,
        notes=notes,
    )


def mean_passage_frames(chain: Chain, source: np.ndarray, target: np.ndarray) -> float:
    """The mean first-passage time in frames, from equilibrium within the rows `source`."""
    return float(np.average(chain.passage_frames(target)[source], weights=chain.pi[source]))


def _default_partition(chain: Chain, between: np.ndarray) -> Partition:
    """Each of a few intermediate states on its own, and for many the macrostates of PCCA+."""
    if len(between) > _FEW_STATES:
        if chain.reversible:
            return by_pcca(chain, None)[0]
        between = between[:0]  # PCCA+ needs a reversible chain, so there is only the direct pathway
    assignment = np.full(len(chain.pi), -1)
    assignment[between] = range(len(between))
    return Partition([f"state {k}" for k in chain.labels[between]], chain.labels, assignment)


def _pathway_nodes(partition: Partition, source: np.ndarray, target: np.ndarray) -> Partition:
    """The source, the macrostates that have states left, and the target, in that order.

    A source that lies within one macrostate, which holds none of the target, stands for that
    whole macrostate. The same goes for the target.
    """
    old = partition.assignment
    new = old.copy()
    names = list(partition.names)

    def node_for(rows: np.ndarray, other: np.ndarray, role: str) -> int:
        home = old[rows[0]]
        if home >= 0 and all(old[rows] == home) and home not in old[other]:
            return home
        new[rows] = number = len(names)
        names.append(role)
        return number

    first = node_for(source, target, "source")
    last = node_for(target, source, "target")
    middle = np.setdiff1d(new, [-1, first, last])
    for k in middle:
        if names[k] in (names[first], names[last]):  # the user's own "source" or "target"
            names[k] = f"rest of {names[k]}"
    order = [first, *middle, last]
    position = np.full(len(names) + 1, -1)  # the last entry is for the states of no macrostate
    position[order] = range(len(order))
    return Partition([names[k] for k in order], partition.labels, position[new])


def draw_pathways(
    paths: TransitionPaths, set_names: list[str] | None, captions: dict[str, str], ax: Any
) -> Any:
    """Draw the main pathways. `captions` has a further line for some nodes, by their names.

    With `set_names`, discs have the colours of those macrostates, and else that of their committor.
    """
    from matplotlib import colormaps

    from msm_revfix.report.network import Arrow, Node, draw_network, layout_in_order

    shown, shares = main_flow(paths)
    links = sorted(map(tuple, np.argwhere(shares)), key=lambda link: -shares[link])
    sizes = paths.populations / paths.populations[shown].max()
    nodes = []
    for k, place in zip(shown, layout_in_order(len(shown), links), strict=True):
        name = paths.names[k]
        committor = paths.set_committors[k]
        colour: Any = colormaps["coolwarm"](committor)
        if set_names is not None:
            colour = macrostate_colour(set_names.index(name)) if name in set_names else "0.5"
        caption = f"{shortened(captions.get(name, ''), 18)}\nq = {committor:.2f}".lstrip()
        nodes.append(Node(name, caption, sizes[k], colour, place))
    arrows = [Arrow(i, j, percent(shares[i, j]), shares[i, j]) for i, j in links]
    return draw_network(ax, nodes, arrows)


def main_flow(paths: TransitionPaths) -> tuple[list[int], np.ndarray]:
    """The nodes of the main pathways in the order of their committors, and the net flux on them."""
    last = len(paths.names) - 1
    nodes = {0, last}
    drawn = np.zeros_like(paths.net_flux, bool)
    covered = 0.0
    for path in paths.pathways:
        route = [paths.names.index(name) for name in path.sets]
        crowded = len(nodes.union(route)) > _MOST_NODES or drawn.sum() >= _MOST_ARROWS
        if covered >= _DRAWN_SHARE or (covered and crowded):
            break
        nodes.update(route)
        covered += path.share
        drawn[route[:-1], route[1:]] = True
    shown = [0, *sorted(nodes - {0, last}, key=lambda k: paths.set_committors[k]), last]
    return shown, (paths.net_flux * drawn)[np.ix_(shown, shown)]
