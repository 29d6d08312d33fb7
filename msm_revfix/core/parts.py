"""Joining the files of one run: their order, the frames that a restart repeats, and gaps.

Where the parts have time stamps, those decide. Otherwise the order is the one given, a repeated
frame is recognised by its values, and only the numbers in the files' names can reveal a mistake.
"""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msm_revfix.core.messages import InputError, InputWarning, as_template, either, option
from msm_revfix.core.printing import listed

# The files that a message names. The rest are only counted, to keep it short.
_MOST_NAMED = 3
# The usual time step of a file is the median of this many, which keeps long files quick.
_STEPS = 10_000
# The longest time from one part to the next that is no gap, in usual steps. It is above 1 because a
# checkpoint may fall between two frames, and below 2, which is a missing frame.
_WIDEST_STEP = 1.5


class TimeSpan(NamedTuple):
    """The first and last time stamps of a file, and the usual step between its frames."""

    first: float
    last: float
    step: float


def span_of(stamps: np.ndarray | None) -> TimeSpan | None:
    """The span of these time stamps, or None if there are none or they never advance.

    A single frame has the step 0.
    """
    if stamps is None or not len(stamps) or not (np.abs(stamps) < 1e30).all():
        return None
    steps = np.diff(stamps)
    forward = steps[steps > 0][:_STEPS]
    if len(steps) and not len(forward):
        return None
    step = np.median(forward) if len(steps) else 0
    return TimeSpan(float(stamps[0]), float(stamps[-1]), float(step))


@dataclass(frozen=True, eq=False)
class Part:
    """The frames of a file, or of one of several runs in it.

    Attributes:
        stamps: the time or the step of each frame. Only joining needs them.
        fingerprints: a hash of each frame, for data in which equal values mean a repeated frame.
        is_md: whether the values are coordinates, which are never equal by chance.
    """

    name: str
    n_frames: int
    span: TimeSpan | None = None
    stamps: np.ndarray | None = None
    fingerprints: np.ndarray | None = None
    is_md: bool = False

    @property
    def has_clock(self) -> bool:
        """Whether the stamps do more than count the frames of this file."""
        return self.span is not None and not (self.span.first <= 1 and self.span.step in (0, 1))

    @cached_property
    def is_precise(self) -> bool:
        """Whether the stamps have enough digits to tell nine frames in ten from the next."""
        assert self.stamps is not None
        return 10 * int(np.sum(np.diff(self.stamps) == 0)) <= self.n_frames


# A part, and those of its frames that are used.
Piece = tuple[Part, range]


@dataclass(frozen=True)
class Stretch:
    """Consecutive frames of a trajectory: their file, and the number of each in it, from 0."""

    file: str
    frames: range | np.ndarray
    table: int = 0  # Which table of the file it is, as a NumPy archive may hold several.


def place_of(run: Sequence[Stretch], row: int) -> tuple[str, int]:
    """The file, and the frame of it, that a row of this trajectory stands for."""
    for stretch in run:
        if row < len(stretch.frames):
            return stretch.file, int(stretch.frames[row])
        row -= len(stretch.frames)
    raise IndexError("The row is beyond the end of the trajectory.")


def places_of(runs: Sequence[Sequence[Stretch]], rows: np.ndarray) -> list[tuple[str, int] | None]:
    """`place_of` for each pair of a trajectory and a row, or None if the trajectory is -1."""
    return [None if number < 0 else place_of(runs[number], row) for number, row in rows.tolist()]


def fingerprints(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """A hash of each frame's values: a sum of their mixed bits, each times a fixed odd number."""
    found = [np.empty(0, np.uint64)]
    for chunk in chunks:
        bits = np.ascontiguousarray(chunk.reshape(len(chunk), -1), np.float64).view(np.uint64)
        factors = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64) | 1
        found.append((bits ^ (bits >> 29)) @ factors)
    return np.concatenate(found)


