"""Macrostates that are settled before a model is fitted: by the user, or by another study."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msm_revfix.core.messages import OptionError, option
from msm_revfix.core.printing import listed
from msm_revfix.kinetics.conditions import Condition, Features, StatesMeeting
from msm_revfix.kinetics.partition import Partition, as_given, numbered_names
from msm_revfix.kinetics.source_and_target import labels_in, refusing
from msm_revfix.msm.chain import Chain, as_labels

# The most macrostates of a study. The work on their passage times grows with the square of that.
MOST_ASKED = 50


@dataclass(frozen=True, eq=False)
class GivenMacrostates:
    """Each macrostate by its name, as labels or as a condition on the features.

    Attributes:
        are_own: whether they are the user's, and not from PCCA+ on another model.
        meeting: the states that meet each condition, once `on` has been given the data.
    """

    members: dict[str, np.ndarray | Condition]
    are_own: bool = True
    meeting: dict[str, StatesMeeting] = field(default_factory=dict)

    @classmethod
    def parse(cls, sets: Any) -> "GivenMacrostates":
        """Read the argument `sets`, and refuse what is wrong whatever the data are."""
        named = []
        if isinstance(sets, Partition):
            named = list(zip(sets.names, sets, strict=True))
        elif isinstance(sets, Mapping):
            named = [(" ".join(str(name).split()), given) for name, given in sets.items()]
        elif isinstance(sets, Iterable) and not isinstance(sets, str):
            items = list(sets)
            named = list(zip(numbered_names(len(items)), items, strict=True))
        names = [name for name, _ in named]
        if not 2 <= len(named) <= MOST_ASKED or "" in names or len(set(names)) < len(names):
            raise OptionError(
                f"{option('sets')} needs 2 to {MOST_ASKED} macrostates with different names, each "
                "with a condition such as 'phi > 0' or with its labels.",
                argument="sets",
                value=sets,
            )
        if any(name.isdecimal() for name in names):
            raise OptionError(
                f"In {option('sets')}, a name that is a number could be taken for a state's label "
                "or a macrostate's place. Give names such as S1 and S2.",
                argument="sets",
                value=sets,
            )
        return cls({name: _member(name, given) for name, given in named})

    @classmethod
    def of(
        cls, names: list[str], labels: Iterable[np.ndarray], are_own: bool
    ) -> "GivenMacrostates":
        return cls(dict(zip(names, labels, strict=True)), are_own)

    @property
    def names(self) -> list[str]:
        return list(self.members)

    def as_argument(self) -> dict[str, Any]:
        """The `sets` that gives these again."""
        return {name: getattr(own, "text", own) for name, own in self.members.items()}

    def on(self, features: Features) -> "GivenMacrostates":
        """Find the states that meet each condition, and refuse what no model could mend."""
        meeting = {}
        for name, own in self.members.items():
            if isinstance(own, Condition):
                with refusing("sets", f"{name}={own.text}"):
                    meeting[name] = own.on(features)
        return replace(self, meeting=meeting)

    def in_model(self, chain: Chain) -> tuple[Partition, list[str]]:
        """The macrostates of this chain, and warnings of states that cut across a condition."""
        labels: dict[str, Any] = {}
        notes: list[str] = []
        warnings: list[str] = []
        for name, own in self.members.items():
            if isinstance(own, Condition):
                with refusing("sets", f"{name}={own.text}"):
                    rows, said, doubts = self.meeting[name].select(chain)
                labels[name] = chain.labels[rows]
                notes += [f"{name}: {text}" for text in said]
                warnings += [f"{name}: {text}" for text in doubts]
                continue
            labels[name] = np.intersect1d(own, chain.labels)
            lacking = np.setdiff1d(own, chain.labels)
            if self.are_own and len(lacking):
                notes.append(f"Left out of {name}, as the model lacks them: {listed(lacking)}.")
        try:
            found = as_given(chain, labels)
        except ValueError as error:
            raise OptionError(f"{option('sets')}: {error}", argument="sets") from None
        outside = chain.pi[found.assignment < 0].sum()
        if self.are_own and outside:
            notes.append(f"States with {outside:.1%} of the population are in no macrostate.")
        return replace(found, notes=found.notes + notes, _are_own=self.are_own), warnings


def _member(name: str, given: Any) -> np.ndarray | Condition:
    with refusing("sets", f"{name}={given}"):
        if not isinstance(given, str):
            return as_labels(given, name)
        return Condition.parse(given) if "<" in given or ">" in given else labels_in(given)
