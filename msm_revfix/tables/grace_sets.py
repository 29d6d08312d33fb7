"""Grace files that hold one named data set after another. Those are features, and not runs."""

import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.printing import listed
from msm_revfix.tables.dialects import GRACE, Dialect
from msm_revfix.tables.headers import EIGENVECTOR, GRACE_LEGEND, grace_axes, names_a_run
from msm_revfix.tables.tables import ArrayTable, FrameTable, TextTable
from msm_revfix.tables.text_tables import END_OF_SET, TextLayout, read_layout, whole_lines

EACH_SET = "set"  # as the run column, it makes each data set a run
_GRAPH = re.compile(r"@\s*(?:with|target)\s+g(\d+)(?:\.s(\d+))?", re.I)
_Block = tuple[int, tuple[str, ...]]  # its first line, and the name of each of its y columns


def text_table(
    text: TextIO,
    layout: TextLayout,
    taken: list[str],
    columns: list[str] | None,
    run_column: str | None,
) -> tuple[FrameTable, list[str]]:
    """The table of a text file, with its named data sets side by side, and notes on that."""
    table = TextTable(text, layout, taken)
    has_names = any(layout.names[1:]) or any(map(GRACE_LEGEND.match, layout.comments))
    if not (layout.dialect and layout.dialect.program == GRACE and has_names):
        return table, []
    y_columns = [
        k
        for k in range(1, len(layout.names))
        if k not in (*layout.dialect.derived, *table.text_columns)
    ]
    text.seek(0)
    blocks = list(_blocks(text, len(y_columns)))
    text.seek(0)
    table = TextTable(text, *read_layout(text))
    groups = list(dict.fromkeys(names for _, names in blocks))
    every = [name for names in groups for name in names]
    if len(groups) < 2 or not all(every) or run_column == EACH_SET or all(map(_is_a_run, every)):
        return table, []
    if len(set(every)) < len(every):
        raise ValueError(
            f"its legends change before line {next(n for n, g in blocks if g != groups[0])}. Cut "
            "the file in two there, and choose the columns by name."
        )
    if columns and set(columns) <= set(every):
        groups = [names for names in groups if set(names) & set(columns)]
    note = (
        f"its data sets {listed(every, 8)} are read side by side. If they are runs, give "
        f"{option('run_column', EACH_SET)}."
    )
    is_plain = all(map(EIGENVECTOR.fullmatch, every))
    return _side_by_side(table, y_columns, blocks, groups), [] if is_plain else [note]


def _is_a_run(name: str) -> bool:
    return names_a_run(name.rstrip("0123456789 _-#"))


def _blocks(text: TextIO, width: int) -> Iterator[_Block]:
    """Each stretch of data, named by the commands above it. It holds `width` sets."""
    legends: dict[tuple[int, int], str] = {}
    labels: dict[int, str] = {}
    graph, number, in_data = 0, 0, False
    declared: list[int] = []  # the sets that got a legend since the last data
    target: int | None = None
    for line_number, line in _commands_and_starts(text):
        if not line.startswith(("@", END_OF_SET)):
            if not in_data:
                number = min(declared, default=number) if target is None else target
                names = [legends.get((graph, number + k), "") for k in range(width)]
                if width == 1 and EIGENVECTOR.fullmatch(labels.get(graph, "")):
                    names = [labels[graph]]
                yield line_number, tuple(names)
                number, declared, target, in_data = number + width, [], None, True
        elif match := GRACE_LEGEND.match(line):
            declared.append(int(match[1] or match[2]))
            legends[graph, declared[-1]], in_data = match[3], False
        elif match := _GRAPH.match(line):
            number = number if int(match[1]) == graph else 0
            graph, target, in_data = int(match[1]), int(match[2]) if match[2] else None, False
        elif "y" in (axes := grace_axes([line])):
            labels[graph] = axes["y"]
        elif line == END_OF_SET:
            in_data = False


def _commands_and_starts(text: TextIO) -> Iterator[tuple[int, str]]:
    """The numbered lines that are not comments. Most lines of data are passed over, for speed."""
    first, in_data = 1, False
    for part in whole_lines(text):
        if not in_data or "@" in part or END_OF_SET in part:
            for number, raw in enumerate(part.split("\n"), first):
                if (line := raw.strip(" \t\r\ufeff")) and not line.startswith(("#", "%")):
                    in_data = not line.startswith(("@", END_OF_SET))
                    yield number, line
        first += part.count("\n")


def _side_by_side(
    table: FrameTable, y_columns: list[int], blocks: list[_Block], groups: list[tuple[str, ...]]
) -> FrameTable:
    """One column for each name. Sets of one name follow each other, as the runs of a feature."""
    loaded = table.load([0, *y_columns], [], [])
    starts = np.searchsorted(np.concatenate(loaded.lines), [line for line, _ in blocks[1:]])
    parts: dict[tuple[str, ...], list[np.ndarray]] = {names: [] for _, names in blocks}
    for (_, names), part in zip(blocks, np.split(loaded.values.array, starts), strict=True):
        parts[names].append(part)
    sets = [np.concatenate(parts[names]) for names in groups]
    for names, other in zip(groups, sets, strict=True):
        if not np.array_equal(other[:, 0], sets[0][:, 0]):
            raise InputError(
                f"its data sets {groups[0][0]!r} and {names[0]!r} have different times, so they "
                f"are not features of one run. Choose sets by name, or give "
                f"{option('run_column', EACH_SET)} if each is a run.",
                argument="run_column",
            )
    titles = ["time", *(name for names in groups for name in names)]
    array = np.column_stack([sets[0][:, 0], *(part[:, 1:] for part in sets)])
    return ArrayTable(array, titles, Dialect(GRACE, titles))
