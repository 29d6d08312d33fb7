"""The report's pictures, drawn without pyplot so that no window or global state is involved."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from msm_revfix.analysis.energies import FreeEnergies
from msm_revfix.trajectories.streaming import Plane
from msm_revfix.validation.study import Study

_FEW_STATES = 100  # up to here the order of the labels may mean something, as on a grid


def render(draw: Callable[[Any], Any], file_format: str = "png", width: float = 7.2) -> bytes:
    """The picture that `draw(ax)` makes."""
    figure = Figure(figsize=(width, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=150)
    return buffer.getvalue()


def draw_states(study: Study, energies: FreeEnergies, by_label: bool, ax: Any) -> None:
    """Each state's free energy, coloured by its metastable set."""
    model, sets = study.model, study.sets
    if model.n_states == 1 or (by_label and model.n_states <= _FEW_STATES):
        x, name = energies.labels, "state label"
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        x, name = model.eigenvectors_right(2)[:, 1], "slowest eigenvector"
    assignment = np.zeros(model.n_states, dtype=int) if sets is None else sets.assignment
    size = 5 if model.n_states <= 500 else 2
    for k in np.unique(assignment):
        inside = assignment == k
        ax.plot(x[inside], energies.values[inside], "o", ms=size, color=f"C{k}", label=f"set {k}")
    ax.set(xlabel=name, ylabel=f"free energy ({energies.unit})")
    if sets is not None:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def draw_surface(study: Study, energies: FreeEnergies, plane: Plane, ax: Any) -> None:
    """The free energy over two coordinates, with frames weighted to the model's populations."""
    (weights,) = study.model.compute_trajectory_weights([plane.labels])
    bins = int(np.clip(np.sqrt(len(weights)) / 3, 15, 70))
    density, xs, ys = np.histogram2d(
        plane.points[:, 0], plane.points[:, 1], bins=bins, weights=weights
    )
    surface = -energies.kt * np.ma.log(density.T / density.max())
    mesh = ax.pcolormesh(xs, ys, surface, cmap="viridis")
    ax.figure.colorbar(mesh, ax=ax, label=f"free energy ({energies.unit})")
    ax.set(xlabel=plane.names[0], ylabel=plane.names[1])
    typical = [] if study.sets is None else study.sets.typical_labels.tolist()
    for k, state in enumerate(typical):
        inside = plane.points[plane.labels == state]
        if state >= 0 and len(inside):
            disc = {"boxstyle": "circle", "facecolor": "white", "edgecolor": f"C{k}", "lw": 2}
            ax.text(*np.median(inside, axis=0), str(k), ha="center", va="center", bbox=disc)
