"""`msm-revfix fit`: from input files to a validated model and its report."""

import os
import shlex
from contextlib import ExitStack, suppress
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.biased import bias_options, biased_files_option, refuse_pi_with_bias
from msm_revfix.cli.console import echo_json, echo_written, note, shows_progress, warn
from msm_revfix.cli.help import GroupedHelp
from msm_revfix.cli.inputs import input_options, read_dataset, reading_keywords
from msm_revfix.cli.workers import workers

# The end of the help. The \b keeps click from filling the lines again.
_EXAMPLES = """\b
More examples:
  msm-revfix fit dtraj*.txt --out results
  msm-revfix fit run*.xtc --top complex.pdb --ligand "resname BEN" \\
      --frame-time 1ns --temperature 300 --out binding
  msm-revfix fit shot*.dat --windows metadata.dat --bias-unit kJ/mol \\
      --temperature 300 --frame-time 1ps --out rate
  msm-revfix fit results --sets 4 --out four-sets
  msm-revfix fit results --sets "left=phi > 0" --sets "right=phi < 0" --out own
  msm-revfix fit new*.xtc --states-from results --out new-runs
"""


@click.command(cls=GroupedHelp, epilog=_EXAMPLES)
@click.option(
    "--lag",
    "lagtime",
    default="auto",
    help="The lag time in frames, after --stride. 'auto' takes the shortest at which the implied "
    "timescales have converged.",
    **shared.count_or("auto"),
)
@click.option("--out", type=shared.OUT_FOLDER, required=True, help="Folder for the results.")
@input_options
@biased_files_option
@bias_options
@shared.validation_options
@shared.sets_option
@click.option(
    "--temperature", type=shared.POSITIVE, metavar="K", help="For free energies in kJ/mol, not kT."
)
@click.option(
    "--concentration",
    metavar="C",
    help="Of the ligand, such as 5.24mM, for k_on and the free energy of binding. By default that "
    "of the simulated system.",
)
@shared.source_and_target_options
@click.option(
    "--samples",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="Draw N frames of each macrostate; of MD files, write them as aligned structures.",
)
@click.option("--solvent", is_flag=True, help="MD: keep solvent and ions in written structures.")
@shared.estimator_options
@shared.worker_options
@shared.output_options
def fit(out: str, **options: Any) -> None:
    """Fit and validate a model, and write a report.

    Each FILE is an MD trajectory, or holds features or state labels, or is the folder of an
    earlier fit. The states and the lag are chosen for you.

    \b
    Example:
      msm-revfix fit run*.xtc --top protein.pdb --frame-time 2ps --out results
    """
    keywords = shared.estimator_keywords(options) | shared.error_bar_keywords(options)
    keywords |= shared.pick(options, "lagtime", "source", "target", "temperature", "concentration")
    keywords |= shared.sets_keywords(options)
    keywords["frames_per_set"] = options["samples"] or 0
    is_refit = os.path.isdir(options["files"][0])
    _check_options(options, keywords, is_refit)
    inputs = [*options["files"], *options["md"], options["top"], options["pi"]]
    mr.check_output(out, overwrite=options["force"], inputs=inputs)
    progress = shows_progress(options["progress"])
    tica_lag = None if options["lagtime"] == "auto" else options["lagtime"]
    with ExitStack() as on_error:
        with workers(options["jobs"], options["scheduler"]) as n_jobs:
            data = read_dataset(options, tica_lag, n_jobs, progress)
            if not is_refit:
                on_error.callback(_keep_states, data, out)
            study = mr.run_study(data, n_jobs=n_jobs, progress=progress, **keywords)
        choice = study.lag_choice
        if choice is not None:
            tell = note if choice.converged else warn
            tell(choice.text)
        written = write_study(study, out, options, solvent=options["solvent"], inputs=inputs)
        on_error.pop_all()
    echo_study(study, written, options)
    if options["source"] or options["target"]:
        _require_paths(study, out)


def _check_options(options: shared.Options, keywords: dict[str, Any], is_refit: bool) -> None:
    """Refuse options that do not go together, before any time is spent on reading."""
    reading = None
    # With the states of an earlier fit, only its dataset knows what kind of input there is.
    if not (is_refit or options["states_from"]):
        if options["top"] is None:
            shared.refuse("solvent", reason="is for MD trajectories. Add --top, or leave it out.")
        reading = reading_keywords(options)
    mr.check_study_options(reading=reading, **keywords)
    refuse_pi_with_bias(options)


def _require_paths(study: Any, out: str) -> None:
    """Fail if the study has no pathways, which a user who gave a source or target asked for."""
    try:
        study.paths()
    except ValueError as error:
        raise ValueError(
            f"{error} All but the pathways is written. For those, run: msm-revfix paths "
            f"{shlex.quote(out)} --source ... --target ..."
        ) from None


def _keep_states(data: Any, out: str) -> None:
    """Save the clustered data after an error, so that the files need not be read again.

    They go into a subfolder, so that any earlier results stay whole.
    """
    folder = os.path.join(out, "kept-states")
    if data.to_dict()["has_state_map"]:
        with suppress(OSError, ValueError):
            data.write(folder, overwrite=True)
            note(f"The states are kept. Give {shlex.quote(folder)} in place of the files.")


def write_study(study: Any, folder: str, options: shared.Options, **more: Any) -> list[str]:
    """Write a study, with a record of the command that made it."""
    command, values = shared.reproduction()
    return study.write(folder, overwrite=options["force"], command=command, options=values, **more)


def echo_study(study: Any, written: list[str], options: shared.Options) -> None:
    if options["as_json"]:
        echo_json(study.to_dict())
    else:
        click.echo(study)
        echo_written(written)
