"""Conditions on features, such as "phi > 0", and the states that meet them.

The text is matched against a small grammar. No part of it is ever evaluated.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msm_revfix.core.messages import option
from msm_revfix.core.printing import listed, rounded, several
from msm_revfix.msm.chain import Chain
from msm_revfix.states.feature_sample import FeatureValues

# The size of a full turn in each unit that a limit on an angle may have.
_TURNS = dict.fromkeys(("deg", "degree", "degrees", "°"), 360.0)
_TURNS |= dict.fromkeys(("rad", "radian", "radians"), 2 * np.pi)
# The size in nm of each unit that a limit on a length may have.
_NANOMETRES = {"nm": 1.0, "å": 0.1, "angstrom": 0.1}
# A number in lower case, which one of those units may follow.
_NUMBER = re.compile(
    rf"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?) ?({'|'.join(_TURNS | _NANOMETRES)})?"
)
# States stand for a condition only roughly. There is a warning if they miss more than this share
# of the population that meets it, or if more than this share of their own does not meet it.
_MOST_MISPLACED = 0.1
# A bare limit below this, which is just over 2 pi, may have been meant in radians.
_LARGEST_RADIANS = 6.3

Features = Callable[[str], FeatureValues]


@dataclass(frozen=True)
class Limit:
    """A lower or an upper limit as the user wrote it. The `unit` of a bare number is empty."""

    number: float
    unit: str
    inclusive: bool

    def in_units_of(self, feature: FeatureValues) -> float:
        if not self.unit:
            return self.number
        is_angle = np.isclose(feature.period, [360, 2 * np.pi], rtol=1e-3).any()
        if self.unit in _TURNS and is_angle:
            return self.number * feature.period / _TURNS[self.unit]
        if self.unit in _NANOMETRES and feature.unit == "nm":
            return self.number * _NANOMETRES[self.unit]
        raise ValueError(
            f"{feature.name} cannot be converted to {self.unit}. Give the bare number, in "
            f"{feature.unit or 'the unit of the data'}."
        )


@dataclass(frozen=True)
class Range:
    """The values of one feature between two limits, of which one may be missing."""

    name: str
    low: Limit | None = None
    high: Limit | None = None

    @classmethod
    def parse(cls, text: str) -> "Range":
        """Read text such as "phi > 0", "0 < phi" or "-120 < phi < 0"."""
        # Each comparison is the side that it limits if its sign is "<", the sign, and the number.
        match [part.strip() for part in re.split(r"([<>]=?)", text)]:
            case [name, sign, number] if _number(number):
                comparisons = [("high", sign, number)]
            case [number, sign, name]:
                comparisons = [("low", sign, number)]
            case [first, first_sign, name, sign, number]:
                comparisons = [("low", first_sign, first), ("high", sign, number)]
            case _:
                name = ""
                comparisons = []
        limits = {}
        for side, sign, number in comparisons:
            if ">" in sign:
                side = "low" if side == "high" else "high"
            if found := _number(number):
                limits[side] = Limit(float(found[1]), found[2] or "", "=" in sign)
        if not name or len(limits) != len(comparisons):
            raise ValueError(
                f"cannot read {text!r}. A condition looks like 'phi > 0', '-120 < phi < 0', or "
                "several of those joined by 'and' or 'or'."
            )
        return cls(name, **limits)

    def holds(self, feature: FeatureValues) -> np.ndarray:
        """Whether each frame is in the range. With two limits, that of an angle may wrap around."""
        values = feature.values
        period = feature.period
        low = self.low.in_units_of(feature) if self.low else -np.inf
        high = self.high.in_units_of(feature) if self.high else np.inf
        if period and self.low and self.high:
            values = low + (values - low) % period
            if high < low:
                high += period
        elif period and not np.ptp(np.r_[values, low if self.low else high]) <= period:
            raise ValueError(
                f"the limit lies outside the period of {_with_range(feature)}. For a range that "
                "wraps around, give both limits at once, as in '120 < phi < 240'."
            )
        above = values >= low if self.low and self.low.inclusive else values > low
        below = values <= high if self.high and self.high.inclusive else values < high
        return above & below

    @property
    def may_mean_radians(self) -> bool:
        bare = [abs(limit.number) for limit in (self.low, self.high) if limit and not limit.unit]
        return 0 < max(bare, default=0) < _LARGEST_RADIANS


def _number(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(text.lower().replace("\N{MINUS SIGN}", "-"))


def _with_range(feature: FeatureValues) -> str:
    low = rounded(feature.values.min())
    high = rounded(feature.values.max())
    return f"{feature.name}, which runs from {low} to {high} {feature.unit}".rstrip()


@dataclass(frozen=True)
class Condition:
    """A frame meets it if it lies in all the ranges of any one of the `alternatives`."""

    text: str
    alternatives: list[list[Range]]

    @classmethod
    def parse(cls, given: str) -> "Condition":
        text = " ".join(given.split())
        alternatives = [
            [Range.parse(part) for part in re.split("(?i) and ", alternative)]
            for alternative in re.split("(?i) or ", text)
        ]
        return cls(text, alternatives)

    def on(self, features: Features) -> "StatesMeeting":
        """Find the share of each state's sampled frames that meets the condition."""
        used = {}
        doubts = []
        by_alternative = []
        for ranges in self.alternatives:
            by_range = []
            for one in ranges:
                feature = features(one.name)
                used[feature.name] = feature
                by_range.append(one.holds(feature))
                if feature.unit == "degrees" and one.may_mean_radians:
                    doubts.append(
                        f"In {self.text!r}, {feature.name} is in degrees. If you meant radians, "
                        "write rad after the number."
                    )
            by_alternative.append(np.all(by_range, axis=0))
        meets = np.any(by_alternative, axis=0)
        if meets.all() or not meets.any():
            which = "every" if meets.any() else "no"
            about = ", and ".join(map(_with_range, used.values()))
            raise ValueError(f"{which} sampled frame meets it. It is about {about}.")
        # All features are sampled at the same frames, so any of them has the labels.
        labels, state, counts = np.unique(feature.labels, return_inverse=True, return_counts=True)
        names = [f"{name} in {f.unit}" if f.unit else name for name, f in used.items()]
        shares = np.bincount(state, meets) / counts
        return StatesMeeting(self.text, names, labels, shares, list(dict.fromkeys(doubts)))


