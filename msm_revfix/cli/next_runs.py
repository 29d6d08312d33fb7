"""`msm-revfix next`."""

from pathlib import Path
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, echo_written, note
from msm_revfix.cli.workers import killed_by_ctrl_c


@click.command("next", context_settings=shared.CONTEXT)
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False))
@click.option("--runs", type=shared.COUNT, metavar="N", required=True, help="How many to start.")
@click.option("--length", metavar="TIME", required=True, help="Of each: such as 50ns, or frames.")
@click.option("--lag", type=shared.COUNT, metavar="N", help="In frames; by default that of fit.")
@shared.end_options
@click.option(
    "--out",
    type=click.Path(file_okay=False),
    help="A folder for the table of frames, and a structure to start each run from.",
)
@shared.seed_option
@shared.output_options
def next_runs(**options: Any) -> None:
    """Choose the frames from which further runs would most shrink the error.

    DIR is the --out of fit. The aim is the passage time between --source and --target, which are by
    default those of fit. Without any, it is the slowest timescale, or a ligand's rates.

    \b
    Example:
      msm-revfix next results --runs 20 --length 50ns --out round-2
    """
    folder, size = options["folder"], (options["runs"], options["length"])
    keywords = {"source": options["source"], "target": options["target"]}
    keywords["random_state"] = options["seed"]
    with killed_by_ctrl_c():
        if options["lag"] is None and Path(folder, "model.npz").is_file():
            found = mr.load_results(folder).next_runs(*size, **keywords)
        else:
            data = mr.Dataset.from_results(folder)
            found = mr.next_runs(data, *size, lagtime=options["lag"] or "auto", **keywords)
    written = found.write(options["out"], overwrite=options["force"]) if options["out"] else []
    if options["as_json"]:
        echo_json(found.to_dict() | {"written": written})
        return
    click.echo(found)
    echo_written(written)
    note(["--out writes the table and the structures."] * (not written))
