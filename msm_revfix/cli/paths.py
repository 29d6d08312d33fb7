"""`msm-revfix paths`."""

import re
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
from msm_revfix.io.model_file import load
from msm_revfix.presentation.units import FrameTime
from msm_revfix.report.csv_file import csv_bytes

_OF_PATHS = re.compile(r"pathways\.(svg|csv)|committor\.csv")


@click.command(context_settings=shared.CONTEXT)
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False))
@end_options
@click.option(
    "--out", type=click.Path(file_okay=False), help="A folder for the picture and the committor."
)
@shared.output_options
def paths(**options: Any) -> None:
    """Print pathways and rates from the results of fit, with no refit.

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
    if out:
        with draft_in(out) as draft:
            _write(draft, found, sets.names if sets else [])
            written = publish(draft, out, earlier)
    if options["as_json"]:
        echo_json(paths_summary(found) | {"written": written})
    else:
        click.echo(found)
        echo_written(written)


def _write(draft: Path, found: TransitionPaths, set_names: list[str]) -> None:
    from msm_revfix.report.set_charts import pathways_picture  # matplotlib's figures load slowly

    picture = pathways_picture(found, set_names)
    (draft / "pathways.svg").write_bytes(picture.svg())
    (draft / "pathways.csv").write_bytes(csv_bytes(picture.numbers))
    committor = {"label": found.labels, "committor": found.committor}
    (draft / "committor.csv").write_bytes(csv_bytes(committor))
