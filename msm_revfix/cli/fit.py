"""`msm-revfix fit`."""

import shlex
from pathlib import Path
from typing import Any

import click

from msm_revfix.analysis.partition import MOST_SETS
from msm_revfix.chains.checks import positive_number
from msm_revfix.cli import options as shared
from msm_revfix.cli.ends import check_ends, end_options
from msm_revfix.cli.fitting import lag_option, study_files
from msm_revfix.cli.folder import check_folder
from msm_revfix.cli.input_options import input_options
from msm_revfix.cli.inputs import check_input_options
from msm_revfix.cli.results import gather, input_files, write_results
from msm_revfix.cli.summary import echo_results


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
@end_options
@click.option(
    "--samples",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="Draw N frames of each set; of MD files, write them as aligned structures.",
)
@click.option("--solvent", is_flag=True, help="MD: keep solvent and ions in written structures.")
@shared.estimator_options
@shared.worker_options
@shared.output_options
def fit(**options: Any) -> None:
    """Fit and validate a model, and write a report.

    Each FILE holds state labels (.npy, .npz or text), or with --top an MD trajectory.

    \b
    Examples:
      msm-revfix fit dtraj*.txt --out results
      msm-revfix fit run*.xtc --top protein.pdb --tica 4 --states 200 \\
          --frame-time 2ps --out results
    """
    files, folder = options["files"], Path(options["out"])
    _check_options(options)
    check_folder(folder, options["force"], input_files(options))
    data, study = study_files(options)
    title = Path(files[0]).name + f" and {len(files) - 1} more" * (len(files) > 1)
    findings = gather(options, title, data, study)
    echo_results(findings, write_results(options, folder, data, findings), options["as_json"])
    if findings.paths is None and (options["source"] or options["target"]):
        raise ValueError(
            f"{' '.join(study.no_paths)} All but the pathways is written. For those, with no "
            f"refit, run: msm-revfix paths {shlex.quote(str(folder))} --source ... --target ..."
        )


def _check_options(options: shared.Options) -> None:
    check_input_options(options)
    check_ends(options, options["sets"] or MOST_SETS)
    if options["top"] is None:
        shared.refuse(["solvent"], "is for MD trajectories. Add --top, or leave it out.")
    if options["temperature"] is not None:
        positive_number(options["temperature"], "--temperature")
