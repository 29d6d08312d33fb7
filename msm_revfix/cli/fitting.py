"""From the options of `fit` to a checked model."""

import click

from msm_revfix.cli import options as shared
from msm_revfix.cli.console import note, shows_progress
from msm_revfix.cli.inputs import Data, read_data
from msm_revfix.cli.workers import workers
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.validation.fitting import settings_from
from msm_revfix.validation.study import Study, analyse

lag_option = click.option(
    "--lag", type=shared.COUNT, metavar="N", required=True, help="In frames, after --stride."
)


def study_files(options: shared.Options) -> tuple[Data, Study]:
    """Read the files, fit, and validate."""
    settings = settings_from(options["lag"], shared.solver_params(options))
    progress = shows_progress(options["progress"])
    with workers(options["jobs"], options["scheduler"]) as n_jobs:
        data = read_data(options, options["lag"], n_jobs, progress)
        note(data.notes)
        study = analyse(
            data.dtrajs,
            settings,
            data.time,
            n_sets=options["sets"],
            n_samples=options["bootstrap"],
            seed=options["seed"],
            n_jobs=n_jobs,
            progress=progress,
        )
    raise_warnings(study.model.fit_warnings)
    return data, study
