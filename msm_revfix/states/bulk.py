"""One state for all the frames whose last feature is beyond a limit, as for an unbound ligand."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.core.messages import InputError, option

# The name of the last feature of a system with a ligand.
DISTANCE_NAME = "ligand distance"


@dataclass(frozen=True)
class Bulk:
    """Sets apart the frames in which a ligand is unbound.

    A frame's features are the ligand's contacts, and last its least distance from the receptor.
    """

    distance: float

    def is_unbound(self, frames: np.ndarray) -> np.ndarray:
        """A mask of the frames in which the ligand is unbound."""
        return frames[:, -1] > self.distance

    def is_bound(self, frames: np.ndarray) -> np.ndarray:
        """A mask of the frames in which the ligand is bound."""
        return ~self.is_unbound(frames)

    def contacts(self, frames: np.ndarray) -> np.ndarray:
        """What TICA and the clustering see. All unbound frames are one point, without contacts.

        So TICA spends nothing on diffusion in the bulk, but still sees the ligand leave. With the
        unbound frames left out, a site that holds the ligand for a moment would look as slow as the
        pocket, as no pair of frames would lead out of either.
        """
        return frames[:, :-1] * self.is_bound(frames)[:, None]

    def require_bound(self, n_frames: int, n_states: int) -> None:
        """Stop if the `n_frames` bound frames are too few for the bound states."""
        if n_frames < n_states:
            raise InputError(
                f"The ligand is within {self.distance:g} nm of the receptor in {n_frames} frames, "
                f"too few for {n_states} bound states. Check {option('ligand')}, raise "
                f"{option('unbound_distance')}, or lower {option('n_states')}.",
                argument="unbound_distance",
                value=self.distance,
            )


def visible_features(frames: np.ndarray, bulk: Bulk | None) -> np.ndarray:
    """The features that are projected and clustered: all of them, or a ligand's contacts."""
    return bulk.contacts(frames) if bulk else frames
