"""Calling a user's function of mdtraj trajectories, on a chunk of frames at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.whole import WholeFrames

# The frames that a function is given again alone, to see that it treats each by itself.
N_PROBES = 4


class FrameFunction:
    """The function, which gets whole molecules. `argument` is its name in errors."""

    def __init__(self, function: Callable, whole: WholeFrames, argument: str) -> None:
        self._function = function
        self._whole = whole
        self._argument = argument

    def __call__(self, frames: Coordinates) -> Any:
        """An array or a data frame, with a row for each frame."""
        found = self._function(self._whole.trajectory(frames, "A frame"))
        if isinstance(found, tuple):  # beside the values, mdtraj gives their atoms or residues
            found = next((own for own in found if np.asarray(own).dtype.kind == "f"), found[-1])
        if np.shape(found)[:1] != (len(frames),):
            message = f"The function must return a row for each of the {len(frames)} frames given."
            raise InputError(message, argument=self._argument)
        return found

    def require_frame_by_frame(
        self, probes: Sequence[tuple[Coordinates, np.ndarray]], values: np.ndarray
    ) -> None:
        """Stop if the value for a frame depends on the other frames that the function is given.

        Each of the `probes` is a frame, and the value that it got within a chunk. `values` are
        those of many frames, whose spread says what a real difference is.
        """
        if values.dtype.kind not in "biuf":
            return
        frames, before = zip(*probes, strict=True)
        # Some functions of mdtraj need two frames, so each is given twice.
        alone = [np.asarray(self(Coordinates.joined([frame, frame])))[:1] for frame in frames]
        slack = 0.01 * values.std(axis=0) + 1e-4 * np.abs(values).max(axis=0)
        if (np.abs(np.concatenate(alone, dtype=float) - np.concatenate(before)) > slack).any():
            raise InputError(
                "The function is given a chunk of frames at a time, and its value for a frame "
                "depends on the rest of the chunk. Give it a fixed reference, as in rmsd(frames, "
                "reference) and not rmsd(frames, frames, 0). Or give the values, computed for "
                "whole runs.",
                argument=self._argument,
            )
