"""From the options of `fit` to a checked model."""

from dataclasses import replace
from functools import partial

import click

from msm_revfix.cli import options as shared
from msm_revfix.cli.console import note, shows_progress, warn
from msm_revfix.cli.ends import find_paths
from msm_revfix.cli.inputs import Data, read_data
from msm_revfix.cli.workers import workers
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.settings import Settings
from msm_revfix.report.wording import as_options
from msm_revfix.workflow.lag_choice import choose_lag, gap_warnings
from msm_revfix.workflow.measurements import Study, analyse

lag_option = click.option(
    "--lag",
    default="auto",
    help="In frames, after --stride. 'auto' takes the shortest with converged timescales.",
    **shared.count_or_auto,
)


def study_files(options: shared.Options) -> tuple[Data, Study]:
    """Read the files, fit, and validate."""
    lag = None if options["lag"] == "auto" else options["lag"]
    settings = settings_from(lag or 1, shared.solver_params(options))
    progress = shows_progress(options["progress"])
    with workers(options["jobs"], options["scheduler"]) as n_jobs:
        data = read_data(options, lag, n_jobs, progress)
        note(data.notes)
        settings, gaps = (settings, []) if lag else _with_chosen_lag(settings, data)
        study = analyse(
            data.dtrajs,
            settings,
            data.time,
            n_sets=options["sets"],
            n_samples=options["bootstrap"],
            seed=options["seed"],
            n_jobs=n_jobs,
            progress=progress,
            method=options["error_bars"],
            find_paths=partial(find_paths, options),
            input_warnings=data.warnings + gaps,
        )
    notes = [] if lag else [_announce_lag(study), *gaps]
    raise_warnings(study.model.fit_warnings)
    return data, replace(study, notes=notes + study.notes)


def _with_chosen_lag(settings: Settings, data: Data) -> tuple[Settings, list[str]]:
    """The settings, and the warnings that a lag above 1 would hide, which this also prints."""
    frames = frames_of(data.dtrajs, settings)
    frames.runs.require_pairs(1, settings.delay)
    lag = choose_lag(frames, settings)
    gaps = [as_options(f"At lag 1: {w}") for w in gap_warnings(frames, settings)] if lag > 1 else []
    for problem in gaps:
        warn(problem)
    return replace(settings, lagtime=lag), gaps


def _announce_lag(study: Study) -> str:
    """Print and return what was chosen. It is the Lag check's finding, so the two always agree."""
    lag, delay = study.model.lagtime, study.model.settings["delay"]
    flags = f"--lag {lag}" + f" --delay {delay}" * (delay > 0)
    times = study.time.show(lag) + f", with a delay of {study.time.show(delay)}" * (delay > 0)
    if study.lag_finding.status == "converged":
        text = f"Chose {flags} ({times}): the shortest at which the slow timescales have converged."
        note([text])
    else:
        text = f"The slow timescales converge at no lag. Going on with {flags} ({times})."
        warn(text)
    return text
