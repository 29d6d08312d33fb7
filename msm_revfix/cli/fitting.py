"""From the options of `fit` to a checked model."""

from dataclasses import replace

import click

from msm_revfix.cli import options as shared
from msm_revfix.cli.console import note, shows_progress, warn
from msm_revfix.cli.inputs import Data, read_data
from msm_revfix.cli.workers import workers
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.settings import Settings
from msm_revfix.report.wording import as_options
from msm_revfix.validation.fitting import frames_of, settings_from
from msm_revfix.validation.lag_choice import choose_lag, gap_warnings
from msm_revfix.validation.study import Study, analyse

lag_option = click.option(
    "--lag",
    required=True,
    help="In frames, after --stride. 'auto' takes the shortest with level timescales.",
    **shared.count_or_auto,
)


def study_files(options: shared.Options) -> tuple[Data, Study]:
    """Read the files, fit, and validate."""
    lag = None if options["lag"] == "auto" else options["lag"]
    settings = settings_from(lag or 1, shared.solver_params(options))
    notes: list[str] = []
    progress = shows_progress(options["progress"])
    with workers(options["jobs"], options["scheduler"]) as n_jobs:
        data = read_data(options, lag, n_jobs, progress)
        note(data.notes)
        if lag is None:
            settings, notes = _with_chosen_lag(settings, data, options["seed"])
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
        )
    raise_warnings(study.model.fit_warnings)
    return data, replace(study, notes=notes + study.notes)


def _with_chosen_lag(settings: Settings, data: Data, seed: int) -> tuple[Settings, list[str]]:
    """The settings, and what was chosen in words, which this also prints."""
    frames = frames_of(data.dtrajs, settings)
    frames.runs.require_pairs(1, settings.delay)
    choice = choose_lag(frames, settings, not shared.was_given("delay"), seed)
    flags = f"--lag {choice.lagtime}" + f" --delay {choice.delay}" * (choice.delay > 0)
    times = data.time.show(choice.lagtime)
    if choice.delay:
        times += f", with a delay of {data.time.show(choice.delay)}"
    if choice.is_level:
        text = f"Chose {flags} ({times}): the shortest from which the slow timescales are level."
        note([text])
    else:
        text = (
            f"The slow timescales are level at no lag. Going on with {flags} ({times}). "
            "Use finer states or longer trajectories."
        )
        warn(text)
    gaps = [f"At lag 1: {warning}" for warning in gap_warnings(frames, settings)]
    for problem in gaps:
        warn(problem)
    return replace(settings, lagtime=choice.lagtime, delay=choice.delay), [
        text,
        *map(as_options, gaps),
    ]
