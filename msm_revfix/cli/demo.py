"""`msm-revfix demo`: what `fit` does, on a simulation of butane's torsion angle."""

import math
from contextlib import suppress
from itertools import count
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import shows_progress
from msm_revfix.cli.fit import echo_study, write_study
from msm_revfix.cli.workers import workers

# The steps of the simulation, their length, and the steps between frames. They trade the precision
# of the three wells' populations against the wait.
_STEPS = 50_000_000
_DT = 1e-3
_STRIDE = 100
# The states are equal bins of the angle. Their number divides by 3, so that each lies in one well.
_BINS = 30
# The lag time in frames. It is fixed, which saves the search for one.
_LAG = 5
# Where the results go without --out.
_FOLDER = "msm-revfix-demo"


@click.command()
@click.option("--out", type=shared.OUT_FOLDER, help=f"By default a new {_FOLDER} folder.")
@shared.model_options
@shared.seed_option
@shared.output_options
def demo(random_state: int, **options: Any) -> None:
    """Simulate butane, fit it beside deeptime's MLE, and write a report.

    It needs no file and no network.

    \b
    Example:
      msm-revfix demo --out butane
    """
    folder = options["out"] or (_FOLDER if options["force"] else _unused_folder())
    keywords = shared.estimator_keywords(options)
    mr.check_output(folder, overwrite=options["force"])
    click.echo(f"Simulating {_STEPS:,} steps of butane's torsion, in {_BINS} bins ...", err=True)
    with workers(None, None):
        study = mr.run_study(
            _simulated_data(random_state),
            _LAG,
            n_sets=3,
            n_samples=50,
            random_state=random_state,
            progress=shows_progress(None),
            **keywords,
        )
    if not options["as_json"]:
        click.echo(f"\n{_well_populations(study.comparison)}\n")
    echo_study(study, write_study(study, folder, options, title="butane"), options)


def _simulated_data(seed: int) -> Any:
    angles = mr.simulate_langevin(
        mr.butane_gradient,
        math.pi,
        _STEPS,
        dt=_DT,
        period=math.tau,
        stride=_STRIDE,
        random_state=seed,
    )
    labels = mr.GridStates(_BINS, bounds=(0, math.tau), periodic=True).fit_transform(angles)
    return mr.Dataset.from_states(labels, frame_time=(_DT * _STRIDE, "time units"))


def _unused_folder() -> str:
    """The first of msm-revfix-demo, msm-revfix-demo-2 and so on that holds no results."""
    for k in count(1):
        name = _FOLDER if k == 1 else f"{_FOLDER}-{k}"
        # This raises where nothing can be written, and no other name would help there.
        mr.check_output(name, overwrite=True)
        with suppress(mr.InputError):
            mr.check_output(name)
            break
    return name


def _well_populations(fits: Any) -> str:
    """A table of each well's population: in the two fits, and exactly."""
    wells = ("gauche+ (0-120 degrees)", "anti (120-240 degrees)", "gauche- (240-360 degrees)")
    titles = (*fits.titles, "Boltzmann")
    lines = [f"{'population':<26}" + "  ".join(titles)]
    for k, (well, exact) in enumerate(zip(wells, mr.butane_populations(3), strict=True)):
        inside = fits.labels * 3 // _BINS == k
        found = [fit.stationary_distribution[inside].sum() for fit in (fits.nearest, fits.mle)]
        cells = (f"{p:{len(title)}.4f}" for p, title in zip([*found, exact], titles, strict=True))
        lines.append(f"{well:<26}" + "  ".join(cells))
    return "\n".join(lines)
