"""The report: one HTML page that needs no other file and no network, and its figures as files."""

import base64
import platform
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from msm_revfix import __version__
from msm_revfix.presentation.tables import Table, percent, rounded
from msm_revfix.report import method, tables
from msm_revfix.report.csv_file import csv_bytes
from msm_revfix.report.findings import Findings
from msm_revfix.report.gallery import pictures
from msm_revfix.report.wording import as_options
from msm_revfix.validation.verdict import HEADLINES, judge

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
        "method": method.method_sentence(study, findings.origin.options.get("--weights")),
        "error_bars": method.error_bar_sentence(study),
        "certificate": method.certificate_sentence(study),
        "versions": versions | {name: version(name) for name in _PACKAGES},
    }


def _tables(findings: Findings) -> dict[str, Table]:
    study, sets, paths = findings.study, findings.study.sets, findings.paths
    options = [(name, str(value)) for name, value in findings.origin.options.items()]
    found = {
        "scan": study.scan._table(),
        "comparison": study.comparison._table(),
        "dropped": tables.dropped_table(study),
        "certificate": method.certificate_table(study),
        "settings": Table(("option", "value"), options),
    }
    if method.corrections(study):
        found["corrections"] = method.corrections_table(study)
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
