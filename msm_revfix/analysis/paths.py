"""How a model gets from one set of states to another: transition path theory."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.ends import End, complete_ends, end_from
from msm_revfix.analysis.partition import Partition, as_given, by_pcca
from msm_revfix.presentation.axes import axes_or_new
from msm_revfix.presentation.tables import Table, Tabulated, listed, percent, with_interval
from msm_revfix.presentation.units import FrameTime

_SMALLEST_SHARE = 1e-9

_FEW_STATES = 8  # between source and target, up to which each is a stop of its own
_SHOWN = 10


@dataclass(frozen=True)
class Pathway:
    """The names of the sets passed, from source to target, and their share of the flux."""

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
        source, target: the labels of the two ends.
        labels, committor: by row of the model, the label and the chance to reach the target
            before the source.
        mfpt: the mean time to first reach the target from equilibrium within the source.
        rate: transitions per unit of the time during which the source was the last end visited.
        flux: transitions per unit of all time.
        pathways: largest first, each with the names of its `sets` and its `share` of the flux.
        names, populations, set_committors: of each set on the way, source first and target last.
        net_flux: entry `[i, j]` is the share of the flux that goes from set `i` on to set `j`.
        transition_states, transition_committors: the labels and committors of the ten states
            between the ends whose committor is nearest to one half, nearest first.
        description: the two ends in words.
        time_unit: of `mfpt`, and inversely of `rate` and `flux`.
        mfpt_low, mfpt_high, rate_low, rate_high: the ends of their intervals. They need the
            trajectories, so they are NaN unless the result is from `bootstrap` or a command.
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

    def _pathway_table(self) -> Table:
        rows = [(str(path), percent(path.share)) for path in self.pathways[:_SHOWN]]
        if rest := self.pathways[_SHOWN:]:
            rows.append((f"{len(rest)} more", percent(sum(path.share for path in rest))))
        return Table(("pathway", "share of the flux"), rows)

    def _table(self) -> Table:
        per = FrameTime(unit=self.time_unit).per
        mfpt = with_interval(self.mfpt, self.mfpt_low, self.mfpt_high)
        rate = with_interval(self.rate, self.rate_low, self.rate_high)
        lines = [
            f"From {self.description}: mean first-passage time {mfpt} {self.time_unit}, "
            f"rate {rate} {per}."
        ]
        pairs = zip(self.transition_states, self.transition_committors, strict=True)
        if nearest := [f"{label} ({value:.2f})" for label, value in pairs]:
            lines.append(f"States nearest a committor of one half: {listed(nearest[:5])}.")
            if np.abs(self.transition_committors - 0.5).min() > 0.25:
                lines.append("None is near it, so no state resolves the top of the barrier.")
        table = self._pathway_table()
        return Table(table.header, table.rows, [*lines, *self.notes])

    def plot(self, ax: Any = None) -> Any:
        """The main pathways, with each arrow's share of the flux. Returns the axes."""
        from msm_revfix.analysis.drawings import draw_pathways

        return draw_pathways(self, axes_or_new(ax))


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
        source, target: a state label, a list of labels, or the name of one of the sets. By
            default the two ends of the slowest process.
        sets, n_sets: the sets that pathways are told in, as in `metastable_sets`. With neither,
            and up to eight states between the given ends, they are told in single states.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.
    """
    time, chain = FrameTime.parse(frame_time), Chain(model)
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
    lag = chain.model.lagtime * time.value
    touching = "No state lies between the source and the target."
    return TransitionPaths(
        source=chain.labels[source.rows],
        target=chain.labels[target.rows],
        labels=chain.labels,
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
    if len(between) > _FEW_STATES and chain.model.reversible:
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
