"""Sets and pathways as networks. Importing this loads matplotlib."""

from itertools import combinations, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from scipy.sparse.csgraph import minimum_spanning_tree

from msm_revfix.presentation.axes import set_colour
from msm_revfix.presentation.network import Arrow, Node, draw_network, free_layout, layout_in_order
from msm_revfix.presentation.tables import percent, rounded

if TYPE_CHECKING:
    from msm_revfix.analysis.paths import TransitionPaths
    from msm_revfix.analysis.sets import MetastableSets

_MINOR = 0.05  # of the traffic of both its sets, below which a link is not drawn
_MOST_STOPS = 10
_DRAWN_SHARE = 0.99


def draw_kinetic_network(sets: "MetastableSets", ax: Any) -> Any:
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
        Arrow(i, j, f"{rounded(time)} {sets.time_unit}", 0.7 * np.sqrt(times.min() / time))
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


def draw_pathways(paths: "TransitionPaths", ax: Any, set_names: list[str] | None = None) -> Any:
    """With `set_names`, discs have the colours of those sets, and else that of their committor."""
    shown, shares = _main_flow(paths)
    links = sorted(map(tuple, np.argwhere(shares)), key=lambda link: -shares[link])
    nodes = []
    for k, place in zip(shown, layout_in_order(len(shown), links), strict=True):
        name, colour = paths.names[k], colormaps["coolwarm"](paths.set_committors[k])
        if set_names is not None:
            colour = set_colour(set_names.index(name)) if name in set_names else "0.5"
        size = paths.populations[k] / paths.populations[shown].max()
        nodes.append(Node(name, f"q = {paths.set_committors[k]:.2f}", size, colour, place))
    arrows = [Arrow(i, j, percent(shares[i, j]), shares[i, j]) for i, j in links]
    return draw_network(ax, nodes, arrows)


def _main_flow(paths: "TransitionPaths") -> tuple[list[int], np.ndarray]:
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
