"""`--source` and `--target`: states, sets and the cores of sets."""

import re
from dataclasses import dataclass
from itertools import product

import click
import numpy as np

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.ends import End, core_end, set_end, states_end
from msm_revfix.analysis.partition import Partition
from msm_revfix.analysis.paths import TransitionPaths, paths_between
from msm_revfix.chains.checks import MAX_LABEL
from msm_revfix.cli.options import Options, together
from msm_revfix.presentation.units import FrameTime

_ITEM = re.compile(r"(?:(state|label|set|core)s?[:=-]?)?([0-9]{1,9})(?:-([0-9]{1,9}))?")
_FORMS = "state labels such as 3,7-9, a metastable set such as set:0, or its core such as core:0"
_ROLES = ("source", "target")


@dataclass(frozen=True)
class Span:
    """Numbers from `first` to `last`. The `kind` is "" for labels that were not called so."""

    kind: str
    first: int
    last: int

    @property
    def of_sets(self) -> bool:
        return self.kind in ("set", "core")


def parse_end(text: str) -> list[Span]:
    """A prefix holds for the items after it, until the next prefix."""
    spans, kind = [], ""
    for item in re.sub(r"(?<=[a-z:=])\s+", "", text.lower()).replace(",", " ").split() or [""]:
        if not (match := _ITEM.fullmatch(item)):
            raise click.BadParameter(f"give {_FORMS}; got {text!r}.")
        kind, first, last = match[1] or kind, int(match[2]), int(match[3] or match[2])
        if not first <= last <= MAX_LABEL:
            raise click.BadParameter(f"{item} must run upwards, and to at most {MAX_LABEL:,}.")
        spans.append(Span(kind, first, last))
    return spans


def _checked(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    if text is not None:
        parse_end(text)
    return text


end_options = together(
    click.option(
        "--source",
        metavar="WHERE",
        callback=_checked,
        help=f"Where pathways start: {_FORMS}. By default one end of the slowest process.",
    ),
    click.option(
        "--target",
        metavar="WHERE",
        callback=_checked,
        help="Where they end, in the same form. By default the far end of the slowest process.",
    ),
)


def _given(options: Options) -> dict[str, list[Span]]:
    return {role: parse_end(options[role]) for role in _ROLES if options.get(role) is not None}


def check_ends(options: Options, most_sets: int) -> None:
    """Refuse what is wrong whatever the model turns out to be."""
    given = _given(options)
    for role, spans in given.items():
        if any(span.of_sets and span.last >= most_sets for span in spans):
            raise click.UsageError(
                f"--{role} {options[role]}: the sets are numbered from 0 to {most_sets - 1}."
            )
    for a, b in product(*(given.get(role, []) for role in _ROLES)):
        if a.of_sets == b.of_sets and a.first <= b.last and b.first <= a.last:
            shared = f"{'set' if a.of_sets else 'state'} {max(a.first, b.first)}"
            raise click.UsageError(f"--source and --target must not overlap, but share {shared}.")


def find_paths(
    options: Options, chain: Chain, sets: Partition | None, time: FrameTime
) -> TransitionPaths:
    if sets is None:
        raise ValueError("The model has no metastable sets, so it has no pathways.")
    ends = {role: _end(chain, sets, role, spans) for role, spans in _given(options).items()}
    return paths_between(chain, sets, ends.get("source"), ends.get("target"), time)


def _end(chain: Chain, sets: Partition, role: str, spans: list[Span]) -> End:
    parts, hints = [], []
    for span in (span for span in spans if span.of_sets):
        if span.last >= len(sets):
            raise ValueError(
                f"--{role} names set {span.last}, but the sets are numbered from 0 to "
                f"{len(sets) - 1}. Fit with --sets for more."
            )
        for k in range(span.first, span.last + 1):
            parts.append(set_end(sets, k) if span.kind == "set" else core_end(chain, sets, k))
    if ranges := [np.arange(span.first, span.last + 1) for span in spans if not span.of_sets]:
        parts.append(states_end(chain, np.concatenate(ranges), role))
    if all(not span.kind and span.last < len(sets) for span in spans):
        k = spans[0].first
        hints.append(f"--{role} was read as state labels. For metastable set {k}, write set:{k}.")
    rows = np.unique(np.concatenate([part.rows for part in parts]))
    notes = hints + [note for part in parts for note in part.notes]
    return End(rows, " and ".join(part.name for part in parts), notes)
