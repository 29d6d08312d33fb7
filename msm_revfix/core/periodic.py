"""Periodic features as sines and cosines, so that Euclidean distances make sense."""

from dataclasses import dataclass

import numpy as np

# A full turn, in radians and in degrees.
_TURNS = (2 * np.pi, 360.0)
# Angles that were printed with few digits can span slightly more than a turn, so 1% is allowed.
_ROUNDING = 1.01


@dataclass(frozen=True)
class PeriodicEncoder:
    """Puts each periodic column on a unit circle: plain columns first, then sines, then cosines."""

    periods: np.ndarray  # The period of each column, or 0 if it is not periodic.

    def names(self, columns: list[str]) -> list[str]:
        """The names of the encoded features, given those of the columns."""
        plain = [name for name, period in zip(columns, self.periods, strict=True) if not period]
        periodic = [name for name, period in zip(columns, self.periods, strict=True) if period]
        return plain + [f"{function} {name}" for function in ("sin", "cos") for name in periodic]

    def encode(self, frames: np.ndarray) -> np.ndarray:
        is_periodic = self.periods > 0
        if not is_periodic.any():
            return frames
        to_radians = (2 * np.pi / self.periods[is_periodic]).astype(frames.dtype)
        angles = frames[:, is_periodic] * to_radians
        return np.hstack((frames[:, ~is_periodic], np.sin(angles), np.cos(angles)))

    def decode(self, features: np.ndarray, middles: np.ndarray) -> np.ndarray:
        """Undo `encode`. Each periodic column ends up within half a period of its middle."""
        is_periodic = self.periods > 0
        n_plain = np.count_nonzero(~is_periodic)
        periods = self.periods[is_periodic]
        values = np.arctan2(*np.hsplit(features[:, n_plain:], 2)) * periods / (2 * np.pi)
        frames = np.empty((len(features), len(is_periodic)))
        frames[:, ~is_periodic] = features[:, :n_plain]
        turns = np.round((values - middles[is_periodic]) / periods)
        frames[:, is_periodic] = values - periods * turns
        return frames


def full_turn(low: float, high: float) -> float | None:
    """The period of an angle with this range: in radians if it can be, or else in degrees."""
    for turn in _TURNS:
        most = turn * _ROUNDING
        if low >= -most / 2 and high <= most and high - low <= most:
            return turn
    return None


def fills_a_turn(low: float, high: float) -> bool:
    """Whether the range is just that of an angle that goes all the way round."""
    ranges = [(start * turn, (start + 1) * turn) for turn in _TURNS for start in (0, -0.5)]
    return any(max(abs(low - a), abs(high - b)) < 0.003 * (b - a) for a, b in ranges)
