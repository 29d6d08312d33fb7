"""A reducible chain from the attendance of 18 women at 14 events (Davis et al., 1941)."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from common import normalised, options, save

from msm_revfix import nearest_reversible


def chain():
    """Woman `i` points to node `j` if she attended event `j`, numbered as they first appear."""
    graph, events = nx.davis_southern_women_graph(), {}
    adjacency = np.zeros((18, 18))
    for i, woman in enumerate(graph.graph["top"]):
        for event in graph[woman]:
            adjacency[i, events.setdefault(event, len(events))] = 1
    np.fill_diagonal(adjacency, 0)
    return normalised(adjacency)


def draw(matrix, transient, ax):
    graph = nx.from_numpy_array(np.where(matrix > 1e-6, matrix, 0), create_using=nx.DiGraph)
    places = nx.circular_layout(graph)
    nx.draw_networkx(
        graph,
        places,
        ax=ax,
        node_color=["0.85" if node in transient else "lightskyblue" for node in graph],
        edge_color=["0.75" if i in transient else "C0" for i, _ in graph.edges],
        width=[4 * weight for *_, weight in graph.edges(data="weight")],
    )
    ax.set_axis_off()


def main():
    out, A = options(__doc__).out, chain()
    result = nearest_reversible(A)
    P, transient = result.transition_matrix, result.transient_states
    print(f"relative distance: {result.relative_distance:.6f}")
    print(f"recurrent states: {len(A) - len(transient)}")
    print(f"transient rows untouched: {np.array_equal(P[transient], A[transient])}")
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.8), layout="constrained")
    for ax, matrix, title in zip(axes, (A, P), ("given", "nearest reversible"), strict=True):
        draw(matrix, transient, ax)
        ax.set_title(title)
    figure.supxlabel("Blue states are recurrent, grey ones transient.", fontsize="medium")
    save(out, "southern-women.png")


if __name__ == "__main__":
    main()
