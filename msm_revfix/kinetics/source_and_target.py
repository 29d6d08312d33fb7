"""The source and the target of a transition: how users name them, and their defaults."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import MAX_LABEL
from msm_revfix.core.messages import InputWarning, OptionError, option, warn_caller
from msm_revfix.core.printing import listed
from msm_revfix.kinetics.conditions import Condition, Features, StatesMeeting
from msm_revfix.kinetics.partition import MOST_MACROSTATES, Partition, core, numbered_names, rows_in
from msm_revfix.msm.chain import Chain, as_labels

# The word that names a ligand's unbound state.
UNBOUND = "unbound"
# The names of the two arguments, which messages use too.
_ROLES = ("source", "target")
# One item of a list such as "3,7-9" or "set:0,1": perhaps a prefix, and a number or a range.
_ITEM = re.compile(r"(?:(state|label|set|core)s?[:=-]?)?([0-9]{1,9})(?:-([0-9]{1,9}))?")
# A macrostate can be a default source or target only if it holds this much of the variance of the
# slowest eigenvector, relative to the main macrostate of the same sign. That rules out rare traps.
_LEAST_VARIANCE = 0.25


@dataclass(frozen=True)
class Region:
    """A source or a target: rows of a chain, and what to call them in a sentence."""

    rows: np.ndarray
    name: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()  # those of the notes that cast doubt on the result


def possible_names(sets: Partition | None, most: int = MOST_MACROSTATES) -> list[str]:
    """The names of these macrostates; or if there are none yet, of the most that there may be."""
    return sets.names if sets else numbered_names(most)


def named_states(labels: np.ndarray) -> str:
    """Words such as "state 3" or "states 3, 7", with no more than a few labels."""
    noun = "states" if len(labels) > 1 else "state"
    return f"{noun} {listed(labels, 5)}"


def region_of_states(chain: Chain, labels: Any, role: str) -> Region:
    rows, notes = chain.select(labels, f"the {role}")
    return Region(rows, named_states(chain.labels[rows]), notes)


def region_of_macrostate(partition: Partition, number: int) -> Region:
    return Region(rows_in(partition, number), partition.names[number])


def region_of_core(chain: Chain, partition: Partition, number: int) -> Region:
    whole = region_of_macrostate(partition, number)
    rows = core(chain, partition, number)
    return whole if len(rows) == len(whole.rows) else Region(rows, f"the core of {whole.name}")


def unbound_region(chain: Chain, label: int) -> Region:
    if label not in chain.labels:
        raise ValueError(
            "The unbound state is not in the model: the runs do not hold both a way into it and a "
            "way out of it. Sample more bindings and unbindings, or check "
            f"{option('unbound_distance')}."
        )
    return Region(np.flatnonzero(chain.labels == label), "the unbound state")


def with_defaults(
    chain: Chain,
    partition: Partition | None,
    source: Region | None,
    target: Region | None,
    roles: tuple[str, str] = _ROLES,
) -> tuple[Region, Region]:
    """Check the source and the target. One that is None becomes the core of a macrostate.

    That is the macrostate which lies furthest from the other of the two on the slowest
    eigenvector. `roles` are their names in messages.
    """
    for role, region in zip(roles, (source, target), strict=True):
        if region and not len(region.rows):
            raise _empty(role)
    if source is None or target is None:
        assert partition is not None
        places = _places_on_slowest(chain, partition)
        # If neither is given, the source is whichever of the two extremes has the lower number.
        first = min(np.nanargmin(places), np.nanargmax(places))
        known = source or target or region_of_core(chain, partition, int(first))
        here = np.average(chain.slow(2)[1][known.rows, 1], weights=chain.pi[known.rows])
        opposite = region_of_core(chain, partition, int(np.nanargmax(abs(places - here))))
        source, target = (opposite, known) if target else (known, opposite)
    require_apart(chain.labels[source.rows], chain.labels[target.rows], roles)
    return source, target


def require_apart(source: np.ndarray, target: np.ndarray, roles: tuple[str, str] = _ROLES) -> None:
    """Refuse a source and a target that have labels in common."""
    shared = np.intersect1d(source, target)
    if len(shared):
        raise ValueError(
            f"The {roles[0]} and the {roles[1]} must not overlap, but both hold the labels "
            f"{listed(shared)}."
        )


def _empty(role: str) -> ValueError:
    return ValueError(f"The {role} is empty. Give it at least one state.")


def _places_on_slowest(chain: Chain, partition: Partition) -> np.ndarray:
    """The mean of the slowest eigenvector over each macrostate; NaN if that hardly takes part.

    A rare trap behind a well lies further out than the well, but the process is not about it.
    """
    populations = partition.sums(chain.pi)
    if np.count_nonzero(populations) < 2 or chain.slow(2)[0][1] <= 0:
        raise ValueError(
            "No slow process runs between two macrostates, so there is no default source or target."
        )
    places = partition.means(chain.slow(2)[1][:, 1], chain.pi)
    variances = populations * places**2
    for side in (places > 0, places <= 0):
        largest = variances.max(where=side, initial=0)
        places[side & (variances < _LEAST_VARIANCE * largest)] = np.nan
    return places


@dataclass(frozen=True)
class Span:
    """The numbers from `first` to `last`. `kind` is their prefix, such as "set", or else empty."""

    kind: str
    first: int
    last: int

    @property
    def of_macrostates(self) -> bool:
        """Whether these are numbers of macrostates, and not labels of states."""
        return self.kind in ("set", "core")


def _parse_spans(given: Any, role: str) -> list[Span]:
    """Read labels, or text such as "3,7-9" or "set:0,1". A prefix holds until the next one."""
    if not isinstance(given, str):
        labels = as_labels(given, f"the {role}")
        if not len(labels):
            raise _empty(role)
        runs = np.split(labels, np.flatnonzero(np.diff(labels) > 1) + 1)
        return [Span("state", int(run[0]), int(run[-1])) for run in runs]
    with refusing(role, given):
        return _spans_in(given)


def _spans_in(given: str) -> list[Span]:
    text = re.sub(r"(?<=[a-z:=])\s+", "", given.lower())  # "set: 0" is one item
    spans = []
    kind = ""
    for item in text.replace(",", " ").split() or [""]:
        match = _ITEM.fullmatch(item)
        if not match:
            raise ValueError(
                "give state labels such as 3,7-9, a macrostate such as set:0 or by its name, its "
                "core such as core:0, or a condition such as 'phi > 0'."
            )
        kind = match[1] or kind
        first = int(match[2])
        last = int(match[3] or first)
        if not first <= last <= MAX_LABEL:
            raise ValueError(f"{item} must run upwards, and to at most {MAX_LABEL:,}.")
        spans.append(Span(kind, first, last))
    return spans


def labels_in(text: str) -> np.ndarray:
    """The labels that text such as "3,7-9" names."""
    spans = _spans_in(text)
    if any(span.of_macrostates for span in spans):
        raise ValueError("give state labels such as 3,7-9, or a condition such as 'phi > 0'.")
    return np.unique(np.concatenate([np.arange(span.first, span.last + 1) for span in spans]))


@contextmanager
def refusing(role: str, given: Any) -> Iterator[None]:
    """Turn a `ValueError` into an `OptionError` that names the argument and its value."""
    try:
        yield
    except ValueError as error:
        raise OptionError(f"{option(role, given)}: {error}", argument=role, value=given) from None


@dataclass(frozen=True)
class GivenRegions:
    """The source and the target as a user named them, before there was a model.

    Each of the roles "source" and "target" is in one of `spans`, `conditions` and `unbound`, or in
    none if it was left out. The last two mean nothing without a data set, which `on` supplies.
    """

    spans: dict[str, list[Span]]
    conditions: dict[str, Condition]
    unbound: list[str]
    meeting: dict[str, StatesMeeting] = field(default_factory=dict)
    ligand: Any = None

    @property
    def are_given(self) -> bool:
        """Whether the user named the source or the target."""
        return bool(self.spans or self.conditions or self.unbound)

    @classmethod
    def parse(cls, source: Any, target: Any, names: list[str]) -> "GivenRegions":
        """Read the two arguments, and refuse what is wrong whatever the model turns out to be.

        `names` are those of the macrostates, or of as many as there may be.
        """
        most_sets = len(names)
        spans = {}
        conditions = {}
        unbound = []
        for role, given in (("source", source), ("target", target)):
            text = given if isinstance(given, str) else ""
            if text.strip() in set(names) - set(numbered_names(most_sets)):
                # A name stands for the core, so that the time is the one in the macrostates' table.
                number = names.index(text.strip())
                spans[role] = [Span("core", number, number)]
            elif "<" in text or ">" in text:
                with refusing(role, given):
                    conditions[role] = Condition.parse(text)
            elif text.strip().lower() == UNBOUND:
                unbound.append(role)
            elif given is not None:
                spans[role] = _parse_spans(given, role)
                if any(span.of_macrostates and span.last >= most_sets for span in spans[role]):
                    with refusing(role, given):
                        raise ValueError(f"the macrostates are numbered from 0 to {most_sets - 1}.")
        for a, b in product(spans.get("source", []), spans.get("target", [])):
            if a.of_macrostates == b.of_macrostates and a.first <= b.last and b.first <= a.last:
                raise OptionError(
                    f"{option('source')} and {option('target')} must not overlap, but share "
                    f"{'set' if a.of_macrostates else 'state'} {max(a.first, b.first)}.",
                    argument="target",
                )
        return cls(spans, conditions, unbound)

    def on(self, features: Features, ligand: Any) -> "GivenRegions":
        """Add what a data set knows, and refuse what is wrong for any model of it."""
        if self.unbound and ligand is None:
            with refusing(self.unbound[0], UNBOUND):
                raise ValueError(
                    f"only data that were read with {option('ligand')} have an unbound state."
                )
        meeting = {}
        for role, condition in self.conditions.items():
            with refusing(role, condition.text):
                meeting[role] = condition.on(features)
        return replace(self, meeting=meeting, ligand=ligand)

    def in_model(self, chain: Chain, sets: Partition) -> list[Region | None]:
        """The source and the target, with a warning for states that cut across a condition."""
        regions = [self._region(role, chain, sets) for role in _ROLES]
        for text in warnings_of(regions):
            warn_caller(InputWarning(text))
        return regions

    def _region(self, role: str, chain: Chain, sets: Partition) -> Region | None:
        if role in self.unbound:
            return unbound_region(chain, self.ligand.unbound_label)
        if role in self.conditions:
            rows, notes, warnings = self.meeting[role].select(chain)
            return Region(rows, self.conditions[role].text, notes + warnings, warnings)
        if role in self.spans:
            return _region_of_spans(self.spans[role], role, chain, sets)
        return None


def _region_of_spans(spans: list[Span], role: str, chain: Chain, sets: Partition) -> Region:
    parts = []
    labels = []
    for span in spans:
        numbers = range(span.first, span.last + 1)
        if not span.of_macrostates:
            labels.append(np.arange(span.first, span.last + 1))
        elif span.last >= len(sets):
            raise ValueError(
                f"{option(role)} names set {span.last}, but the macrostates are numbered from 0 "
                f"to {len(sets) - 1}. Fit with {option('n_sets')} for more."
            )
        elif span.kind == "set":
            parts += [region_of_macrostate(sets, k) for k in numbers]
        else:
            parts += [region_of_core(chain, sets, k) for k in numbers]
    notes: list[str] = []
    if all(not span.kind and span.last < len(sets) for span in spans):
        k = spans[0].first
        notes.append(f"{option(role)} was read as state labels. For macrostate {k}, write set:{k}.")
    if labels:
        parts.append(region_of_states(chain, np.concatenate(labels), role))
        notes += parts[-1].notes
    rows = np.unique(np.concatenate([part.rows for part in parts]))
    return Region(rows, " and ".join(part.name for part in parts), notes)


def warnings_of(regions: list[Region | None]) -> list[str]:
    return [text for region in regions if region for text in region.warnings]
