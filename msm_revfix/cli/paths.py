"""`msm-revfix paths`: pathways and rates between a source and a target, from saved results."""

from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, echo_written
from msm_revfix.cli.workers import workers


@click.command()
@shared.results_argument
@shared.source_and_target_options
@click.option("--out", type=shared.OUT_FOLDER, help="A folder for the picture and the committor.")
@shared.validation_options
@shared.seed_option
@shared.output_options
def paths(folder: str, out: str | None, **options: Any) -> None:
    """Print pathways and rates from the results of fit, without reading its input again.

    DIR is the --out of fit, and the macrostates are those of its report.

    \b
    Examples:
      msm-revfix paths results --source core:0 --target core:2
      msm-revfix paths results --source 3,7-9 --target set:1 --out other-paths
      msm-revfix paths results --source "phi < 0" --target "0 < phi < 120"
    """
    results = mr.load_results(folder)
    with workers():
        found = results.paths(
            options["source"], options["target"], **shared.error_bar_keywords(options)
        )
    written = results.write_paths(found, out, overwrite=options["force"]) if out else []
    if options["as_json"]:
        echo_json(found.to_dict() | {"written": written})
    else:
        click.echo(found)
        echo_written(written)
