"""Frames drawn from each macrostate by their equilibrium weight."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import CHUNK, check_dtrajs, frame_time_of
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.core.units import literal
from msm_revfix.kinetics.partition import as_given, number_of, rows_in
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import axes_or_new, legend_beside, macrostate_colour, time_axis

# So many frames of each macrostate are printed, which keeps the table to about a screen.
_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class SampledFrames(Tabulated):
    """What `sample_frames` returns. `result[k]` or `result[name]` gives a macrostate's frames.

    Attributes:
        names: the name of each macrostate.
        frames: for each macrostate, an array of (trajectory, frame) rows, both counted from 0.
        labels: for each macrostate, the state label of each frame.
        times: for each macrostate, the time of each frame within its trajectory.
        time_unit: the unit of those times.
        notes: on macrostates that have no frames.
    """

    names: list[str]
    frames: list[np.ndarray]
    labels: list[np.ndarray]
    times: list[np.ndarray]
    time_unit: str
    notes: list[str]

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.frames)

    def __getitem__(self, key: int | str) -> np.ndarray:
        return self.frames[number_of(self.names, key)]

    def _table(self) -> Table:
        rows = [
            (name, *pair, self.times[k][row], self.labels[k][row])
            for k, name in enumerate(self.names)
            for row, pair in enumerate(self[k][:_SHOWN])
        ]
        notes = self.notes
        most = max(map(len, self))
        if most > _SHOWN:
            notes = [f"The first {_SHOWN} of each macrostate's {most:,} frames are shown.", *notes]
        return Table(("", "trajectory", "frame", f"time ({self.time_unit})", "label"), rows, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw where in the trajectories the frames lie.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        for k, name in enumerate(self.names):
            label = literal(name, 24)
            if label.startswith("_"):  # a legend would leave it out
                label = f" {label}"
            ax.plot(
                self.times[k], self[k][:, 0], "o", color=macrostate_colour(k), label=label, ms=4
            )
        ax.set_ylabel("trajectory")
        time_axis(ax, "x", "time", self.time_unit, np.concatenate(self.times))
        ax.locator_params("y", integer=True, min_n_ticks=1)
        return legend_beside(ax)


def sample_frames(
    model: Any, dtrajs: Any, sets: Any, n: int, *, frame_time: Any = None, random_state: Any = None
) -> SampledFrames:
    """Draw `n` frames of each macrostate, independently and by their equilibrium weight.

    A state is drawn by its population in the model, however often it was visited, and then one
    of its frames. So a frame can come up twice.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        sets: the result of `metastable_sets`, a list with the labels of each macrostate, or a dict
            of those by name.
        n: the frames to draw from each macrostate.
        frame_time: the time between frames, such as "2 ps", for the table and the plot.
        random_state: a seed or a NumPy generator.

    Returns:
        The frames of each macrostate.

    Example:
        >>> path = np.array([0, 0, 1, 1, 2, 2, 1, 0])
        >>> model = mr.RiemannianReversibleMSM().fit_fetch(path)
        >>> drawn = mr.sample_frames(model, path, {"left": [0], "right": [2]}, 3, random_state=0)
        >>> path[drawn["right"][:, 1]].tolist()
        [2, 2, 2]
    """
    time = frame_time_of(dtrajs, frame_time)
    chain = Chain.of(model)
    n = whole_number(n, "n")
    partition = as_given(chain, sets)
    runs = check_dtrajs(dtrajs).arrays
    rng = random_state
    if not isinstance(rng, np.random.Generator):
        rng = check_random_state(rng)

    visits = np.zeros(len(chain.pi), int)
    for *_, rows in _chunks(chain, runs):
        visits += np.bincount(rows[rows >= 0], minlength=len(visits))
    if not partition.sums(visits).any():
        raise ValueError("No frame of these trajectories lies in any of the macrostates.")

    drawn = []  # for each macrostate, the row of the state of each frame
    notes = partition.notes
    for k, name in enumerate(partition.names):
        inside = rows_in(partition, k)
        rows = inside[visits[inside] > 0]
        weights = chain.pi[rows]
        drawn.append(rng.choice(rows, n, p=weights / weights.sum()) if len(rows) else rows)
        if len(rows) < len(inside):
            seen = weights.sum() / chain.pi[inside].sum()
            notes.append(f"These trajectories visit {seen:.1%} of the population of {name}.")

    rows = np.concatenate(drawn)
    ranks = (rng.random(len(rows)) * visits[rows]).astype(int)
    pairs = _locate(chain, runs, rows, ranks)
    frames = np.split(pairs, np.cumsum(list(map(len, drawn)))[:-1])
    labels = [chain.labels[part] for part in drawn]
    times = [part[:, 1] * time.value for part in frames]
    return SampledFrames(partition.names, frames, labels, times, time.unit, notes)


def _chunks(chain: Chain, runs: list[np.ndarray]) -> Iterator[tuple[int, int, np.ndarray]]:
    """For each chunk of each run: the run's number, the first frame, and each frame's row or -1."""
    for number, run in enumerate(runs):
        for start in range(0, len(run), CHUNK):
            yield number, start, chain.rows_of(run[start : start + CHUNK])


def _locate(
    chain: Chain, runs: list[np.ndarray], rows: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """The run and the frame of visit number `ranks[k]` to row `rows[k]`, all counted from 0."""
    pairs = np.empty((len(rows), 2), dtype=np.int64)
    wanted = np.zeros(len(chain.pi) + 1, dtype=bool)
    wanted[rows] = True
    for number, start, chunk in _chunks(chain, runs):
        frames = np.flatnonzero(wanted[chunk])
        frames = frames[np.argsort(chunk[frames], kind="stable")]
        first, last = (np.searchsorted(chunk[frames], rows, side) for side in ("left", "right"))
        n_visits = last - first
        here = (ranks >= 0) & (ranks < n_visits)
        pairs[here, 0] = number
        pairs[here, 1] = start + frames[(first + ranks)[here]]
        ranks = ranks - n_visits
    return pairs