@dataclass(frozen=True)
class RunLayout:
    """Which files make a run, and which of its frames are used.

    Attributes:
        groups: the numbers of the files of each run; None if every file stands alone.
        may_split: the only group is all the files, and may hold several runs one after another.
        skip: the frames to leave out at the start of each run, before the stride.
    """

    groups: list[list[int]] | None = None
    may_split: bool = False
    skip: int = 0
    stride: int = 1

    def arrange(self, files: Sequence[Sequence[Part]]) -> "ArrangedRuns":
        """The runs that these files make. Each file is given as its parts, usually one."""
        runs = ArrangedRuns()
        if self.groups is None:
            parts = [part for file in files for part in file]
            runs.pieces += [[(part, range(part.n_frames))] for part in parts]
            runs.notes += running_on([(part.name, part.span) for part in parts])
        else:
            for group in self.groups:
                runs.join([files[k] for k in group], self.may_split)
        runs.pieces = list(map(self._thinned, runs.pieces))
        return runs

    def _thinned(self, run: list[Piece]) -> list[Piece]:
        """Apply the skip and the stride, which runs on evenly from one part to the next."""
        kept = []
        first = self.skip
        for part, rows in run:
            used = rows[max(first, first % self.stride) :: self.stride]
            if used:
                kept.append((part, used))
            first -= len(rows)
        if not kept and self.skip:
            raise nothing_left(run[0][0].name, self.skip - first, self.skip)
        return kept or run[:1]


def nothing_left(name: str, n_frames: int, skip: int) -> InputError:
    """The error for a run that is no longer than the frames to skip."""
    return InputError(
        f"The run in {name} has {n_frames:,} frames, so {option('skip', skip)} leaves none. Skip "
        f"fewer, leave it out, or add {option('join', True)} if it is only a part of a run.",
        argument="skip",
        value=skip,
        file=name,
    )


def running_on(spans: Sequence[tuple[str, TimeSpan | None]]) -> list[str]:
    """A note if the time stamps of files that are not joined go on from one to another."""
    timed = [(name, span) for name, span in spans if span is not None and span.step]
    for order in (timed, sorted(timed, key=lambda item: item[1].first)):
        for (name, one), (following, two) in pairwise(order):
            if (one.first + one.last) / 2 < two.first <= one.last + _WIDEST_STEP * one.step:
                where = f"within {name}" if name == following else f"from {name} to {following}"
                return [
                    f"The time stamps run on {where}, as in the parts of one run. They are counted "
                    "as separate runs, which loses the transitions between them. "
                    f"{option('join', True)} joins them."
                ]
    return []


