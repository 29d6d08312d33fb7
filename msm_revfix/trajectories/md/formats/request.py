"""What a reader is asked for, and how it objects."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from msm_revfix.trajectories.md.log import FileLog

NM_PER_ANGSTROM = 0.1


@dataclass(frozen=True)
class Request:
    """A reader that cannot seek ignores `wanted`, and yields all frames."""

    path: str
    topology: Any
    size: int  # the most frames to yield at a time
    log: FileLog
    wanted: Sequence[int] | None = None  # in ascending order

    def spans(self, n_frames: int | None = None) -> Iterator[tuple[int, int]]:
        """The first frame and the length of each piece to read."""
        starts = count(0, self.size) if self.wanted is None else self.wanted
        for start in starts:
            if n_frames is not None and start >= n_frames:
                return
            yield start, self.size if self.wanted is None else 1

    def require_atoms(self, n_atoms: int) -> None:
        if n_atoms != self.topology.n_atoms:
            raise Refusal(
                f"does not match the topology: it has {n_atoms} atoms, and the topology has "
                f"{self.topology.n_atoms} atoms. Use a topology with exactly the atoms that "
                "were saved."
            )

    def note_skipped(self, n_frames: int) -> None:
        if n_frames:
            self.log.note("frames without positions are skipped.", f"{n_frames} frames")


class Refusal(Exception):
    """A sentence that lacks only its subject, the file's name."""


def truncated(n_frames: int | None = None) -> Refusal:
    where = "" if n_frames is None else f" after {n_frames} whole frames"
    return Refusal(
        f"is truncated{where}. Copy it again, or save its whole frames as a new file with the "
        "tools of the program that wrote it."
    )


def ends_within_a_number(path: str) -> bool:
    """Whether text stops without a line end, in a number with fewer decimals than those before."""
    with open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 100, 0))
        tail = file.read()
    decimals = [len(word.partition(b".")[2]) for word in tail.split()[-3:]]
    return (
        not tail[-1:].isspace() and len(decimals) == 3 and decimals[0] == decimals[1] > decimals[2]
    )
