"""The source and the target of a transition."""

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
from msm_revfix.kinetics.partition import Partition, core
from msm_revfix.msm.chain import Chain, as_labels

_ITEM = re.compile(r"(?:(state|label|set|core)s?[:=-]?)?([0-9]{1,9})(?:-([0-9]{1,9}))?")
_FORMS = (
    "state labels such as 3,7-9, a metastable set such as set:0, its core such as core:0, or a "
    "condition such as 'phi > 0'"
)
UNBOUND = "unbound"
_MINOR = 0.25  # of the variance of the slowest process that the main set on the same side holds


@dataclass(frozen=True)
class End:
    """Rows of a chain, and what to call them in a sentence."""

    rows: np.ndarray
    name: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()  # those of the notes that cast doubt on the result


@dataclass(frozen=True)
class Span:
    """Numbers from `first` to `last`. The `kind` is "" for labels that were not called so."""

    kind: str
    first: int
    last: int

    @property
    def of_sets(self) -> bool:
        return self.kind in ("set", "core")


def end_from(chain: Chain, partition: Partition | None, given: Any, role: str) -> End | None:
    """From labels or from the name of a set. None is left to `complete_ends`."""
    if given is None:
        return None
    if not isinstance(given, str):
        return states_end(chain, given, role)
    assert partition is not None
    if given not in partition.names:
        raise ValueError(
            f"The {role} {given!r} is not the name of a set. Give state labels as numbers, or "
            f"one of: {listed(partition.names)}."
        )
    return set_end(partition, partition.names.index(given))


def states_end(chain: Chain, labels: Any, role: str) -> End:
    rows, notes = chain.select(labels, f"the {role}")
    return End(rows, f"state{'s' * (len(rows) > 1)} {listed(chain.labels[rows], 5)}", notes)


def set_end(partition: Partition, number: int) -> End:
    return End(np.flatnonzero(partition.assignment == number), partition.names[number])


def core_end(chain: Chain, partition: Partition, number: int) -> End:
    whole, rows = set_end(partition, number), core(chain, partition, number)
    return whole if len(rows) == len(whole.rows) else End(rows, f"the core of {whole.name}")


def unbound_end(chain: Chain, label: int) -> End:
    if label not in chain.labels:
        raise ValueError(
            "The unbound state is not in the model: the runs do not hold both a way into it and a "
            "way out of it. Sample more bindings and unbindings, or check "
            f"{option('unbound_distance')}."
        )
    return End(np.flatnonzero(chain.labels == label), "the unbound state")


def slowest_ends(chain: Chain, partition: Partition) -> tuple[int, int]:
    """The two sets that lie furthest apart on the slowest eigenvector, lower number first."""
    places = _places(chain, partition)
    first, second = sorted((int(np.nanargmin(places)), int(np.nanargmax(places))))
    return first, second


def complete_ends(
    chain: Chain,
    partition: Partition | None,
    source: End | None,
    target: End | None,
    roles: tuple[str, str] = ("source", "target"),
) -> tuple[End, End]:
    """Both ends, checked. One that is missing is the core of a set at the far end."""
    for role, end in zip(roles, (source, target), strict=True):
        if end is not None and not len(end.rows):
            raise ValueError(f"The {role} is empty. Give it at least one state.")
    if source is None or target is None:
        assert partition is not None
        if source is None and target is None:
            source = core_end(chain, partition, slowest_ends(chain, partition)[0])
        source, target = (
            end or _opposite(chain, partition, source or target) for end in (source, target)
        )
    if len(shared := np.intersect1d(source.rows, target.rows)):
        raise ValueError(
            f"The {roles[0]} and the {roles[1]} must not overlap, but both hold the labels "
            f"{listed(chain.labels[shared])}."
        )
    return source, target


def _places(chain: Chain, partition: Partition) -> np.ndarray:
    """The mean of the slowest eigenvector over each set; NaN for one that hardly takes part.

    A rare trap behind a well lies further out than the well, but the process is not about it.
    """
    if np.count_nonzero(partition.sums(chain.pi)) < 2 or chain.slow(2)[0][1] <= 0:
        raise ValueError(
            "No slow process runs between two sets, so there is no default source or target."
        )
    places = partition.means(chain.slow(2)[1][:, 1], chain.pi)
    shares = np.nan_to_num(partition.sums(chain.pi) * places**2)
    largest = np.where(
        places > 0, *(shares.max(where=side, initial=0) for side in (places > 0, places <= 0))
    )
    return np.where(shares >= _MINOR * largest, places, np.nan)


def _opposite(chain: Chain, partition: Partition, known: End | None) -> End:
    assert known is not None
    places, slowest = _places(chain, partition), chain.slow(2)[1][known.rows, 1]
    here = np.average(slowest, weights=chain.pi[known.rows])
    return core_end(chain, partition, int(np.nanargmax(np.abs(places - here))))


