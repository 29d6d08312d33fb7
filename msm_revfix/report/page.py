"""The report: one HTML page that needs no other file and no network, and its figures as files."""

import base64
import platform
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from msm_revfix import __version__
from msm_revfix.presentation.tables import Table, printable, rounded
from msm_revfix.presentation.units import FrameTime, suited
from msm_revfix.report import tables
from msm_revfix.report.charts import (
    StateCharts,
    ck_picture,
    pathways_picture,
    scan_picture,
    set_pictures,
)
from msm_revfix.report.figures import Picture, csv_bytes
from msm_revfix.report.findings import Findings
from msm_revfix.report.maps import Maps
from msm_revfix.runtime.messages import either, option

_PACKAGES = ("deeptime", "pymanopt", "numpy", "scipy", "scikit-learn", "mdtraj", "numba")


@dataclass(frozen=True)
class _Image:
    address: str
    description: str
    width: int  # in CSS pixels

    @classmethod
    def of(cls, picture: Picture, svg: bytes) -> "_Image":
        address = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
        return cls(address, picture.description, round(96 * picture.size[0]))


def report_files(findings: Findings, structures: list[str]) -> dict[str, bytes]:
    """The page and the figures, by file name. `structures` are lines on the frames written."""
    files, images = {}, {}
    for picture in pictures(findings):
        svg = files[f"figures/{picture.name}.svg"] = picture.svg()
        files[f"figures/{picture.name}.csv"] = csv_bytes(picture.numbers)
        images[picture.name] = _Image.of(picture, svg)
    versions = {"msm_revfix": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _PACKAGES}
    rest = {"structures": structures, "tables": _tables(findings), "versions": versions}
    page = _render(findings, images, whole=True, **rest)
    return files | {"report.html": page.encode(errors="replace")}


def first_screen(findings: Findings) -> str:
    """The verdict and the free energy, as HTML whose styles leave the rest of a notebook alone."""
    shown = {picture.name: picture for picture in pictures(findings)}
    names = ("free-energy", "sets") if "free-energy" in shown else ("states", "eigenvector-1")
    images = {name: _Image.of(shown[name], shown[name].svg()) for name in names if name in shown}
    return _render(findings, images, whole=False)


def _render(findings: Findings, images: dict[str, _Image], **more: Any) -> str:
    measured, scan = findings.measured, findings.measured.scan
    slowest = [column[measured.at_lag, 0] for column in (scan.timescales, scan.low, scan.high)]
    environment = Environment(
        loader=PackageLoader("msm_revfix.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,  # not our markup
    )
    return environment.get_template("page.html").render(
        more,
        findings=findings,
        origin=findings.origin,
        verdict=findings.verdict,
        measured=measured,
        model=measured.model,
        paths=measured.paths,
        binding=findings.binding,
        images=images,
        slowest=slowest if 0 < slowest[0] < np.inf else None,
        method=tables.method_sentence(measured, findings.chose_weights),
        error_bars=tables.error_bar_sentence(measured),
        certificate=tables.certificate_sentence(measured),
        time=partial(_estimate, measured.time.unit, False),
        rate=partial(_estimate, measured.time.unit, True),
        option=option,
        either=either,
    )


def _estimate(unit: str, is_rate: bool, *values: float) -> tuple[str, str]:
    """A time or a rate with its unit, and the words for the interval that its ends give."""
    factor, unit = suited(unit, 1 / values[0] if is_rate else values[0])
    factor, unit = (1 / factor, FrameTime(unit=unit).per) if is_rate else (factor, unit)
    value, *ends = (rounded(number * factor) for number in values)
    if len(values) == 1 or np.isnan(values[1]):
        return f"{value} {unit}", ""
    reach = f"{ends[0]} to {ends[1]} {unit}"
    reach = f"from {ends[0]} {unit}, with no upper end" if values[2] == np.inf else reach
    return f"{value} {unit}", f" (95% interval {reach})"


def _tables(findings: Findings) -> dict[str, Table]:
    measured, sets, paths = findings.measured, findings.measured.sets, findings.paths
    options = [(name, str(value)) for name, value in findings.origin.options.items()]
    found = {
        "scan": measured.scan._table(),
        "comparison": measured.comparison._table(),
        "dropped": tables.dropped_table(measured),
        "certificate": tables.certificate_table(measured),
        "settings": Table(("option", "value"), options),
    }
    if tables.corrections(measured):
        found["corrections"] = tables.corrections_table(measured)
    if measured.ck_test is not None:
        found["ck"] = measured.ck_test._table()
    if sets is not None:
        found["sets"] = tables.sets_table(findings, sets)
        if np.isfinite(sets.passage_times).any():
            found["passages"] = tables.passage_table(findings, sets)
            found["rates"] = tables.rate_table(findings, sets)
        if findings.contacts:
            found["contacts"] = tables.contact_table(findings, sets)
        if findings.features:
            found["features"] = tables.features_table(findings, sets)
    if paths is not None:
        found["pathways"] = paths._pathway_table()
        if len(paths.transition_states):
            found["transition_states"] = tables.transition_state_table(paths)
    return found


def pictures(findings: Findings) -> Iterator[Picture]:
    measured, clustered, states = (
        findings.measured,
        findings.origin.clustered,
        StateCharts(findings),
    )
    plane = clustered and clustered.plane
    yield states.energies()
    if plane and np.isin(plane.labels, findings.chain.labels).any():
        yield from Maps(findings, plane).pictures()
    else:
        yield from states.in_place_of_maps()
    if measured.sets is not None and len(measured.sets) > 1:
        yield from set_pictures(findings, measured.sets)
    if findings.paths is not None:
        names = measured.sets.names if measured.sets else []
        yield pathways_picture(findings.paths, names, findings.contacts)
    if np.any(np.isfinite(measured.scan.timescales) & (measured.scan.timescales > 0)):
        yield scan_picture(measured.scan)
    if measured.ck_test is not None:
        yield ck_picture(measured.ck_test)
