"""How a model gets from one set of states to another: transition path theory."""

from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, Tabulated, as_json, listed, percent, rounded
from msm_revfix.core.units import FrameTime, shortened, suited
from msm_revfix.kinetics.partition import Partition, as_given, by_pcca
from msm_revfix.kinetics.source_and_target import End, complete_ends, end_from
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import axes_or_new, set_colour

_SMALLEST_SHARE = 1e-9

_FEW_STATES = 8  # between source and target, up to which each is a stop of its own
_SHOWN = 10
_MOST_STOPS, _DRAWN_SHARE = 10, 0.99  # of the pathways in a figure


@dataclass(frozen=True)
class Pathway:
    """One route from the source to the target.

    Attributes:
        sets: the names of the sets that it passes, from source to target.
        share: its share of the flux, from 0 to 1.
    """

    sets: tuple[str, ...]
    share: float

    def __str__(self) -> str:
        return " -> ".join(self.sets)


def decompose(shares: np.ndarray, names: list[str]) -> list[Pathway]:
    """Pathways from the first node to the last, of a net flux whose total is 1.

    Each is the one whose weakest link carries most, and that much is then taken off all its
    links (Metzner, Schütte and Vanden-Eijnden, 2009).
    """
    left, remaining, found = shares.copy(), 1.0, []
    while remaining > _SMALLEST_SHARE and (nodes := _widest(left)):
        links = tuple(zip(*pairwise(nodes), strict=True))
        share = min(float(left[links].min()), remaining)
        left[links] -= share
        remaining -= share
        found.append(Pathway(tuple(names[k] for k in nodes), share))
    return found


def _widest(capacity: np.ndarray) -> list[int]:
    """Dijkstra's search for the path of greatest least capacity; empty if there is none."""
    n = len(capacity)
    width, before, waiting = np.zeros(n), np.full(n, -1), np.ones(n, dtype=bool)
    width[0], node = np.inf, 0
    while node != n - 1:
        waiting[node] = False
        through = np.minimum(width[node], capacity[node])
        better = waiting & (through > width)
        width[better], before[better] = through[better], node
        node = int(np.argmax(np.where(waiting, width, -1)))
        if width[node] <= _SMALLEST_SHARE:
            return []
    nodes = [node]
    while nodes[-1]:
        nodes.append(int(before[nodes[-1]]))
    return nodes[::-1]


@dataclass(frozen=True, eq=False, repr=False)
class TransitionPaths(Tabulated):
    """What `transition_paths` returns.

    Attributes:
        source: the labels of the states where the paths start.
        target: those of the states where they end.
        labels: the label of each row of the model.
        committor: for each row, the probability to reach the target before the source.
        mfpt: the mean time to first reach the target from equilibrium within the source.
        rate: transitions per unit of the time during which the source was the last end visited.
        flux: transitions per unit of all time.
        pathways: largest first, each with the names of its `sets` and its `share` of the flux.
        names: the sets on the way, with the source first and the target last.
        populations: the equilibrium probability of each of those sets.
        set_committors: the mean committor of each.
        net_flux: entry `[i, j]` is the share of the flux that goes from set `i` on to set `j`.
        transition_states: the labels of the ten states between the ends whose committor is nearest
            to one half, nearest first.
        transition_committors: their committors.
        description: the two ends in words.
        time_unit: the unit of `mfpt`, and inversely of `rate` and `flux`.
        notes: on how the ends were read, and on what the model lacks.
        mfpt_low: the lower end of the interval of `mfpt`. Intervals need the trajectories, so they
            are NaN unless the result is from `bootstrap` or a `Study`.
        mfpt_high: its upper end.
        rate_low: the lower end of the interval of `rate`.
        rate_high: its upper end.
        counted: the `CountedPassages` between the same ends, if the result is from a `Study`.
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
        same = "description source target time_unit mfpt mfpt_low mfpt_high rate rate_low rate_high"
        found = {name: getattr(self, name) for name in [*same.split(), "flux"]} | {
            "counted": self.counted and vars(self.counted),
            "pathways": [asdict(pathway) for pathway in self.pathways],
            "transition_states": self.transition_states,
            "committor": dict(zip(self.labels.tolist(), self.committor.tolist(), strict=True)),
            "notes": self.notes,
        }
        return as_json(found)

    def _pathway_table(self) -> Table:
        rows = [(str(path), percent(path.share)) for path in self.pathways[:_SHOWN]]
        if rest := self.pathways[_SHOWN:]:
            rows.append((f"{len(rest)} more", percent(sum(path.share for path in rest))))
        return Table(("pathway", "share of the flux"), rows)

    def _table(self) -> Table:
        factor, unit = suited(self.time_unit, self.mfpt)
        times = np.array([self.mfpt, self.mfpt_low, self.mfpt_high]) * factor
        rates = np.array([self.rate, self.rate_low, self.rate_high]) / factor
        mfpt, rate = _in_words(unit, *times), _in_words(FrameTime(unit=unit).per, *rates)
        lead = [f"From {self.description}:", f"mean first-passage time {mfpt}, rate {rate}."]
        lines = [] if self.counted is None else [self.counted.describe()]
        pairs = zip(self.transition_states, self.transition_committors, strict=True)
        if nearest := [f"state {label} at {value:.2f}" for label, value in pairs]:
            lines.append(f"Nearest a committor of one half: {listed(nearest[:4])}.")
            if np.abs(self.transition_committors - 0.5).min() > 0.25:
                lines.append("None is near it, so no state resolves the top of the barrier.")
        table = self._pathway_table()
        return Table(table.header, table.rows, [*lines, *self.notes], lead)

    def plot(self, ax: Any = None) -> Any:
        """Draw the main pathways, with each arrow's share of the flux.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        return draw_pathways(self, axes_or_new(ax))


