"""The report: one HTML page that needs no other file and no network, and its figures as files."""

import base64
import platform
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from msm_revfix import __version__
from msm_revfix.presentation.tables import Table, percent, rounded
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
from msm_revfix.report.wording import as_options
from msm_revfix.workflow.verdict import HEADLINES, judge

_PACKAGES = ("deeptime", "pymanopt", "numpy", "scipy", "scikit-learn", "mdtraj", "numba")


@dataclass(frozen=True)
class _Image:
    address: str
    description: str
    width: int  # in CSS pixels


def report_files(findings: Findings, structures: list[str]) -> dict[str, bytes]:
    """The page and the figures, by file name. `structures` are lines on the frames written."""
    files, images = {}, {}
    for picture in pictures(findings):
        svg = files[f"figures/{picture.name}.svg"] = picture.svg()
        files[f"figures/{picture.name}.csv"] = csv_bytes(picture.numbers)
        address = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
        images[picture.name] = _Image(address, picture.description, round(96 * picture.size[0]))
    environment = Environment(
        loader=PackageLoader("msm_revfix.report", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"as_options": as_options, "rounded": rounded, "percent": percent}
    page = environment.get_template("page.html").render(
        _contents(findings), images=images, structures=structures, tables=_tables(findings)
    )
    return files | {"report.html": page.encode(errors="replace")}


def _contents(findings: Findings) -> dict[str, Any]:
    study, (level, checks) = findings.study, judge(findings.study)
    scan = study.scan
    slowest = [column[study.at_lag, 0] for column in (scan.timescales, scan.low, scan.high)]
    versions = {"msm_revfix": __version__, "Python": platform.python_version()}
    return {
        "findings": findings,
        "origin": findings.origin,
        "study": study,
        "model": study.model,
        "paths": findings.paths,
        "level": level,
        "headline": HEADLINES[level],
        "checks": checks,
        "unit": study.time.unit,
        "slowest": slowest if 0 < slowest[0] < np.inf else None,
        "method": tables.method_sentence(study, findings.origin.options.get("--weights")),
        "error_bars": tables.error_bar_sentence(study),
        "certificate": tables.certificate_sentence(study),
        "versions": versions | {name: version(name) for name in _PACKAGES},
    }


def _tables(findings: Findings) -> dict[str, Table]:
    study, sets, paths = findings.study, findings.study.sets, findings.paths
    options = [(name, str(value)) for name, value in findings.origin.options.items()]
    found = {
        "scan": study.scan._table(),
        "comparison": study.comparison._table(),
        "dropped": tables.dropped_table(study),
        "certificate": tables.certificate_table(study),
        "settings": Table(("option", "value"), options),
    }
    if tables.corrections(study):
        found["corrections"] = tables.corrections_table(study)
    if study.ck_test is not None:
        found["ck"] = study.ck_test._table()
    if sets is not None:
        found["sets"] = tables.sets_table(findings, sets)
        if np.isfinite(sets.passage_times).any():
            found["passages"] = tables.passage_table(findings, sets)
            found["rates"] = tables.rate_table(findings, sets)
        if findings.features:
            found["features"] = tables.features_table(findings, sets)
    if paths is not None:
        found["pathways"] = paths._pathway_table()
        if len(paths.transition_states):
            found["transition_states"] = tables.transition_state_table(paths)
    return found


def pictures(findings: Findings) -> Iterator[Picture]:
    study, clustered, states = findings.study, findings.origin.clustered, StateCharts(findings)
    plane = clustered and clustered.plane
    yield states.energies()
    if plane and np.isin(plane.labels, findings.chain.labels).any():
        yield from Maps(findings, plane).pictures()
    else:
        yield from states.in_place_of_maps()
    if study.sets is not None and len(study.sets) > 1:
        yield from set_pictures(findings, study.sets)
    if findings.paths is not None:
        yield pathways_picture(findings.paths, study.sets.names if study.sets else [])
    if np.any(np.isfinite(study.scan.timescales) & (study.scan.timescales > 0)):
        yield scan_picture(study.scan)
    if study.ck_test is not None:
        yield ck_picture(study.ck_test)
