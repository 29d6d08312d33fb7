"""`msm-revfix demo`."""

from itertools import count
from pathlib import Path
from typing import Any

import click
import numpy as np

from msm_revfix.chains.dtrajs import check_dtrajs
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import shows_progress
from msm_revfix.cli.folder import check_folder, earlier_results
from msm_revfix.cli.inputs import Data
from msm_revfix.cli.results import gather, write_results
from msm_revfix.cli.summary import echo_results
from msm_revfix.cli.workers import workers
from msm_revfix.msm.estimator import settings_from
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.presentation.tables import Table
from msm_revfix.presentation.units import FrameTime
from msm_revfix.trajectories.simulation.butane import butane_gradient, butane_populations
from msm_revfix.trajectories.simulation.langevin import simulate_langevin
from msm_revfix.trajectories.states.grid import GridStates
from msm_revfix.workflow.measurements import Study, analyse

_STEPS, _STRIDE, _DT, _BINS, _LAG = 50_000_000, 100, 1e-3, 30, 5
_FOLDER = "msm-revfix-demo"


@click.command(context_settings=shared.CONTEXT)
@click.option("--out", type=click.Path(file_okay=False), help=f"By default a new {_FOLDER} folder.")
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
    folder = Path(options["out"] or (_FOLDER if options["force"] else _unused_folder()))
    settings = settings_from(_LAG, shared.solver_params(options))
    check_folder(folder, options["force"])
    click.echo(f"Simulating {_STEPS:,} steps of butane's torsion, in {_BINS} bins ...", err=True)
    with workers(None, None):
        turn, seed = 2 * np.pi, options["seed"]
        angles = simulate_langevin(
            butane_gradient, np.pi, _STEPS, dt=_DT, period=turn, stride=_STRIDE, random_state=seed
        )
        labels = GridStates(_BINS, bounds=(0, turn), periodic=True).fit_transform(angles)
        data = Data([], check_dtrajs(labels), FrameTime(_DT * _STRIDE, "time units"), [])
        study = analyse(
            data.dtrajs,
            settings,
            data.time,
            n_sets=3,
            n_samples=50,
            seed=seed,
            n_jobs=None,
            progress=shows_progress(None),
        )
    raise_warnings(study.model.fit_warnings)
    findings = gather(options, "butane", data, study)
    written = write_results(options, folder, data, findings)
    if not options["as_json"]:
        click.echo(f"\n{_populations(study)}\n")
    echo_results(findings, written, options["as_json"])


def _unused_folder() -> str:
    names = (_FOLDER if k == 1 else f"{_FOLDER}-{k}" for k in count(1))
    return next(name for name in names if not earlier_results(Path(name)))


def _populations(study: Study) -> Table:
    fits = study.comparison
    columns = [fit.stationary_distribution for fit in (fits.nearest, fits.mle)]
    sums = [np.bincount(fits.labels * 3 // _BINS, column, 3) for column in columns]
    wells = ("gauche+ (0-120 degrees)", "anti (120-240 degrees)", "gauche- (240-360 degrees)")
    rows = list(zip(wells, *sums, butane_populations(3), strict=True))
    return Table(("population", *fits._titles, "Boltzmann"), rows)
