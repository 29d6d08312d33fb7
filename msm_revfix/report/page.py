"""The report: one HTML page that needs no other file and no network, and its figures as files."""

import base64
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from msm_revfix import __version__
from msm_revfix.core.printing import Table, printable
from msm_revfix.report.blocks import Part, Picture, pictures_in
from msm_revfix.report.figures import svg_of
from msm_revfix.report.methods import Methods, file_name_in
from msm_revfix.tables.matrix_text import csv_bytes

# The libraries that a result depends on, whose versions the report records.
_PACKAGES = ("deeptime", "pymanopt", "numpy", "scipy", "scikit-learn", "mdtraj", "numba")


@cache
def _versions() -> dict[str, str]:
    own = {"msm_revfix": __version__, "Python": platform.python_version()}
    return own | {name: version(name) for name in _PACKAGES}


def report_files(
    parts: list[Part], title: str, methods: Methods, options: dict[str, Any], folder: Path
) -> dict[str, bytes]:
    """The page, the figures and the methods, by their names in `folder`."""
    files: dict[str, bytes] = {}
    for picture in pictures_in(parts):
        files |= picture_files(picture, "figures/")
    settings = Table(("option", "value"), [(name, str(value)) for name, value in options.items()])
    page = _render(
        [*parts, methods.part()],
        files,
        title=title,
        whole=True,
        command=methods.call,
        settings=settings,
        versions=_versions(),
    )
    texts = {"report.html": page, file_name_in(folder): methods.markdown(_versions())}
    return files | {name: text.encode(errors="replace") for name, text in texts.items()}


def picture_files(picture: Picture, folder: str = "") -> dict[str, bytes]:
    """The picture as SVG and its numbers as CSV, by file name."""
    stem = folder + picture.name
    return {f"{stem}.svg": svg_of(picture), f"{stem}.csv": csv_bytes(picture.numbers)}


def first_screen(parts: list[Part], title: str) -> str:
    """The top of the report, as HTML whose styles leave the rest of a notebook alone."""
    parts = [part for part in parts if part.in_notebook]
    files = {f"figures/{picture.name}.svg": svg_of(picture) for picture in pictures_in(parts)}
    return _render(parts, files, title=title, whole=False)


def _render(parts: list[Part], files: dict[str, bytes], **more: Any) -> str:
    environment = Environment(
        loader=PackageLoader("msm_revfix.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,  # not our markup
    )
    return environment.get_template("page.html").render(
        more,
        parts=parts,
        kind=lambda block: type(block).__name__,
        encoded=lambda name: base64.b64encode(files[name]).decode(),
    )
