"""The report: one HTML page that needs no other file and no network."""

import base64
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from msm_revfix import __version__
from msm_revfix.analysis.energies import FreeEnergies
from msm_revfix.presentation.tables import Table, cell
from msm_revfix.report.figures import draw_states, draw_surface, render
from msm_revfix.report.wording import as_options
from msm_revfix.trajectories.streaming import Plane
from msm_revfix.validation.study import Study
from msm_revfix.validation.verdict import HEADLINES, judge

_PACKAGES = ("deeptime", "pymanopt", "numpy", "scipy", "scikit-learn", "mdtraj", "numba")
_LISTED = 20


@dataclass(frozen=True)
class Origin:
    """Where the data came from, and how to get the same result again."""

    title: str
    command: str
    options: dict[str, Any]
    notes: list[str]
    plane: Plane | None = None
    structures: dict[int, str] | None = None  # by metastable set; None unless the input is MD


def report_page(study: Study, energies: FreeEnergies, origin: Origin) -> str:
    model, time, scan, row = study.model, study.time, study.scan, study.at_lag
    level, checks = judge(study)
    states = partial(draw_states, study, energies, origin.structures is None)
    surface = origin.plane and partial(draw_surface, study, energies, origin.plane)
    versions = {"msm_revfix": __version__, "Python": platform.python_version()}
    environment = Environment(
        loader=PackageLoader("msm_revfix.report", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["as_options"] = as_options
    return environment.get_template("page.html").render(
        origin=origin,
        study=study,
        model=model,
        level=level,
        headline=HEADLINES[level],
        checks=checks,
        lag=cell(model.lagtime * time.value),
        unit=time.unit,
        slowest=[cell(column[row, 0]) for column in (scan.timescales, scan.low, scan.high)],
        surface_picture=surface and _picture(surface, 4.8),
        states_picture=_picture(states, 4.4 if surface else 7.2),
        scan_picture=model.n_states > 1
        and np.isfinite(scan.timescales).any()
        and _picture(scan.plot),
        scan_table=scan._table(),
        ck_picture=study.ck_test and _picture(study.ck_test.plot),
        ck_table=study.ck_test and study.ck_test._table(),
        sets_table=_sets_table(study, origin),
        comparison_table=study.comparison._table(),
        dropped_table=_dropped_table(study),
        certificate_table=_certificate_table(study),
        settings_table=Table(("option", "value"), [(k, str(v)) for k, v in origin.options.items()]),
        versions=versions | {name: version(name) for name in _PACKAGES},
    )


def _picture(draw: Callable, width: float = 7.2) -> str:
    return "data:image/png;base64," + base64.b64encode(render(draw, width=width)).decode()


def _sets_table(study: Study, origin: Origin) -> Table | None:
    if (sets := study.sets) is None:
        return None
    numbers, time = range(len(sets)), study.time
    header = ["set", "population", "states", "typical state"]
    header += [f"to set {k} ({time.unit})" for k in numbers]
    rows = [
        [
            k,
            sets.populations[k],
            np.count_nonzero(sets.assignment == k),
            sets.typical_labels[k] if sets.typical_labels[k] >= 0 else "-",
            *sets.passage_times[k],
        ]
        for k in numbers
    ]
    notes = [f"Set {k}: {text}" for k, text in (origin.structures or {}).items()]
    if len(sets) > 1 and np.isnan(sets.passage_times).all():
        notes.append(
            "There are no passage times: the model is disconnected, or too large for them."
        )
    return Table(header, rows, notes)


def _dropped_table(study: Study) -> Table:
    model, histogram = study.model, study.counts.histogram
    kept = model.state_symbols()
    in_sets = np.concatenate([count_model.state_symbols for count_model in model.count_models])
    others, loose = in_sets[len(kept) :], np.setdiff1d(np.flatnonzero(histogram), in_sets)
    parts = [
        ("in the model", len(kept), histogram[kept].sum()),
        (f"in {model.n_connected_msms - 1} smaller sets", len(others), histogram[others].sum()),
        ("in states never returned to", len(loose), histogram[loose].sum()),
        ("unassigned (label -1)", "-", study.n_frames - histogram.sum()),
    ]
    rows = [(*part, f"{part[2] / study.n_frames:.2%}") for part in parts]
    dropped = np.sort(np.r_[others, loose]).tolist()
    listed = ", ".join(map(str, dropped[:_LISTED])) + ", and more" * (len(dropped) > _LISTED)
    note = (
        f"Labels outside the model: {listed}. See states.csv."
        if dropped
        else "No state was dropped."
    )
    return Table(("frames", "states", "count", "share"), rows, [note])


def _certificate_table(study: Study) -> Table:
    result = study.model.solver_results[0]
    rows = [
        ("solver", study.model.settings["solver"]),
        ("converged", result.converged),
        ("steps", result.n_iter),
        ("proven distance to the exact optimum, at most", result.error_bound),
        ("relative distance from the counts' matrix", result.relative_distance),
        ("detailed-balance residual", result.detailed_balance_residual),
        ("stationarity residual", result.stationarity_residual),
        ("row-sum residual", result.stochasticity_residual),
    ]
    return Table(("largest set", "value"), rows)
