"""`msm-revfix next`."""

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
@click.option("--lag", type=shared.COUNT, metavar="N", help="In frames; by default it is chosen.")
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

    DIR is the --out of fit. The aim is the slowest timescale, the passage time between --source and
    --target, or a ligand's rates.

    \b
    Example:
      msm-revfix next results --runs 20 --length 50ns --out round-2
    """
    with killed_by_ctrl_c():
        found = mr.next_runs(
            mr.Dataset.from_results(options["folder"]),
            options["runs"],
            options["length"],
            lagtime=options["lag"] or "auto",
            source=options["source"],
            target=options["target"],
            random_state=options["seed"],
        )
    written = found.write(options["out"], overwrite=options["force"]) if options["out"] else []
    if options["as_json"]:
        echo_json(found.to_dict() | {"written": written})
        return
    click.echo(found)
    echo_written(written)
    note(["--out writes the table and the structures."] * (not written))
