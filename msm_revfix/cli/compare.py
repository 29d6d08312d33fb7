"""`msm-revfix compare`: free energies and rates of several systems, on common states."""

from pathlib import Path
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import write_and_echo
from msm_revfix.cli.workers import workers


@click.command()
@click.argument("folders", metavar="DIR DIR...", nargs=-1, type=shared.FOLDER)
@click.option("--out", type=shared.OUT_FOLDER, help="A folder for the report and the studies.")
@click.option(
    "--lag",
    "lagtime",
    type=shared.COUNT,
    metavar="N",
    help="The lag time in frames; by default it is chosen.",
)
@click.option(
    "--states",
    "n_states",
    type=shared.COUNT,
    metavar="N",
    help="Common microstates; by default chosen.",
)
@shared.sets_option
@click.option("--temperature", type=shared.POSITIVE, metavar="K", help="For energies in kJ/mol.")
@shared.source_and_target_options
@shared.validation_options
@shared.seed_option
@shared.output_options
def compare(**options: Any) -> None:
    """Print how the free energies and rates of several systems differ from those of the first.

    Each DIR is the --out of fit for one system. Their input files are read again, to make common
    states from the features that they share.

    \b
    Example:
      msm-revfix compare wild-type mutant --temperature 300 --out comparison
    """
    folders = options["folders"]
    if len(set(folders)) < max(len(folders), 2):
        raise click.UsageError("Give two or more different results folders.")
    names = [Path(folder).resolve().name for folder in folders]
    if len(set(names)) < len(names):  # Only their whole paths tell the folders apart.
        names = folders
    with workers():
        comparison = mr.compare_systems(
            dict(zip(names, map(mr.Dataset.from_results, folders), strict=True)),
            lagtime=options["lagtime"] or "auto",
            **shared.pick(options, "n_states", "temperature", "source", "target"),
            **shared.sets_keywords(options),
            **shared.error_bar_keywords(options),
        )
    write_and_echo(comparison, options, "the report, and each system's results")