@dataclass(frozen=True, eq=False)
class StatesMeeting:
    """For each of `labels`, the share of its sampled frames that meets a condition."""

    text: str
    features: list[str]
    labels: np.ndarray
    shares: np.ndarray
    doubts: list[str]

    def select(self, chain: Chain) -> tuple[np.ndarray, list[str], list[str]]:
        """The rows in which most frames meet it, notes on how well they match, and warnings."""
        rows = chain.rows_of(self.labels)
        shares = np.full(len(chain.pi), np.nan)
        shares[rows[rows >= 0]] = self.shares[rows >= 0]
        chosen = np.flatnonzero(shares > 0.5)
        advice = f"Use more states with {option('n_states')}, or move the limit to a barrier."
        if not len(chosen):
            if self.shares.max() > 0.5:
                advice = "The states that meet it are not connected to the model."
            raise ValueError(
                f"In no state of the model do most frames meet {self.text!r}. {advice}"
            )

        meeting = chain.pi * np.nan_to_num(shares)
        meeting_in_chosen = meeting[chosen].sum()
        coverage = meeting_in_chosen / meeting.sum()
        purity = meeting_in_chosen / chain.pi[chosen].sum()
        notes = [
            f"{self.text!r} ({', '.join(self.features)}) stands for the "
            f"{several(len(chosen), 'state')} in which most sampled frames meet it. "
            f"By population, {coverage:.0%} of the frames that meet it lie there, and "
            f"{purity:.0%} of the frames there meet it."
        ]
        unseen = chain.labels[np.isnan(shares)]
        if len(unseen):
            notes.append(f"No frame was sampled of the labels {listed(unseen)}, so it leaves them.")
        warnings = list(self.doubts)
        if min(coverage, purity) < 1 - _MOST_MISPLACED:
            warnings.append(
                f"The states cut across the condition {self.text!r}: those that stand for it miss "
                f"{1 - coverage:.0%} of the frames that meet it, and {1 - purity:.0%} of their own "
                f"do not meet it. {advice}"
            )
        return chosen, notes, warnings
