"""`msm-revfix fit`."""

from pathlib import Path
from typing import Any

import click

from msm_revfix.analysis.energies import free_energies
from msm_revfix.chains.checks import positive_number
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json
from msm_revfix.cli.fitting import lag_option, study_files
from msm_revfix.cli.input_options import input_options
from msm_revfix.cli.inputs import check_input_options
from msm_revfix.cli.results import check_folder, write_results
from msm_revfix.cli.summary import echo_summary, summary


@click.command(context_settings=shared.CONTEXT)
@lag_option
@click.option(
    "--out", type=click.Path(file_okay=False), required=True, help="Folder for the results."
)
@input_options
@shared.validation_options
@click.option(
    "--sets",
    type=click.IntRange(2, 10),
    metavar="N",
    help="Metastable sets; by default at the widest gap.",
)
@click.option(
    "--temperature", type=shared.POSITIVE, metavar="K", help="For free energies in kJ/mol, not kT."
)
@shared.estimator_options
@shared.worker_options
@shared.output_options
def fit(**options: Any) -> None:
    """Fit and validate a model, and write a report.

    Each FILE holds state labels (.npy, .npz or text), or with --top an MD trajectory.

    \b
    Examples:
      msm-revfix fit dtraj*.txt --lag 10 --out results
      msm-revfix fit run*.xtc --top protein.pdb --tica 4 --states 200 \\
          --lag 10 --frame-time 2ps --out results
    """
    files, folder = options["files"], Path(options["out"])
    check_input_options(options)
    if options["temperature"] is not None:
        positive_number(options["temperature"], "--temperature")
    check_folder(folder, options["force"], [*files, options["top"]])
    data, study = study_files(options)
    title = Path(files[0]).name + f" and {len(files) - 1} more" * (len(files) > 1)
    energies = free_energies(study.model, temperature=options["temperature"])
    written = write_results(options, folder, title, data, study, energies)
    if options["as_json"]:
        echo_json(summary(study, written, data.notes))
    else:
        echo_summary(study, written)