def _in_words(unit: str, value: float, low: float, high: float) -> str:
    interval = "" if np.isnan(low) else f" ({rounded(low)} to {rounded(high)})"
    return f"{rounded(value)} {unit}{interval}"


def transition_paths(
    model: Any,
    source: Any = None,
    target: Any = None,
    *,
    sets: Any = None,
    n_sets: int | None = None,
    frame_time: Any = None,
) -> TransitionPaths:
    """The committor, passage time, rate and main pathways from `source` to `target`.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        source: a state label, a list of labels, or the name of one of the sets. By default it is
            one end of the slowest process.
        target: the same, by default the far end.
        sets: the sets in terms of which the pathways are given, as in `metastable_sets`.
        n_sets: instead, a number of PCCA+ sets. With neither, and up to eight states between the
            given ends, the pathways are given in single states.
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
    time, chain = FrameTime.parse(frame_time), Chain.of(model)
    if sets is not None and n_sets is not None:
        raise ValueError("Give either n_sets or sets, not both.")
    given = {"source": source, "target": target}
    partition = None if sets is None else as_given(chain, sets)
    by_label = all(end is not None and not isinstance(end, str) for end in given.values())
    if partition is None and (n_sets is not None or not by_label):
        partition = by_pcca(chain, n_sets)[0]
    ends = [end_from(chain, partition, end, name) for name, end in given.items()]
    return paths_between(chain, partition, ends[0], ends[1], time)


def paths_between(
    chain: Chain,
    partition: Partition | None,
    source: End | None,
    target: End | None,
    time: FrameTime,
) -> TransitionPaths:
    """`transition_paths`, once the ends that were given are known as rows."""
    if not chain.connected:
        raise ValueError("The model falls apart into pieces, so it has no transition paths.")
    source, target = complete_ends(chain, partition, source, target)
    between = np.setdiff1d(np.arange(len(chain.pi)), np.r_[source.rows, target.rows])
    partition = _default_sets(chain, between) if partition is None else partition
    stops = _stops(partition, source.rows, target.rows)
    backward, forward = chain.committors(source.rows, target.rows)
    flux = (chain.pi * (chain.matrix @ forward))[source.rows].sum()
    gross = chain.set_fluxes(stops.assignment, len(stops), backward, forward)
    shares = np.maximum(gross - gross.T, 0) / flux
    frames = chain.passage_frames(target.rows)[source.rows]
    nearest = between[np.argsort(np.abs(forward[between] - 0.5), kind="stable")[:_SHOWN]]
    lag = chain.lagtime * time.value
    touching = "No state lies between the source and the target."
    return TransitionPaths(
        source=chain.labels[source.rows],
        target=chain.labels[target.rows],
        labels=chain.labels.copy(),
        committor=forward,
        mfpt=float(np.average(frames, weights=chain.pi[source.rows]) * time.value),
        rate=float(flux / (chain.pi @ backward) / lag),
        flux=float(flux / lag),
        pathways=decompose(shares, stops.names),
        names=stops.names,
        populations=stops.sums(chain.pi),
        set_committors=stops.means(forward, chain.pi),
        net_flux=shares,
        transition_states=chain.labels[nearest],
        transition_committors=forward[nearest],
        description=f"{source.name} to {target.name}",
        time_unit=time.unit,
        notes=[*source.notes, *target.notes, *partition.notes, *[touching] * (not len(between))],
    )


def _default_sets(chain: Chain, between: np.ndarray) -> Partition:
    if len(between) > _FEW_STATES and chain.reversible:
        return by_pcca(chain, None)[0]
    single = between if len(between) <= _FEW_STATES else between[:0]
    assignment = np.full(len(chain.pi), -1)
    assignment[single] = np.arange(len(single))
    return Partition([f"state {k}" for k in chain.labels[single]], chain.labels, assignment)


def _stops(partition: Partition, source: np.ndarray, target: np.ndarray) -> Partition:
    """The source, the sets that have states left, and the target.

    An end that lies within one set, apart from the other end, stands for that whole set.
    """
    old, n = partition.assignment, len(partition)
    new, names = old.copy(), [*partition.names, "source", "target"]
    numbers = []
    for own, rows, other in ((n, source, target), (n + 1, target, source)):
        home = old[rows[0]]
        within = home >= 0 and np.all(old[rows] == home) and not np.any(old[other] == home)
        numbers.append(home if within else own)
        new[rows] = numbers[-1]
    order = [numbers[0], *np.setdiff1d(new, [-1, *numbers]), numbers[1]]
    for k in order[1:-1]:
        if names[k] in (names[order[0]], names[order[-1]]):  # the user's own "source" or "target"
            names[k] = f"rest of {names[k]}"
    position = np.full(n + 3, -1)
    position[order] = np.arange(len(order))
    return Partition([names[k] for k in order], partition.labels, position[new])


def draw_pathways(
    paths: TransitionPaths,
    ax: Any,
    set_names: list[str] | None = None,
    places: dict[str, str] | None = None,
) -> Any:
    """With `set_names`, discs have the colours of those sets, and else that of their committor.

    `places` has a further line for the caption of some sets.
    """
    from matplotlib import colormaps

    from msm_revfix.report.network import Arrow, Node, draw_network, layout_in_order

    shown, shares = main_flow(paths)
    links = sorted(map(tuple, np.argwhere(shares)), key=lambda link: -shares[link])
    nodes = []
    for k, place in zip(shown, layout_in_order(len(shown), links), strict=True):
        name, colour = paths.names[k], colormaps["coolwarm"](paths.set_committors[k])
        if set_names is not None:
            colour = set_colour(set_names.index(name)) if name in set_names else "0.5"
        size = paths.populations[k] / paths.populations[shown].max()
        lines = [shortened((places or {}).get(name, ""), 18), f"q = {paths.set_committors[k]:.2f}"]
        nodes.append(Node(name, "\n".join(filter(None, lines)), size, colour, place))
    arrows = [Arrow(i, j, percent(shares[i, j]), shares[i, j]) for i, j in links]
    return draw_network(ax, nodes, arrows)


def main_flow(paths: TransitionPaths) -> tuple[list[int], np.ndarray]:
    """The sets on the main pathways, by committor, and the net flux along those pathways."""
    last, drawn = len(paths.names) - 1, np.zeros(paths.net_flux.shape, dtype=bool)
    stops, covered = {0, last}, 0.0
    for path in paths.pathways:
        route = [paths.names.index(name) for name in path.sets]
        crowded = len(stops | set(route)) > _MOST_STOPS or np.count_nonzero(drawn) >= 12
        if covered >= _DRAWN_SHARE or (covered and crowded):
            break
        stops |= set(route)
        covered += path.share
        drawn[tuple(zip(*pairwise(route), strict=True))] = True
    shown = [0, *sorted(stops - {0, last}, key=lambda k: paths.set_committors[k]), last]
    return shown, (paths.net_flux * drawn)[np.ix_(shown, shown)]
