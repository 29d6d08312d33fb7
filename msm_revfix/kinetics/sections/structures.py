"""The frames that stand for each set, and their structures: the typical one, and drawn ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import CHUNK, check_dtrajs, frame_time_of
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.core.units import literal
from msm_revfix.kinetics.partition import Partition, as_given, number_of
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.md.structure_files import write_models
from msm_revfix.md.structures import aligned
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import axes_or_new, set_colour, time_axis
from msm_revfix.report.blocks import Folded, Note, Part
from msm_revfix.tables.matrix_text import csv_bytes

_SHOWN = 10
_TYPICAL = ("metastable_set", "structure", "label", "file", "frame")

Record = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class SampledFrames(Tabulated):
    """What `sample_frames` returns. `result[k]` or `result[name]` gives the pairs of a set.

    Attributes:
        names: the name of each set.
        frames: for each set, an array of (trajectory, frame) rows, both counted from 0.
        labels: for each set, the state label of each frame.
        times: for each set, the time of each frame within its trajectory.
        time_unit: the unit of those times.
        notes: on sets that have no frames.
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
            (name, *self.frames[k][row], self.times[k][row], self.labels[k][row])
            for k, name in enumerate(self.names)
            for row in range(min(len(self.frames[k]), _SHOWN))
        ]
        most = max(map(len, self.frames))
        cut = [f"The first {_SHOWN} of each set's {most:,} frames are shown."] * (most > _SHOWN)
        header = ("", "trajectory", "frame", f"time ({self.time_unit})", "label")
        return Table(header, rows, cut + self.notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw where in the trajectories the frames lie.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        for k, name in enumerate(self.names):
            # A legend leaves out any label that starts with an underscore.
            label = " " * name.startswith("_") + literal(name, 24)
            style = {"color": set_colour(k), "label": label, "ms": 4}
            ax.plot(self.times[k], self.frames[k][:, 0], "o", **style)
        ax.set_ylabel("trajectory")
        time_axis(ax, "x", "time", self.time_unit, np.concatenate(self.times))
        ax.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax


def sample_frames(
    model: Any, dtrajs: Any, sets: Any, n: int, *, frame_time: Any = None, random_state: Any = None
) -> SampledFrames:
    """Draw `n` frames of each set, independently and by their equilibrium weight.

    A state is drawn by its population in the model, however often it was visited, and then one
    of its frames. So a frame can come up twice.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        sets: the result of `metastable_sets`, a list with the labels of each set, or a dict of
            those by name.
        n: the frames to draw from each set.
        frame_time: the time between frames, such as "2 ps", for the table and the plot.
        random_state: a seed or a NumPy generator.

    Returns:
        The frames of each set.

    Example:
        >>> path = np.array([0, 0, 1, 1, 2, 2, 1, 0])
        >>> model = mr.RiemannianReversibleMSM().fit_fetch(path)
        >>> drawn = mr.sample_frames(model, path, {"left": [0], "right": [2]}, 3, random_state=0)
        >>> path[drawn["right"][:, 1]].tolist()
        [2, 2, 2]
    """
    time, chain, n = frame_time_of(dtrajs, frame_time), Chain.of(model), whole_number(n, "n")
    partition, arrays = as_given(chain, sets), check_dtrajs(dtrajs).arrays
    is_generator = isinstance(random_state, np.random.Generator)
    rng = random_state if is_generator else check_random_state(random_state)
    visits: Any = sum(
        np.bincount(r + 1, minlength=len(chain.pi) + 1) for *_, r in _rows(chain, arrays)
    )
    if not np.any(visits) or not visits[1:][partition.assignment >= 0].any():
        raise ValueError("No frame of these trajectories lies in any of the sets.")
    drawn, notes = _draw_rows(chain, partition, visits[1:], n, rng)
    rows = np.concatenate(drawn)
    pairs = _locate(chain, arrays, rows, (rng.random(len(rows)) * visits[rows + 1]).astype(int))
    frames = np.split(pairs, np.cumsum([len(part) for part in drawn[:-1]], dtype=int))
    labels, times = [chain.labels[part] for part in drawn], [f[:, 1] * time.value for f in frames]
    return SampledFrames(partition.names, frames, labels, times, time.unit, partition.notes + notes)


def _rows(chain: Chain, arrays: list[np.ndarray]) -> Iterator[tuple[int, int, np.ndarray]]:
    """Piece by piece: the trajectory, the first frame, and each frame's row or -1."""
    for number, array in enumerate(arrays):
        for start in range(0, len(array), CHUNK):
            yield number, start, chain.rows_of(array[start : start + CHUNK])


def _draw_rows(
    chain: Chain, partition: Partition, visits: np.ndarray, n: int, rng: Any
) -> tuple[list[np.ndarray], list[str]]:
    drawn, notes = [], []
    for k, name in enumerate(partition.names):
        inside = partition.assignment == k
        rows = np.flatnonzero(inside & (visits > 0))
        weights = chain.pi[rows]
        drawn.append(rng.choice(rows, n, p=weights / weights.sum()) if len(rows) else rows)
        if len(rows) < np.count_nonzero(inside):
            seen = weights.sum() / chain.pi[inside].sum()
            notes.append(f"These trajectories visit {seen:.1%} of the population of {name}.")
    return drawn, notes


def _locate(
    chain: Chain, arrays: list[np.ndarray], rows: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """The trajectory and frame of visit number `ranks[k]` to row `rows[k]`, counted from 0."""
    pairs, ranks = np.empty((len(rows), 2), dtype=np.int64), ranks.copy()
    wanted = np.zeros(len(chain.pi) + 1, dtype=bool)
    wanted[rows] = True
    for number, start, piece in _rows(chain, arrays):
        frames = np.flatnonzero(wanted[piece])
        frames = frames[np.argsort(piece[frames], kind="stable")]
        first, last = (np.searchsorted(piece[frames], rows, side) for side in ("left", "right"))
        here = (ranks >= 0) & (ranks < last - first)
        pairs[here, 0], pairs[here, 1] = number, start + frames[(first + ranks)[here]]
        ranks -= last - first
    return pairs


class Structures(Section):
    @cached_property
    def typical(self) -> list[Record]:
        """The frame at the centre of each set's typical state."""
        found, sets = self.data.clustering, self.context[Sets].sets
        if found is None or sets is None:
            return []
        return [
            {"metastable_set": k, "structure": f"set-{k}.pdb" if self.data.md else None}
            | {"label": label, "file": place[0], "frame": place[1]}
            for k, label in enumerate(sets.typical_labels.tolist())
            if label >= 0 and (place := found.central[label])
        ]

    @cached_property
    def samples(self) -> list[Record]:
        """The frames drawn from each set, counted before any stride."""
        data, options, sets = self.data, self.context.options, self.context[Sets].sets
        if not options.frames_per_set or sets is None:
            return []
        rng = np.random.default_rng(options.random_state)
        drawn = sample_frames(
            self.model, data.dtrajs, sets, options.frames_per_set, random_state=rng
        )
        return [
            {"metastable_set": k, "structure": f"set-{k}-samples.pdb" if data.md else None}
            | {"label": label, "trajectory": number}
            | dict(zip(("file", "frame"), data.place(number, row), strict=True))
            for k, (pairs, labels) in enumerate(zip(drawn.frames, drawn.labels, strict=True))
            for (number, row), label in zip(pairs.tolist(), labels.tolist(), strict=True)
        ]

    def values(self) -> dict[str, Any]:
        return {"structures": self.typical, "samples": self.samples}

    def parts(self) -> Iterator[Part]:
        notes = [
            f"Set {r['metastable_set']}: {r['structure'] or 'its centre'} is frame {r['frame']} of "
            f"{r['file']}."
            for r in self.typical
        ]
        notes += ["samples.csv lists the frames drawn from each set."] * bool(self.samples)
        if notes:
            yield Part(
                31, "", [Folded("The frames that stand for each set", list(map(Note, notes)))]
            )

    def write(self, folder: Path, solvent: bool) -> None:
        """Afterwards each record names the file that holds its structure faithfully."""
        self._write_structures(folder, solvent)
        if self.data.clustering is not None:
            columns = {k: [r[k] for r in self.typical] for k in _TYPICAL}
            (folder / "structures.csv").write_bytes(csv_bytes(columns))
        if samples := self.samples:
            columns = {k: [r[k] for r in samples] for k in samples[0]}
            (folder / "samples.csv").write_bytes(csv_bytes(columns))

    def _write_structures(self, folder: Path, solvent: bool) -> None:
        """Each file that the records name, with a model for each record, all superposed on one."""
        data = self.data
        records = [record for record in self.typical + self.samples if record["structure"]]
        if data.md is None or not records:
            return
        if data.md.centres is not None and not solvent and not self.samples:
            models = data.md.centres[[record["label"] for record in records]]
        else:
            models = data.md.structures([(r["file"], r["frame"]) for r in records], solvent)
        models, codes = aligned(models), data.md.insertion_codes()
        for name in {record["structure"] for record in records}:
            own = {k: r for k, r in enumerate(records) if r["structure"] == name}
            remarks = [
                f"SET {r['metastable_set']}, FRAME {r['frame']} (FROM 0) "
                f"OF {Path(r['file']).name!a}"
                for r in own.values()
            ]
            path = (folder / name).with_suffix(".pdb")  # an earlier write may have needed mmCIF
            faithful = write_models(path, models.slice(list(own), copy=False), remarks, codes)
            for record in own.values():
                record["structure"] = faithful.name
