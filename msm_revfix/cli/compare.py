"""`msm-revfix compare`."""

from pathlib import Path
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, echo_written, note
from msm_revfix.cli.workers import killed_by_ctrl_c


@click.command(context_settings=shared.CONTEXT)
@click.argument(
    "folders", metavar="DIR DIR...", nargs=-1, type=click.Path(exists=True, file_okay=False)
)
@click.option(
    "--out", type=click.Path(file_okay=False), help="A folder for the report and the studies."
)
@click.option("--lag", type=shared.COUNT, metavar="N", help="In frames; by default it is chosen.")
@click.option("--states", type=shared.COUNT, metavar="N", help="Common states; by default chosen.")
@click.option("--sets", type=shared.COUNT, metavar="N", help="Metastable sets; by default chosen.")
@click.option("--temperature", type=shared.POSITIVE, metavar="K", help="For energies in kJ/mol.")
@shared.end_options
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
    names = names if len(set(names)) == len(names) else folders
    with killed_by_ctrl_c():
        found = mr.compare_systems(
            dict(zip(names, map(mr.Dataset.from_results, folders), strict=True)),
            lagtime=options["lag"] or "auto",
            n_states=options["states"],
            n_sets=options["sets"],
            **{name: options[name] for name in ("temperature", "source", "target")},
            **shared.error_bar_keywords(options),
        )
    written = found.write(options["out"], overwrite=options["force"]) if options["out"] else []
    if options["as_json"]:
        echo_json(found.to_dict() | {"written": written})
        return
    click.echo(found)
    echo_written(written)
    note(["--out writes the report, and each system's results."] * (not written))
