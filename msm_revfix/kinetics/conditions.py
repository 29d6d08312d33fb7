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

_TURNS = {"deg": 360.0, "degree": 360.0, "degrees": 360.0, "°": 360.0}
_TURNS |= dict.fromkeys(("rad", "radian", "radians"), 2 * np.pi)
_NANOMETRES = {"nm": 1.0, "å": 0.1, "angstrom": 0.1}
_NUMBER = re.compile(
    rf"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?) ?({'|'.join(_TURNS | _NANOMETRES)})?"
)
_FORMS = "'phi > 0', '-120 < phi < 0', or several of those joined by 'and' or 'or'"
_MOST_MISPLACED = 0.1  # of the population that meets a condition, or of that of its states

Features = Callable[[str], FeatureValues]


@dataclass(frozen=True)
class Limit:
    number: float
    unit: str
    inclusive: bool

    def in_units_of(self, feature: FeatureValues) -> float:
        is_angle = np.isclose(feature.period, [360, 2 * np.pi], rtol=1e-3).any()
        if self.unit in _TURNS and is_angle:
            return self.number * feature.period / _TURNS[self.unit]
        if self.unit in _NANOMETRES and feature.unit == "nm":
            return self.number * _NANOMETRES[self.unit]
        if self.unit:
            raise ValueError(
                f"{feature.name} cannot be converted to {self.unit}. Give the bare number, in "
                f"{feature.unit or 'the unit of the data'}."
            )
        return self.number


@dataclass(frozen=True)
class Range:
    """The values of one feature between two limits, of which one may be missing."""

    name: str
    low: Limit | None
    high: Limit | None

    @classmethod
    def parse(cls, text: str) -> "Range":
        parts = [part.strip() for part in re.split(r"([<>]=?)", text)]
        terms, signs = parts[::2], parts[1::2]
        at = 0 if len(terms) == 2 and _number(terms[1]) else 1  # the place of the name
        limits: dict[bool, Limit] = {}
        for k, sign in enumerate(signs if len(terms) in (2, 3) and terms[at] else ()):
            is_before = k < at
            if number := _number(terms[k if is_before else k + 1]):
                is_low = sign.startswith("<") == is_before
                limits[is_low] = Limit(float(number[1]), number[2] or "", sign.endswith("="))
        if not limits or len(limits) != len(signs):
            raise ValueError(f"cannot read {text!r}. A condition looks like {_FORMS}.")
        return cls(terms[at], limits.get(True), limits.get(False))

    def holds(self, feature: FeatureValues) -> np.ndarray:
        """For each frame. With two limits, a range of an angle may pass the end of the period."""
        values, period = feature.values, feature.period
        low = self.low.in_units_of(feature) if self.low else -np.inf
        high = self.high.in_units_of(feature) if self.high else np.inf
        if period and self.low and self.high:
            values, high = low + (values - low) % period, high + period * (high < low)
        elif period and not np.ptp(np.r_[values, low if self.low else high]) <= period:
            raise ValueError(
                f"the limit lies outside the period of {_with_range(feature)}. For a range that "
                "wraps around, give both limits at once, as in '120 < phi < 240'."
            )
        above = values >= low if self.low and self.low.inclusive else values > low
        return above & (values <= high if self.high and self.high.inclusive else values < high)

    @property
    def may_mean_radians(self) -> bool:
        bare = [abs(limit.number) for limit in (self.low, self.high) if limit and not limit.unit]
        return 0 < max(bare, default=0) < 6.3


def _number(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(text.lower().replace("\N{MINUS SIGN}", "-"))


def _with_range(feature: FeatureValues) -> str:
    ends = f"{rounded(feature.values.min())} to {rounded(feature.values.max())} {feature.unit}"
    return f"{feature.name}, which runs from {ends.strip()}"


@dataclass(frozen=True)
class Condition:
    """A frame meets it if it lies in all the ranges of any one of the `alternatives`."""

    text: str
    alternatives: list[list[Range]]

    @staticmethod
    def is_meant(given: object) -> bool:
        return isinstance(given, str) and bool(set(given) & set("<>"))

    @classmethod
    def parse(cls, given: str) -> "Condition":
        text = " ".join(given.split())
        parts = [re.split("(?i) and ", part) for part in re.split("(?i) or ", text)]
        return cls(text, [list(map(Range.parse, part)) for part in parts])

    def on(self, features: Features) -> "StatesMeeting":
        """The share of each state's sampled frames that meets the condition."""
        ranges = [one for part in self.alternatives for one in part]
        found = {one.name: features(one.name) for one in ranges}
        parts = [[one.holds(found[one.name]) for one in part] for part in self.alternatives]
        meets = np.any([np.all(part, axis=0) for part in parts], axis=0)
        used = list({feature.name: feature for feature in found.values()}.values())
        if meets.all() or not meets.any():
            which = "every" if meets.any() else "no"
            about = ", and ".join(map(_with_range, used))
            raise ValueError(f"{which} sampled frame meets it. It is about {about}.")
        labels, state, counts = np.unique(used[0].labels, return_inverse=True, return_counts=True)
        names = [f"{f.name} in {f.unit}" if f.unit else f.name for f in used]
        doubts = [
            f"In {self.text!r}, {found[one.name].name} is in degrees. If you meant radians, write "
            "rad after the number."
            for one in ranges
            if found[one.name].unit == "degrees" and one.may_mean_radians
        ]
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
        rows, shares = chain.rows_of(self.labels), np.full(len(chain.pi), np.nan)
        shares[rows[rows >= 0]] = self.shares[rows >= 0]
        chosen, meeting = shares > 0.5, chain.pi * np.nan_to_num(shares)
        finer = f"Use more states with {option('n_states')}, or move the limit to a barrier."
        if not chosen.any():
            outside = "The states that meet it are not connected to the model."
            raise ValueError(
                f"In no state of the model do most frames meet {self.text!r}. "
                + (outside if self.shares.max() > 0.5 else finer)
            )
        held, pure = meeting[chosen].sum() / np.array([meeting.sum(), chain.pi[chosen].sum()])
        notes = [
            f"{self.text!r} ({', '.join(self.features)}) stands for the "
            f"{several(int(chosen.sum()), 'state')} in which most sampled frames meet it. "
            f"By population, {held:.0%} of the frames that meet it lie there, and {pure:.0%} of "
            "the frames there meet it."
        ]
        if len(unseen := chain.labels[np.isnan(shares)]):
            notes.append(f"No frame was sampled of the labels {listed(unseen)}, so it leaves them.")
        cut = (
            f"The states cut across the condition {self.text!r}: those that stand for it miss "
            f"{1 - held:.0%} of the frames that meet it, and {1 - pure:.0%} of their own do not "
            f"meet it. {finer}"
        )
        is_cut = bool(min(held, pure) < 1 - _MOST_MISPLACED)
        return np.flatnonzero(chosen), notes, self.doubts + [cut] * is_cut
