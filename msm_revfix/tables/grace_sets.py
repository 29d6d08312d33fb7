"""Grace files that hold one named data set after another. Those are features, and not runs."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import TextIO

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.printing import listed
from msm_revfix.tables.delimited import trimmed
from msm_revfix.tables.dialects import GRACE, Dialect
from msm_revfix.tables.headers import EIGENVECTOR, GRACE_LEGEND, grace_axes, names_a_run
from msm_revfix.tables.tables import ArrayTable, FrameTable
from msm_revfix.tables.text_layout import END_OF_SET, TextLayout, read_layout
from msm_revfix.tables.text_tables import TextTable, whole_lines

# As the run column, this word makes each data set a run.
EACH_SET = "set"
# The command that says which graph, and perhaps which of its data sets, the next lines are for.
_GRAPH = re.compile(r"@\s*(?:with|target)\s+g(\d+)(?:\.s(\d+))?", re.I)

# The first line of some data, and the name of each y column.
_Stretch = tuple[int, tuple[str, ...]]


def text_table(
    text: TextIO, layout: TextLayout, columns: list[str] | None, run_column: str | None
) -> tuple[FrameTable, list[str]]:
    """Return the table of a text, with any named data sets side by side, and notes on that."""
    table = TextTable(text, layout)
    has_names = any(layout.names[1:]) or any(map(GRACE_LEGEND.match, layout.comments))
    if not (layout.dialect and table.program == GRACE and has_names) or run_column == EACH_SET:
        return table, []
    y_columns = [
        k
        for k in range(1, len(layout.names))
        if k not in (*layout.dialect.derived, *table.text_columns)
    ]
    text.seek(0)
    stretches = list(_stretches(text, len(y_columns)))
    text.seek(0)
    table = TextTable(text, read_layout(text))
    groups = list(dict.fromkeys(names for _, names in stretches))
    every = list(chain(*groups))
    if len(groups) < 2 or not all(every) or all(map(_is_a_run, every)):
        return table, []
    if len(set(every)) < len(every):
        line = next(line for line, names in stretches if names != groups[0])
        raise ValueError(
            f"its legends change before line {line}. Cut the file in two there, and choose the "
            "columns by name."
        )
    if columns and set(columns) <= set(every):
        groups = [names for names in groups if set(names) & set(columns)]
    note = (
        f"its data sets {listed(every, 8)} are read side by side. If they are runs, give "
        f"{option('run_column', EACH_SET)}."
    )
    # Projections on eigenvectors cannot be runs, so they need no note.
    is_plain = all(map(EIGENVECTOR.fullmatch, every))
    return _side_by_side(table, y_columns, stretches, groups), [] if is_plain else [note]


def _is_a_run(name: str) -> bool:
    """Tell whether a legend is one such as "run 1"."""
    return names_a_run(name.rstrip("0123456789 _-#"))


def _stretches(text: TextIO, width: int) -> Iterator[_Stretch]:
    """Yield each stretch of data, which holds `width` data sets, named by the commands above it."""
    legends: dict[tuple[int, int], str] = {}  # By graph and data set.
    y_labels: dict[int, str] = {}  # By graph.
    graph = 0
    next_set = 0
    declared: list[int] = []  # The data sets that got a legend since the last data.
    target: int | None = None  # The data set that a command has chosen since then.
    in_data = False
    for line_number, line in _commands_and_starts(text):
        if not line.startswith(("@", END_OF_SET)):
            if in_data:
                continue
            first_set = min(declared, default=next_set) if target is None else target
            next_set = first_set + width
            names = [legends.get((graph, k), "") for k in range(first_set, next_set)]
            if width == 1 and EIGENVECTOR.fullmatch(y_labels.get(graph, "")):
                names = [y_labels[graph]]
            yield line_number, tuple(names)
            declared = []
            target = None
            in_data = True
        elif match := GRACE_LEGEND.match(line):
            declared.append(int(match[1] or match[2]))
            legends[graph, declared[-1]] = match[3]
            in_data = False
        elif match := _GRAPH.match(line):
            if int(match[1]) != graph:
                graph = int(match[1])
                next_set = 0
            target = int(match[2]) if match[2] else None
            in_data = False
        elif label := grace_axes([line]).get("y"):
            y_labels[graph] = label
        elif line == END_OF_SET:
            in_data = False


def _commands_and_starts(text: TextIO) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that are not comments, but for speed pass over most data."""
    first = 1
    in_data = False
    for part in whole_lines(text, []):
        if not in_data or "@" in part or END_OF_SET in part:
            for number, line in enumerate(map(trimmed, part.split("\n")), first):
                if line and not line.startswith(("#", "%")):
                    in_data = not line.startswith(("@", END_OF_SET))
                    yield number, line
        first += part.count("\n")


def _side_by_side(
    table: FrameTable,
    y_columns: list[int],
    stretches: list[_Stretch],
    groups: list[tuple[str, ...]],
) -> FrameTable:
    """Make a column for each name. Data sets of one name follow each other, as its runs."""
    loaded = table.load([0, *y_columns], [], [])
    starts = np.searchsorted(np.concatenate(loaded.lines), [line for line, _ in stretches[1:]])
    parts = defaultdict(list)
    for (_, names), part in zip(stretches, np.split(loaded.values.array, starts), strict=True):
        parts[names].append(part)
    sets = [np.concatenate(parts[names]) for names in groups]
    times = sets[0][:, 0]
    for names, other in zip(groups, sets, strict=True):
        if not np.array_equal(other[:, 0], times):
            raise InputError(
                f"its data sets {groups[0][0]!r} and {names[0]!r} have different times, so they "
                f"are not features of one run. Choose sets by name, or give "
                f"{option('run_column', EACH_SET)} if each is a run.",
                argument="run_column",
            )
    titles = ["time", *chain(*groups)]
    array = np.column_stack([times, *(part[:, 1:] for part in sets)])
    return ArrayTable(array, titles, Dialect(GRACE, titles))
