"""`msm-revfix fit`."""

from pathlib import Path
from typing import Any

import click

from msm_revfix.chains.checks import positive_number
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, note, shows_progress
from msm_revfix.cli.inputs import check_input_options, read_data
from msm_revfix.cli.results import check_folder, write_results
from msm_revfix.cli.summary import echo_summary, summary
from msm_revfix.cli.workers import workers
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.validation.analysis import analyse
from msm_revfix.validation.energies import free_energies
from msm_revfix.validation.fitting import settings_from


@click.command(context_settings=shared.CONTEXT)
@click.option(
    "--lag", type=shared.COUNT, metavar="N", required=True, help="In frames, after --stride."
)
@click.option(
    "--out", type=click.Path(file_okay=False), required=True, help="Folder for the results."
)
@shared.input_options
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
    settings = settings_from(options["lag"], shared.solver_params(options))
    check_folder(folder, options["force"], [*files, options["top"]])
    progress = shows_progress(options["progress"])
    with workers(options["jobs"], options["scheduler"]) as n_jobs:
        data = read_data(options, options["lag"], n_jobs, progress)
        note(data.notes)
        analysis = analyse(
            data.dtrajs,
            settings,
            data.time,
            n_sets=options["sets"],
            n_samples=options["bootstrap"],
            seed=options["seed"],
            n_jobs=n_jobs,
            progress=progress,
        )
    raise_warnings(analysis.model.fit_warnings)
    title = Path(files[0]).name + f" and {len(files) - 1} more" * (len(files) > 1)
    energies = free_energies(analysis.model, temperature=options["temperature"])
    written = write_results(options, folder, title, data, analysis, energies)
    if options["as_json"]:
        echo_json(summary(analysis, written, data.notes))
    else:
        echo_summary(analysis, written)
