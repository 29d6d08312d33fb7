"""What `fit` and `demo` print about a study."""

import textwrap
from dataclasses import asdict
from typing import Any

import click

from msm_revfix.presentation.tables import cell
from msm_revfix.report.wording import as_options
from msm_revfix.validation.study import Study
from msm_revfix.validation.verdict import HEADLINES, judge

_MATRICES = ("transition_matrix", "stationary_distribution")


def echo_summary(study: Study, written: list[str]) -> None:
    model, time = study.model, study.time
    level, checks = judge(study)
    click.echo(
        f"{model.n_states:,} states from {study.n_frames:,} frames, at a lag of "
        f"{cell(model.lagtime * time.value)} {time.unit}\n\n{study.comparison}\n"
    )
    click.echo(HEADLINES[level])
    for check in checks:
        start = f"  {check.level:<8} {check.name:<12}"
        text = as_options(check.text)
        click.echo(
            textwrap.fill(
                text,
                100,
                initial_indent=start,
                subsequent_indent=" " * len(start),
                break_on_hyphens=False,
            )
        )
    click.echo("\nWrote " + "\n      ".join(written))


def summary(study: Study, written: list[str], notes: list[str]) -> dict[str, Any]:
    model, scan, row, sets = study.model, study.scan, study.at_lag, study.sets
    level, checks = judge(study)
    result, known = model.solver_results[0], slice(model.n_states - 1)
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
        "set_populations": [] if sets is None else sets.populations,
        "passage_times": [] if sets is None else sets.passage_times,
        "converged": result.converged,
        "error_bound": result.error_bound,
        "comparison": {
            name: {key: value for key, value in vars(fit).items() if key not in _MATRICES}
            for name, fit in fits.items()
        },
        "notes": notes + study.notes,
        "written": written,
    }
