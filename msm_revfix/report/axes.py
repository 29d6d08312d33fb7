"""What the figures share: colours, keys, and axes for times and logarithms.

matplotlib loads slowly, so it is imported only when something is drawn.
"""

from typing import Any

import numpy as np

from msm_revfix.core.units import FrameTime, literal, suited

# The colours after matplotlib's ten. They are dark enough for white text.
_FURTHER_COLOURS = (
    *("navy", "goldenrod", "darkgreen", "maroon", "indigo"),
    *("teal", "deeppink", "darkolivegreen", "black", "peru"),
)
# The most letters of a macrostate's name in a figure.
_NAME_LETTERS = 16
# In inches: the width of a letter of a key, the room around each name, and the height of a row.
_LETTER = 0.07
_GAP = 0.17
_ROW = 0.22


def axes_or_new(ax: Any) -> Any:
    """The axes that a user passed to a `plot` method, or else those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def macrostate_colour(number: int | np.integer) -> str:
    """The colour that a macrostate has in every picture. States outside all, at -1, are grey."""
    if number < 0:
        return "0.75"
    number %= 10 + len(_FURTHER_COLOURS)
    return f"C{number}" if number < 10 else _FURTHER_COLOURS[number - 10]


def log_axis(ax: Any, which: str) -> None:
    """Make the "x" or the "y" axis logarithmic, with round labels that keep clear of each other."""
    from msm_revfix.report.ticks import RoundLogLocator, plain_number

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(RoundLogLocator())
    axis.set_major_formatter(plain_number)
    axis.set_ticks([], minor=True)


def time_axis(ax: Any, which: str, quantity: str, unit: str, times: Any) -> None:
    """Label an axis in the unit in which these `times` are printed. Its data stay in `unit`."""
    from msm_revfix.report.ticks import plain_number

    factor, shown = suited(unit, times)
    axis = getattr(ax, f"{which}axis")
    axis.set_label_text(FrameTime(unit=shown).label(quantity))
    axis.set_major_formatter(lambda value, _: plain_number(value * factor))


def legend_label(name: str) -> str:
    """A user's name for a legend, which would leave out one that starts with an underscore."""
    text = literal(name, 24)
    return f" {text}" if text.startswith("_") else text


def legend_beside(ax: Any) -> Any:
    """Put the legend to the right of the axes, where it hides no data. Returns the axes."""
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def name_tag(name: str) -> tuple[str, str]:
    """A macrostate's name as a figure shows it, and the shape of the box around that."""
    return literal(name, _NAME_LETTERS), "circle,pad=0.2" if len(name) == 1 else "round,pad=0.25"


def macrostate_key(ax: Any, names: dict[int, str], title: str) -> None:
    """Put the macrostates' names, by their numbers, on their colours at the top of the figure.

    The margin has room for one row. If more are needed, the figure's axes make way.
    """
    if len(names) < 2:
        return
    figure = ax.figure
    width, height = figure.get_size_inches()
    left = _LETTER * len(title) + 0.2
    rows: list[list[tuple[int, float]]] = [[]]  # each macrostate, and the middle of its tag
    ends = [0.0]
    for k, name in names.items():
        size = _LETTER * min(len(name), _NAME_LETTERS) + _GAP
        if rows[-1] and left + ends[-1] + size > width:
            rows.append([])
            ends.append(0.0)
        rows[-1].append((k, ends[-1] + size / 2))
        ends[-1] += size
    left = max(left, min(0.55 * width - max(ends) / 2, width - max(ends)))
    style = {"va": "center", "size": 8}
    figure.text((left - 0.04) / width, 1 - 0.14 / height, title, ha="right", **style)
    for number, row in enumerate(rows):
        for k, middle in row:
            text, shape = name_tag(names[k])
            box = {"boxstyle": shape, "fc": macrostate_colour(k), "lw": 0}
            place = (left + middle) / width, 1 - (0.14 + _ROW * number) / height
            figure.text(*place, text, ha="center", c="white", bbox=box, **style)
    for own in figure.axes if len(rows) > 1 else ():
        lowest = min(each.get_position().y0 for each in figure.axes)
        x, y, across, up = own.get_position().bounds
        share = 1 - _ROW * (len(rows) - 1) / (height * (1 - lowest))
        own.set_position((x, lowest + (y - lowest) * share, across, up * share))


def macrostate_ticks(ax: Any, names: list[str]) -> None:
    """Name the macrostates along the x axis. Words are slanted, and need `tick_room` below."""
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if tick_room(names) else {}
    size = 9 if len(names) <= 15 else 6
    ax.set_xticks(range(len(names)), [name_tag(name)[0] for name in names], size=size, **slant)


def tick_room(names: list[str]) -> float:
    """The inches that `macrostate_ticks` needs below the axis beyond those for a number."""
    longest = min(max(map(len, names)), _NAME_LETTERS)
    return 0.0 if longest <= 2 or longest * len(names) <= 36 else 0.7 * _LETTER * longest


def draw_log_intervals(
    ax: Any, x: np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any
) -> None:
    """Bars on a logarithmic y axis. One without an end runs to the edge, and ends in an arrow."""
    log_axis(ax, "y")
    known = np.r_[value, low, high]
    known = known[np.isfinite(known) & (known > 0)]
    if not len(known):
        return
    open_below = low == 0
    open_above = np.isinf(high)
    bottom = known.min() / (3 if open_below.any() else 1.15)
    top = known.max() * (3 if open_above.any() else 1.15)
    # matplotlib draws no infinite bar, so each is cut at the edges.
    bars = ax.vlines(x, *np.clip([low, high], bottom, top), **style)
    colours = np.broadcast_to(bars.get_color(), (len(x), 4))
    for is_open, edge, marker in ((open_above, top, "^"), (open_below, bottom, "v")):
        heights = np.full(is_open.sum(), edge)
        ax.scatter(x[is_open], heights, 24, colours[is_open], marker=marker, lw=0, clip_on=False)
    ax.set_ylim(bottom, top)


def finish_process_axes(ax: Any, times: np.ndarray, time_unit: str) -> Any:
    """Label a plot of `times` against the numbers of their processes."""
    ax.set(xlabel="process", xticks=np.arange(1, len(times) + 1))
    log_axis(ax, "y")
    time_axis(ax, "y", "timescale", time_unit, times)
    ax.legend()
    return ax
