"""Periodic features as sines and cosines, so that Euclidean distances make sense."""

from dataclasses import dataclass

import numpy as np

_TURNS = (2 * np.pi, 360.0)
_ROUNDING = 1.01  # printed bounds overshoot


@dataclass(frozen=True)
class PeriodicEncoder:
    """Puts each periodic column on a unit circle: plain columns first, then sines, then cosines."""

    periods: np.ndarray  # one a column; 0 where it is not periodic

    def names(self, columns: list[str]) -> list[str]:
        plain = [name for name, period in zip(columns, self.periods, strict=True) if not period]
        periodic = [name for name, period in zip(columns, self.periods, strict=True) if period]
        return plain + [f"{function} {name}" for function in ("sin", "cos") for name in periodic]

    def encode(self, frames: np.ndarray) -> np.ndarray:
        turns = self.periods > 0
        if not turns.any():
            return frames
        angles = frames[:, turns] * (2 * np.pi / self.periods[turns]).astype(frames.dtype)
        return np.hstack((frames[:, ~turns], np.sin(angles), np.cos(angles)))

    def decode(self, features: np.ndarray, middles: np.ndarray) -> np.ndarray:
        """The columns again, each periodic one within half a period of its middle."""
        turns = self.periods > 0
        n_plain, periods = np.count_nonzero(~turns), self.periods[turns]
        values = np.arctan2(*np.hsplit(features[:, n_plain:], 2)) * periods / (2 * np.pi)
        frames = np.empty((len(features), len(turns)))
        frames[:, ~turns] = features[:, :n_plain]
        frames[:, turns] = values - periods * np.round((values - middles[turns]) / periods)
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
