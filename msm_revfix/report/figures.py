"""Pictures, drawn without pyplot so that no window is involved."""

import io
import os
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure

from msm_revfix.core.atomic import atomic_file
from msm_revfix.report.blocks import Picture

# The settings that the fixed margins of the pictures rely on, whatever the user's own style is.
_STYLE: Any = {
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Arial"],
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "legend.frameon": False,
    "text.usetex": False,
    "savefig.bbox": "standard",
    "svg.fonttype": "none",  # text that can be edited, and quicker to write than outlines
    "svg.hashsalt": "msm-revfix",  # so that the same picture gives the same file
    "svg.image_inline": True,
}


def figure_of(picture: Picture) -> Figure:
    margins = picture.margins
    with rc_context(_STYLE):
        figure = _Figure(figsize=picture.size, layout=None if margins else "constrained")
        picture.draw(_axes_within(figure, margins) if margins else figure.subplots())
        _add_fonts(figure)
    return figure


def svg_of(picture: Picture) -> bytes:
    return _saved(figure_of(picture), "svg")


class _Figure(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return _saved(self, "png", dpi=110)


def save_figure(result: Any, path: str | os.PathLike[str]) -> None:
    """Draw a result in the style of the report, and write the file whole or not at all.

    Args:
        result: anything with a method `plot(ax)`, such as the result of `implied_timescales`.
        path: its ending sets the format, such as .png, .svg or .pdf. An existing file is replaced.

    Example:
        >>> model = mr.RiemannianReversibleMSM().fit_fetch([0, 0, 1, 1, 0])
        >>> mr.save_figure(mr.free_energies(model), "energies.svg")
    """
    content = drawn(result, Path(path))
    with atomic_file(path) as file:
        file.write(content)


def drawn(result: Any, path: Path) -> bytes:
    """What `result.plot` draws, as the content of a file in the format of this path."""
    picture = Picture("", "", result.plot, {}, size=(7.2, 3.6), margins=None)
    return _saved(figure_of(picture), path.suffix[1:].lower())


def _add_fonts(figure: Figure) -> None:
    """Let an installed font draw each character of the user's that the usual font lacks."""
    # A search of the whole figure would make all its ticks, which takes as long as drawing them.
    texts = list(figure.texts)
    for ax in figure.axes:
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        if legend := ax.get_legend():
            texts += legend.get_texts()
    for text in texts:
        families = dict.fromkeys(map(_font_with, sorted(text.get_text())))
        text.set_fontfamily([*text.get_fontfamily(), *filter(None, families)])


@cache
def _font_with(character: str) -> str | None:
    """The name of a font that has this character; None if the usual one has it, or none does."""

    def has_it(path: str) -> bool:
        with suppress(OSError, RuntimeError):
            return bool(font_manager.get_font(path).get_char_index(ord(character)))
        return False

    if character.isascii() or has_it(font_manager.findfont("DejaVu Sans")):
        return None
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name)
    usable = (f for f in fonts if f.style == "normal" and "Last Resort" not in f.name)
    return next((font.name for font in usable if has_it(font.fname)), None)


def _saved(figure: Figure, file_format: str, dpi: int = 200) -> bytes:
    buffer = io.BytesIO()
    metadata = None
    with rc_context(_STYLE), warnings.catch_warnings():
        if file_format == "svg":
            metadata = {"Date": None}  # so that the same picture gives the same file
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw text
        figure.savefig(buffer, format=file_format, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


def _axes_within(figure: Figure, margins: tuple[float, ...]) -> Any:
    """The axis labels get fixed places at the edges, so the ticks need not be measured."""
    width, height = size = figure.get_size_inches()
    left, bottom, right, top = np.divide(margins, [*size, *size])
    ax = figure.add_axes((left, bottom, 1 - left - right, 1 - bottom - top))
    ax.xaxis.set_label_coords((1 + left - right) / 2, 0.2 / height, figure.transFigure)
    ax.yaxis.set_label_coords(0.2 / width, (1 + bottom - top) / 2, figure.transFigure)
    return ax
