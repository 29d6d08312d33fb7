"""`msm-revfix paths`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json
from msm_revfix.cli.ends import end_options, find_paths
from msm_revfix.cli.folder import check_folder, draft_in, publish
from msm_revfix.cli.states_file import read_sets
from msm_revfix.cli.summary import echo_written, paths_summary
from msm_revfix.io.columns import read_state_series
from msm_revfix.io.model_file import load
from msm_revfix.msm.estimator import frames_of
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.units import FrameTime
from msm_revfix.report.figures import csv_bytes
from msm_revfix.validation.counted_passages import CountedPassages
from msm_revfix.validation.resampling import Resampling
from msm_revfix.workflow.measurements import count_transition, paths_with_intervals, was_fitted_to

_OF_PATHS = re.compile(r"pathways\.(svg|csv)|committor\.csv")


@click.command(context_settings=shared.CONTEXT)
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False))
@end_options
@click.option(
    "--out", type=click.Path(file_okay=False), help="A folder for the picture and the committor."
)
@shared.validation_options
@shared.seed_option
@shared.output_options
def paths(**options: Any) -> None:
    """Print pathways and rates from the results of fit, without reading its input again.

    DIR is the --out of fit, and the sets are those of its report.

    \b
    Examples:
      msm-revfix paths results --source core:0 --target core:2
      msm-revfix paths results --source 3,7-9 --target set:1 --out binding
    """
    folder, out = Path(options["folder"]), options["out"] and Path(options["out"])
    for name in ("model.npz", "states.csv"):
        if not (folder / name).is_file():
            raise ValueError(f"{folder} has no {name}. Give the folder that fit wrote with --out.")
    earlier = check_folder(out, options["force"], ours=_OF_PATHS) if out else []
    model = load(folder / "model.npz")
    chain, about = Chain(model), model.metadata
    sets = read_sets(folder / "states.csv", chain, about.get("n_sets", 0))
    time = FrameTime(about.get("frame_time", 1.0), about.get("time_unit", "frames"))
    found, written = find_paths(options, chain, sets, time), []
    found, counted = _with_errors(found, model, folder / "dtrajs.npz", time, options)
    if out:
        with draft_in(out) as draft:
            _write(draft, found, sets.names if sets else [])
            written = publish(draft, out, earlier)
    if options["as_json"]:
        echo_json(paths_summary(found, counted) | {"written": written})
    else:
        click.echo(found)
        if counted is not None:
            click.echo(f"\n{counted}")
        echo_written(written)


def _with_errors(
    found: TransitionPaths,
    model: ReversibleMSM,
    path: Path,
    time: FrameTime,
    options: shared.Options,
) -> tuple[TransitionPaths, CountedPassages | None]:
    """With error bars and the counted passages, if the folder has the model's trajectories."""
    params = (
        model.settings | {"delay": "auto"} if model.metadata.get("auto_delay") else model.settings
    )
    settings = Settings.check(params)
    frames = frames_of(read_state_series(str(path))[0], settings) if path.is_file() else None
    if frames is None or not was_fitted_to(model, frames):
        note = f"There are no error bars, as {path} does not hold the model's trajectories."
        return replace(found, notes=[*found.notes, note]), None
    resampling = Resampling.usual(options["bootstrap"], options["error_bars"], options["seed"])
    return paths_with_intervals(found, frames, settings, resampling), count_transition(
        frames, found, time
    )


def _write(draft: Path, found: TransitionPaths, set_names: list[str]) -> None:
    from msm_revfix.report.charts import pathways_picture  # matplotlib's figures load slowly

    picture = pathways_picture(found, set_names)
    (draft / "pathways.svg").write_bytes(picture.svg())
    (draft / "pathways.csv").write_bytes(csv_bytes(picture.numbers))
    committor = {"label": found.labels, "committor": found.committor}
    (draft / "committor.csv").write_bytes(csv_bytes(committor))
