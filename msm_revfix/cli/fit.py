"""`msm-revfix fit`, and `demo`, which does the same on simulated data."""

import math
import os
import shlex
from contextlib import ExitStack, suppress
from itertools import count
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.biased import WithBiasedFiles, bias_options, biased_files_option
from msm_revfix.cli.console import echo_json, echo_written, note, shows_progress, warn
from msm_revfix.cli.inputs import input_options, read_dataset, reading_keywords
from msm_revfix.cli.workers import workers

_STEPS, _STRIDE, _DT, _BINS, _LAG = 50_000_000, 100, 1e-3, 30, 5  # of the demo
_DEMO_FOLDER = "msm-revfix-demo"
_EXAMPLES = """\b
More examples:
  msm-revfix fit dtraj*.txt --out results
  msm-revfix fit run*.xtc --top complex.pdb --ligand "resname BEN" \\
      --frame-time 1ns --temperature 300 --out binding
  msm-revfix fit shot*.dat --windows metadata.dat --bias-unit kJ/mol \\
      --temperature 300 --frame-time 1ps --out rate
  msm-revfix fit results --sets 4 --out four-sets
  msm-revfix fit new*.xtc --states-from results --out new-runs
"""


@click.command(cls=WithBiasedFiles, context_settings=shared.CONTEXT, epilog=_EXAMPLES)
@click.option(
    "--lag",
    default="auto",
    help="In frames, after --stride. 'auto' takes the shortest with converged timescales.",
    **shared.count_or("auto"),
)
@click.option(
    "--out", type=click.Path(file_okay=False), required=True, help="Folder for the results."
)
@input_options
@biased_files_option
@bias_options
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
@click.option(
    "--concentration",
    metavar="C",
    help="Of the ligand, such as 5.24mM, for k_on and the free energy of binding. By default that "
    "of the simulated system.",
)
@shared.end_options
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

    Each FILE is an MD trajectory, or holds features or state labels, or is the folder of an
    earlier fit. The states and the lag are chosen for you.

    \b
    Example:
      msm-revfix fit run*.xtc --top protein.pdb --frame-time 2ps --out results
    """
    keywords = shared.estimator_keywords(options) | shared.error_bar_keywords(options)
    keywords |= {
        name: options[name] for name in ("source", "target", "temperature", "concentration")
    }
    keywords |= {"lagtime": options["lag"], "n_sets": options["sets"]}
    keywords["frames_per_set"] = options["samples"] or 0
    # Only the dataset of an earlier fit knows what it holds.
    is_new = not (shared.is_results_folder(options["files"]) or options["states_from"])
    if is_new and options["top"] is None:
        shared.refuse(["solvent"], "is for MD trajectories. Add --top, or leave it out.")
    mr.check_study_options(reading=reading_keywords(options) if is_new else None, **keywords)
    if options["windows"] or options["biased"]:
        shared.refuse(["pi"], "is not needed, as the biased runs give the stationary distribution.")
    inputs = [*options["files"], options["top"], options["pi"]]
    mr.check_output(options["out"], overwrite=options["force"], inputs=inputs)
    progress = shows_progress(options["progress"])
    with ExitStack() as on_error:
        with workers(options["jobs"], options["scheduler"]) as n_jobs:
            tica_lag = None if options["lag"] == "auto" else options["lag"]
            data = read_dataset(options, tica_lag, n_jobs, progress)
            if not shared.is_results_folder(options["files"]):
                on_error.callback(_keep_states, data, options["out"])
            study = mr.run_study(data, n_jobs=n_jobs, progress=progress, **keywords)
        if (choice := study.lag_choice) is not None:
            note([choice.text]) if choice.converged else warn(choice.text)
        written = _write(study, options["out"], options, solvent=options["solvent"], inputs=inputs)
        on_error.pop_all()
    _print(study, written, options)
    if options["source"] or options["target"]:
        try:
            study.paths()
        except ValueError as error:
            raise ValueError(
                f"{error} All but the pathways is written. For those, run: msm-revfix paths "
                f"{shlex.quote(options['out'])} --source ... --target ..."
            ) from None


def _keep_states(data: Any, out: str) -> None:
    """After an error, and apart from any earlier results, which stay whole."""
    folder = os.path.join(out, "kept-states")
    if data.to_dict()["has_state_map"]:
        with suppress(OSError, ValueError):
            data.write(folder, overwrite=True)
            note([f"The states are kept. Give {shlex.quote(folder)} in place of the files."])


def _write(study: Any, folder: str, options: shared.Options, **more: Any) -> list[str]:
    command, values = shared.reproduction()
    return study.write(folder, overwrite=options["force"], command=command, options=values, **more)


def _print(study: Any, written: list[str], options: shared.Options) -> None:
    if options["as_json"]:
        echo_json(study.to_dict())
    else:
        click.echo(study)
        echo_written(written)


@click.command(context_settings=shared.CONTEXT)
@click.option(
    "--out", type=click.Path(file_okay=False), help=f"By default a new {_DEMO_FOLDER} folder."
)
@shared.model_options
@shared.seed_option
@shared.output_options
def demo(**options: Any) -> None:
    """Simulate butane, fit it beside deeptime's MLE, and write a report.

    It needs no file and no network.

    \b
    Example:
      msm-revfix demo --out butane
    """
    folder = options["out"] or (_DEMO_FOLDER if options["force"] else _unused_folder())
    keywords, turn, seed = shared.estimator_keywords(options), 2 * math.pi, options["seed"]
    mr.check_output(folder, overwrite=options["force"])
    click.echo(f"Simulating {_STEPS:,} steps of butane's torsion, in {_BINS} bins ...", err=True)
    with workers(None, None):
        sampling = {"dt": _DT, "period": turn, "stride": _STRIDE, "random_state": seed}
        angles = mr.simulate_langevin(mr.butane_gradient, math.pi, _STEPS, **sampling)
        labels = mr.GridStates(_BINS, bounds=(0, turn), periodic=True).fit_transform(angles)
        data = mr.Dataset.from_states(labels, frame_time=(_DT * _STRIDE, "time units"))
        keywords |= {"n_samples": 50, "random_state": seed, "progress": shows_progress(None)}
        study = mr.run_study(data, _LAG, n_sets=3, **keywords)
    if not options["as_json"]:
        click.echo(f"\n{_well_populations(study.comparison)}\n")
    _print(study, _write(study, folder, options, title="butane"), options)


def _unused_folder() -> str:
    for k in count(1):
        name = _DEMO_FOLDER if k == 1 else f"{_DEMO_FOLDER}-{k}"
        mr.check_output(name, overwrite=True)  # no other name helps where nothing can be written
        with suppress(mr.InputError):
            mr.check_output(name)
            break
    return name


def _well_populations(fits: Any) -> str:
    wells = ("gauche+ (0-120 degrees)", "anti (120-240 degrees)", "gauche- (240-360 degrees)")
    titles = (*fits.titles, "Boltzmann")
    lines = [f"{'population':<26}" + "  ".join(titles)]
    for k, (well, exact) in enumerate(zip(wells, mr.butane_populations(3), strict=True)):
        inside = fits.labels * 3 // _BINS == k
        found = [fit.stationary_distribution[inside].sum() for fit in (fits.nearest, fits.mle)]
        cells = (f"{p:{len(title)}.4f}" for p, title in zip([*found, exact], titles, strict=True))
        lines.append(f"{well:<26}" + "  ".join(cells))
    return "\n".join(lines)
