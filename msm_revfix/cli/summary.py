"""What `fit`, `demo` and `paths` print."""

import os
import textwrap
from dataclasses import asdict, replace
from typing import Any

import click
import numpy as np

from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.cli.console import echo_json
from msm_revfix.cli.results import Written
from msm_revfix.presentation.tables import several
from msm_revfix.report import tables
from msm_revfix.report.findings import Findings
from msm_revfix.report.tables import passage_table, sets_table
from msm_revfix.report.wording import as_options
from msm_revfix.validation.counted_passages import CountedPassages
from msm_revfix.workflow.measurements import Study
from msm_revfix.workflow.verdict import HEADLINES, judge

_MATRICES = ("transition_matrix", "stationary_distribution")
_WIDTH = 100


def echo_results(findings: Findings, written: Written, as_json: bool) -> None:
    if as_json:
        echo_json(
            _summary(findings) | _method(findings.study) | _mechanism(findings) | _files(written)
        )
        return
    study = findings.study
    click.echo(
        f"{several(study.model.n_states, 'state')} from {study.n_frames:,} frames, at a lag of "
        f"{study.time.show(study.model.lagtime)}\n\n{study.comparison}\n"
    )
    _echo_mechanism(findings)
    about = [tables.method_sentence(study, findings.origin.options.get("--weights")), *study.notes]
    if study.model.delay_correction is not None or not tables.is_proven(study):
        about.append(tables.certificate_sentence(study))
    click.echo("\n".join(map(_wrapped, about)) + "\n")
    _echo_verdict(study)
    echo_written(written.files)


def _echo_mechanism(findings: Findings) -> None:
    sets, paths = findings.study.sets, findings.paths
    if sets is not None and len(sets) > 1:
        click.echo(f"{sets_table(findings, sets)}\n")
        table = str(passage_table(findings, sets))
        if np.isfinite(sets.passage_times).any() and table.index("\n") <= _WIDTH:
            click.echo(f"{table}\n")
    if paths is not None:
        click.echo(f"{replace(paths, notes=[])}\n")
    if notes := findings.mechanism_notes:
        click.echo("\n".join(_wrapped(note) for note in notes) + "\n")


def _echo_verdict(study: Study) -> None:
    level, checks = judge(study)
    click.echo(HEADLINES[level])
    for check in checks:
        click.echo(_wrapped(check.text, f"  {check.level:<8} {check.name:<12}"))


def _wrapped(text: str, start: str = "") -> str:
    indents: Any = {"initial_indent": start, "subsequent_indent": " " * len(start)}
    return textwrap.fill(as_options(text), _WIDTH, break_on_hyphens=False, **indents)


def echo_written(files: list[str]) -> None:
    """The figures take one line for all of them."""
    folders = [os.path.dirname(name) for name in files]
    lines = [name for name, folder in zip(files, folders, strict=True) if folder == folders[0]]
    if n_more := len(files) - len(lines):
        lines.append(
            f"{os.path.join(folders[-1], '')} ({several(n_more // 2, 'figure')}, as SVG and CSV)"
        )
    if lines:
        click.echo("\nWrote " + "\n      ".join(lines))


def _summary(findings: Findings) -> dict[str, Any]:
    study, origin = findings.study, findings.origin
    model, scan, row, (level, checks) = study.model, study.scan, study.at_lag, judge(study)
    known = slice(model.n_states - 1)
    fits = {"nearest": study.comparison.nearest, "mle": study.comparison.mle}
    return {
        "verdict": level,
        "checks": [asdict(check) | {"text": as_options(check.text)} for check in checks],
        "n_frames": study.n_frames,
        "n_states": model.n_states,
        "n_connected_sets": model.n_connected_msms,
        "dropped_share": study.dropped_share,
        "lag": model.lagtime,
        "time_unit": study.time.unit,
        "timescales": scan.timescales[row, known],
        "timescales_low": scan.low[row, known],
        "timescales_high": scan.high[row, known],
        "populations": model.populations(),
        "mle_cut_off": study.comparison.mle_cut_off,
        "comparison": {
            name: {key: value for key, value in vars(fit).items() if key not in _MATRICES}
            for name, fit in fits.items()
        },
        "notes": origin.warnings + origin.notes + study.notes + findings.mechanism_notes,
    }


def _method(study: Study) -> dict[str, Any]:
    settings, result = study.model.settings, study.model.solver_results[0]
    record = study.model.delay_correction
    return {
        "objective": settings["objective"],
        "weights": settings["weights"] or "none",
        "delay": settings["delay"],
        "delay_correction": tables.corrections(study),
        "population_shift": record.population_shift if record else 0.0,
        "converged": result.converged,
        "error_bound": result.error_bound,
        "error_bound_is_proven": tables.is_proven(study),
        "distance": result.distance,
        "error_bars": study.method,
    }


def _mechanism(findings: Findings) -> dict[str, Any]:
    sets, paths = findings.study.sets, findings.paths
    found: dict[str, Any] = {"set_labels": [] if sets is None else list(sets)}
    estimates = {"set_populations": findings.populations, "passage_times": findings.passage_times}
    for key, values in estimates.items():
        found |= dict(zip((key, f"{key}_low", f"{key}_high"), values, strict=True))
    features = [
        {
            "name": findings.feature_title(feature),
            "separation": feature.separation,
            "best_for_sets": feature.marks,
            "set_means": feature.means,
        }
        for feature in findings.features
    ]
    return found | {
        "set_free_energies": findings.set_energies,
        "energy_unit": findings.energies.unit,
        "rates": [] if sets is None else sets.rates,
        "paths": None if paths is None else paths_summary(paths, findings.study.counted),
        "telling_features": features,
    }


def _files(written: Written) -> dict[str, Any]:
    return {"structures": written.structures, "samples": written.samples, "written": written.files}


def paths_summary(paths: TransitionPaths, counted: CountedPassages | None) -> dict[str, Any]:
    same = ("description", "source", "target", "time_unit", "mfpt", "rate", "flux")
    intervals = ("mfpt_low", "mfpt_high", "rate_low", "rate_high")
    return {name: getattr(paths, name) for name in (*same, *intervals)} | {
        "counted": counted and vars(counted),
        "pathways": [asdict(pathway) for pathway in paths.pathways],
        "transition_states": paths.transition_states,
        "committor": dict(zip(paths.labels.tolist(), paths.committor.tolist(), strict=True)),
        "notes": paths.notes,
    }