@dataclass
class ArrangedRuns:
    """The pieces of each run, and what there is to say about how they were joined."""

    pieces: list[list[Piece]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[InputWarning] = field(default_factory=list)

    def join(self, files: Sequence[Sequence[Part]], may_split: bool) -> None:
        """Add the run that these files make, or with `may_split` the runs.

        If every part starts at the same time, or any has no stamps, the order given is kept.
        """
        parts = [part for file in files for part in file if part.n_frames] or [files[0][0]]
        starts = _starts_again(parts)
        for file in files:
            if len(file) > 1 and sum(_starts_again(file)) > 1:
                raise InputError(
                    f"{file[0].name} holds {len(file)} runs whose times do not follow each other, "
                    "so it is no part of one run. Do not join it, or save each run in a file.",
                    argument="join",
                    file=file[0].name,
                )
        if all(starts):
            self._add(parts, self._kept_by_values(parts), " in the order given")
        else:
            for run in _split(parts, starts, may_split):
                ordered = sorted(run, key=lambda part: _span(part).first)
                how = "" if ordered == run else " in the order of their time stamps"
                self._add(ordered, self._kept_by_time(ordered), how)

    def _add(self, parts: list[Part], n_kept: list[int], how: str) -> None:
        """Add a run. `n_kept` has the frames that stay of each part but the last.

        `how` says, for the note, how the parts were ordered.
        """
        rows = list(map(range, [*n_kept, parts[-1].n_frames]))
        self.pieces.append(list(zip(parts, rows, strict=True)))
        if len(parts) > 1:
            note = f"{_named(parts)}: joined into one run{how}."
            n_dropped = sum(part.n_frames for part in parts) - sum(map(len, rows))
            if n_dropped:
                note += f" Frames that a restart repeats are dropped: {n_dropped:,}."
            self.notes.append(note)
        for (part, following), end in zip(pairwise(parts), n_kept, strict=True):
            if 2 * end < part.n_frames - 1:
                self._warn(
                    f"{following.name} starts again from frame {end} of {part.name}, whose last "
                    f"{part.n_frames - end:,} frames are dropped. If they are separate runs, do "
                    "not join them.",
                    [part, following],
                )

    def _kept_by_time(self, parts: list[Part]) -> list[int]:
        """How many frames stay of each part but the last, by the time stamps.

        Where two parts overlap, the later one stays whole, because the run went on from it.
        """
        steps = [_span(part).step for part in parts if _span(part).step]
        if not steps:  # Each part is a single frame.
            steps = [_span(b).first - _span(a).first for a, b in pairwise(parts)]
        usual = float(np.median(steps or [0]))
        n_kept = []
        for part, following in pairwise(parts):
            one, two = _span(part), _span(following)
            step = max(one.step, two.step) or usual
            _require_sequel(part, following, step)
            if part.is_precise:
                end = _first_after(part, two.first - (one.step or step) / 2)
            else:  # Several frames share a stamp, so their values must tell which is repeated.
                end = min(_first_after(part, two.first), _first_repeated(part, following))
            n_kept.append(end)
        coarse = [part for part in parts if not part.is_precise]
        if coarse:
            self._warn(
                f"{_named(coarse)}: the time stamps have too few digits to show a short gap or "
                "overlap between the parts. Check the joins.",
                coarse,
            )
        return n_kept

    def _kept_by_values(self, parts: list[Part]) -> list[int]:
        """How many frames stay of each part but the last, where no time stamps tell."""
        n_kept = [_first_repeated(part, following) for part, following in pairwise(parts)]
        if all(end < part.n_frames for part, end in zip(parts, n_kept, strict=False)):
            # Each part starts from a frame of the one before, which proves the order.
            return n_kept
        shown = _named(parts)
        doubt = _doubt_of_names([part.name for part in parts])
        if doubt:
            self._warn(f"{doubt} No time stamps confirm that they make one run. Check it.", parts)
        elif all(part.has_clock for part in parts):
            self._warn(
                f"{shown}: the time starts again in each, as in separate runs. If they are, do not "
                "join them: the transitions from one to the next would be false.",
                parts,
            )
        else:
            self.notes.append(f"{shown}: no time stamps show whether these follow without a gap.")
        return n_kept

    def _warn(self, text: str, parts: Sequence[Part]) -> None:
        self.warnings.append(InputWarning(as_template(text), files=tuple(p.name for p in parts)))


def _named(parts: list[Part]) -> str:
    return listed([part.name for part in parts], _MOST_NAMED)


def _span(part: Part) -> TimeSpan:
    assert part.span is not None
    return part.span


def _starts_again(parts: Sequence[Part]) -> list[bool]:
    """Whether each part starts at the earliest time, or a frame later. All do without stamps."""
    if any(part.span is None for part in parts):
        return [True] * len(parts)
    earliest = min(map(_span, parts))
    # After a part of only a few frames, a start one frame later may well be its sequel.
    is_long = earliest.last - earliest.first > 2 * earliest.step
    slack = 1.01 * earliest.step if is_long else 0
    return [_span(part).first <= earliest.first + slack for part in parts]


def _split(parts: list[Part], starts: list[bool], may_split: bool) -> list[list[Part]]:
    """The runs among the parts: a new one begins where the time starts again."""
    firsts = np.flatnonzero(starts).tolist()
    if len(firsts) == 1:
        return [parts]
    if may_split and firsts[0] == 0:
        runs = [parts[a:b] for a, b in pairwise([*firsts, len(parts)])]
        _require_own_folders(runs)
        return runs
    one, two = (parts[k].name for k in firsts[:2])
    advice = either(
        "Give each run a list of its own.",
        "Give the files run by run, each with its first part first.",
    )
    message = f"{one} and {two} start at the same time, so they are not parts of one run. {advice}"
    raise InputError(message, argument="join", file=two)


def _require_own_folders(runs: list[list[Part]]) -> None:
    """Refuse a run whose last part lies in the folder of the next run.

    In alphabetical order md.part0002.xtc comes before md.xtc, and so falls to the previous run.
    """
    for run, (following, *_) in pairwise(runs):
        first, last, other = (os.path.dirname(p.name) for p in (run[0], run[-1], following))
        if first != last == other:
            raise InputError(
                f"{run[-1].name} would be joined to {run[0].name}, but lies beside "
                f"{following.name}, which starts another run. Give the files run by run, each with "
                "its first part first.",
                argument="join",
                file=run[-1].name,
            )


def _require_sequel(part: Part, following: Part, step: float) -> None:
    """Refuse two parts that start at the same time, or have a gap between them."""
    one, two = _span(part), _span(following)
    if two.first == one.first and part.n_frames > 1:
        fault = (
            f"{part.name} and {following.name} both start at the time {two.first:.10g}. Leave out "
            "the one that the run did not go on from."
        )
    elif two.first > one.last + _WIDEST_STEP * step:
        fault = (
            f"{part.name} ends at the time {one.last:.10g} and {following.name} starts at "
            f"{two.first:.10g}, but frames are {step:.6g} apart. Add the part that is missing, or "
            f"{either('give them as separate runs', 'leave out ' + option('join'))}."
        )
    else:
        return
    raise InputError(fault, argument="join", file=following.name)


def _first_after(part: Part, time: float) -> int:
    """The first frame of `part` that is later than `time`, or else its number of frames."""
    assert part.stamps is not None
    is_later = part.stamps > time
    return int(is_later.argmax()) if is_later.any() else part.n_frames


def _first_repeated(part: Part, following: Part) -> int:
    """The frame of `part` that `following` starts by repeating, or else its number of frames.

    Values that often recur prove nothing. Otherwise the whole overlap must match, except that a
    single match is enough for coordinates.
    """
    one, two = part.fingerprints, following.fingerprints
    if one is None or two is None or 2 * len(np.unique(one)) <= len(one):
        return part.n_frames
    same = np.flatnonzero(one == two[0]).tolist()
    for k in same:
        if (part.is_md and len(same) == 1) or np.array_equal(one[k:], two[: len(one) - k]):
            return k
    return part.n_frames


def _doubt_of_names(names: list[str]) -> str | None:
    """A sentence if the numbers in these file names speak against their order, or None.

    Only names that differ in nothing but their numbers are judged. An alphabetical order that puts
    10 before 2 is an error.
    """
    if len({re.sub(r"[0-9]+", "0", name) for name in names}) > 1:
        return None
    numbers = [list(map(int, re.findall(r"[0-9]+", name))) for name in names]
    for k, (one, two) in enumerate(pairwise(names)):
        if numbers[k] > numbers[k + 1] and names == sorted(names):
            fix = either(
                "Sort them by their numbers.", "Give them in order, as `ls -v` lists them."
            )
            raise InputError(
                f"{one} is given before {two}, as by the alphabet, and no time stamps tell the "
                f"order of the parts. {fix}",
                argument="join",
                file=one,
            )
    # From part to part, the numbers should all rise by the same amounts.
    steps = [[b - a for a, b in zip(*pair, strict=True)] for pair in pairwise(numbers)]
    for step, (one, two) in zip(steps, pairwise(names), strict=True):
        if min(step, default=0) < 0 or step != min(steps):
            return f"By their numbers, {two} is not the part after {one}."
    return None