def parse_end(given: Any, role: str) -> list[Span]:
    """From labels, or from text such as "3,7-9" or "set:0,1". A prefix holds until the next one."""
    if not isinstance(given, str):
        if not len(labels := as_labels(given, f"the {role}")):
            raise ValueError(f"The {role} is empty. Give it at least one state.")
        runs = np.split(labels, np.flatnonzero(np.diff(labels) > 1) + 1)
        return [Span("state", int(run[0]), int(run[-1])) for run in runs]
    spans, kind = [], ""
    for item in re.sub(r"(?<=[a-z:=])\s+", "", given.lower()).replace(",", " ").split() or [""]:
        if not (match := _ITEM.fullmatch(item)):
            raise _refusal(role, given, f"give {_FORMS}.")
        kind, first, last = match[1] or kind, int(match[2]), int(match[3] or match[2])
        if not first <= last <= MAX_LABEL:
            raise _refusal(role, given, f"{item} must run upwards, and to at most {MAX_LABEL:,}.")
        spans.append(Span(kind, first, last))
    return spans


def _refusal(role: str, given: Any, cause: str) -> OptionError:
    return OptionError(f"{option(role, given)}: {cause}", argument=role, value=given)


@contextmanager
def _refusing(role: str, given: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise _refusal(role, given, str(error)) from None


@dataclass(frozen=True)
class GivenEnds:
    """The ends that a user named before there was a model. One that is left out has no entry.

    Those in `conditions` and `unbound` mean nothing without a dataset, which `on` supplies.
    """

    spans: dict[str, list[Span]]
    conditions: dict[str, Condition]
    unbound: list[str]
    meeting: dict[str, StatesMeeting] = field(default_factory=dict)
    ligand: Any = None

    @property
    def are_given(self) -> bool:
        """Whether the user named either end."""
        return bool(self.spans or self.conditions or self.unbound)

    @classmethod
    def parse(cls, source: Any, target: Any, most_sets: int) -> "GivenEnds":
        """Refuses what is wrong whatever the model turns out to be."""
        given, spans, conditions, unbound = {"source": source, "target": target}, {}, {}, []
        for role, end in given.items():
            if Condition.is_meant(end):
                with _refusing(role, end):
                    conditions[role] = Condition.parse(end)
            elif isinstance(end, str) and end.strip().lower() == UNBOUND:
                unbound.append(role)
            elif end is not None:
                spans[role] = parse_end(end, role)
        for role in spans:
            if any(span.of_sets and span.last >= most_sets for span in spans[role]):
                cause = f"the sets are numbered from 0 to {most_sets - 1}."
                raise _refusal(role, given[role], cause)
        for a, b in product(*(spans.get(role, []) for role in given)):
            if a.of_sets == b.of_sets and a.first <= b.last and b.first <= a.last:
                shared = f"{'set' if a.of_sets else 'state'} {max(a.first, b.first)}"
                ends = f"{option('source')} and {option('target')}"
                raise OptionError(
                    f"{ends} must not overlap, but share {shared}.", argument="target"
                )
        return cls(spans, conditions, unbound)

    def on(self, features: Features, ligand: Any) -> "GivenEnds":
        """With what a dataset knows. Refuses what is wrong whatever its model turns out to be."""
        if self.unbound and ligand is None:
            cause = f"only data that were read with {option('ligand')} have an unbound state."
            raise _refusal(self.unbound[0], UNBOUND, cause)
        meeting = {}
        for role, condition in self.conditions.items():
            with _refusing(role, condition.text):
                meeting[role] = condition.on(features)
        return replace(self, meeting=meeting, ligand=ligand)

    def in_model(self, chain: Chain, sets: Partition) -> tuple[End | None, End | None]:
        """The source and the target, with a warning for states that cut across a condition."""
        source, target = (self._end(role, chain, sets) for role in ("source", "target"))
        for text in end_warnings(source, target):
            warn_caller(InputWarning(text))
        return source, target

    def _end(self, role: str, chain: Chain, sets: Partition) -> End | None:
        if role in self.unbound:
            assert self.ligand is not None
            return unbound_end(chain, self.ligand.unbound_label)
        if role in self.conditions:
            rows, notes, warnings = self.meeting[role].select(chain)
            return End(rows, self.conditions[role].text, notes + warnings, warnings)
        if (spans := self.spans.get(role)) is None:
            return None
        parts, hints = [], []
        for span in (span for span in spans if span.of_sets):
            if span.last >= len(sets):
                raise ValueError(
                    f"{option(role)} names set {span.last}, but the sets are numbered from 0 to "
                    f"{len(sets) - 1}. Fit with {option('n_sets')} for more."
                )
            for k in range(span.first, span.last + 1):
                parts.append(set_end(sets, k) if span.kind == "set" else core_end(chain, sets, k))
        if ranges := [np.arange(span.first, span.last + 1) for span in spans if not span.of_sets]:
            parts.append(states_end(chain, np.concatenate(ranges), role))
        if all(not span.kind and span.last < len(sets) for span in spans):
            k = spans[0].first
            hints = [
                f"{option(role)} was read as state labels. For metastable set {k}, write set:{k}."
            ]
        rows = np.unique(np.concatenate([part.rows for part in parts]))
        notes = hints + [note for part in parts for note in part.notes]
        return End(rows, " and ".join(part.name for part in parts), notes)


def end_warnings(*ends: End | None) -> list[str]:
    return [text for end in ends if end is not None for text in end.warnings]
