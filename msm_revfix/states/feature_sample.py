"""The features of a sample of frames, with their names and units, and the frames' labels."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import listed

# The numbers of a sample that a results folder keeps, which holds the file to a few megabytes.
_KEPT_VALUES = 2_000_000
# The frames that each state keeps even beyond that limit, so that it has a mean and a spread.
_FEWEST_A_STATE = 5
# The most features that a message lists, to keep it readable.
_MOST_NAMED = 8
# The period of an ordinary angle, and the middle of its range.
_DEGREES = (360.0, 0.0)


@dataclass(frozen=True, eq=False)
class FeatureValues:
    """One feature in a sample of frames, as the user knows it: an angle, and not its sine."""

    name: str
    unit: str  # "" if it has none, or if only the user knows it
    values: np.ndarray
    labels: np.ndarray
    period: float = 0.0  # 0 unless it is periodic


@dataclass(frozen=True, eq=False)
class FeatureSample:
    """Frames in random order, drawn uniformly within each state, with their features before TICA.

    Attributes:
        names: one for each column of `values`. An angle has two columns, "sin x" and "cos x".
        units: of the columns that have a known one, by name.
        periods: for each periodic column of a table and each angle of a symmetric group, its period
            and the middle of its range. Other angles have 360 degrees.
    """

    values: np.ndarray
    labels: np.ndarray
    names: list[str]
    units: dict[str, str] = field(default_factory=dict)
    periods: dict[str, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """The column of each feature, or those of an angle's sine and cosine."""
        place = {name: k for k, name in enumerate(self.names)}
        columns = {}
        for k, name in enumerate(self.names):
            pair = [place.get(f"{part} {name[4:]}", -1) for part in ("sin", "cos")]
            if k in pair and -1 not in pair:
                columns[name[4:]] = pair
            else:
                columns[name] = [k]
        return columns

    def thinned(self) -> "FeatureSample":
        """The part that a results folder keeps. Each state gets its share, however rare it is."""
        kept = self._kept()
        return replace(self, values=self.values[kept], labels=self.labels[kept])

    def feature(self, name: str) -> FeatureValues:
        """The feature of this name, in the frames of `thinned`, so that saving changes nothing."""
        name = self._full_name(name)
        kept = self._kept()
        values = self.decoded(name, self.values)[kept]
        labels = self.labels[kept]
        if len(self.columns[name]) == 1:
            return FeatureValues(name, self.units.get(name, ""), values, labels)
        unit = self.units.get(name, "") if name in self.periods else "degrees"
        return FeatureValues(name, unit, values, labels, self.periods.get(name, _DEGREES)[0])

    def decoded(self, name: str, frames: np.ndarray) -> np.ndarray:
        """The feature of this full name, from frames with all the columns."""
        own = frames[:, self.columns[name]]
        if own.shape[1] == 1:
            return own[:, 0]
        period, middle = self.periods.get(name, _DEGREES)
        angles = np.arctan2(*own.T.astype(float)) * period / (2 * np.pi)
        return angles - period * np.round((angles - middle) / period)

    def _kept(self) -> np.ndarray:
        """A mask of the first frames of each state, as many of each as there is room for."""
        labels = self.labels
        room = _KEPT_VALUES // self.values.shape[1]
        order = np.argsort(labels, kind="stable")
        ranks = np.empty(len(labels), dtype=int)
        ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
        most = np.sort(ranks)[room] if room < len(labels) else len(labels)
        return ranks < max(most, _FEWEST_A_STATE)

    def _full_name(self, name: str) -> str:
        """The name itself, or else the only one that has all its words, in any case."""
        if name in self.columns:
            return name
        words = name.casefold().split()
        split = {full: full.casefold().split() for full in self.columns}
        found = [full for full, own in split.items() if own == words]
        found = found or [full for full, own in split.items() if words and set(words) <= set(own)]
        if len(found) == 1:
            return found[0]
        if found:
            fault = f"{name!r} could be any of {listed(found, _MOST_NAMED)}. Give the whole name."
        else:
            known = listed(list(self.columns), _MOST_NAMED)
            fault = f"There is no feature {name!r}. The features are {known}."
        raise InputError(fault, value=name)
