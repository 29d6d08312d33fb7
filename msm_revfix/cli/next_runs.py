"""`msm-revfix next`: the frames from which to start the next round of simulations."""

from pathlib import Path
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import write_and_echo
from msm_revfix.cli.workers import killed_by_ctrl_c


@click.command("next")
@shared.results_argument
@click.option("--runs", type=shared.COUNT, metavar="N", required=True, help="How many to start.")
@click.option("--length", metavar="TIME", required=True, help="Of each: such as 50ns, or frames.")
@click.option(
    "--lag", type=shared.COUNT, metavar="N", help="The lag time in frames; by default that of fit."
)
@shared.source_and_target_options
@click.option(
    "--out",
    type=shared.OUT_FOLDER,
    help="A folder for the table of frames, and a structure to start each run from.",
)
@shared.seed_option
@shared.output_options
def next_runs(folder: str, runs: int, length: str, lag: int | None, **options: Any) -> None:
    """Choose the frames from which further runs would most shrink the error.

    DIR is the --out of fit. The aim is the mean first-passage time from --source to --target, which
    are by default those of fit. Without any, it is the slowest timescale, or a ligand's rates.

    \b
    Example:
      msm-revfix next results --runs 20 --length 50ns --out round-2
    """
    keywords = shared.pick(options, "source", "target", "random_state")
    with killed_by_ctrl_c():
        if lag is None and Path(folder, "model.npz").is_file():
            plan = mr.load_results(folder).next_runs(runs, length, **keywords)
        else:
            data = mr.Dataset.from_results(folder)
            plan = mr.next_runs(data, runs, length, lagtime=lag or "auto", **keywords)
    write_and_echo(plan, options, "the table and the structures")
