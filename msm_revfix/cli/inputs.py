"""The options that say how files become a `Dataset`."""

from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli.console import note
from msm_revfix.cli.options import COUNT, FILE, Options, seed_option, together, was_given

_KEYWORDS = {"select": "selection", "states": "n_states"}
_PASSED_IF_GIVEN = (
    "column rows columns periodic run_column top features angles select other tica tica_lag states "
    "cache stride frame_time"
)

input_options = together(
    click.argument(
        "files", nargs=-1, required=True, type=click.Path(exists=True), metavar="FILE..."
    ),
    click.option(
        "--column", metavar="N|NAME", help="State files: the column of the labels, from 1."
    ),
    click.option("--rows", is_flag=True, help="State files: each row is a trajectory."),
    click.option(
        "--columns",
        metavar="N|NAME,...",
        help="Feature files: the features, as in phi,psi or 2-5; by default all but times.",
    ),
    click.option(
        "--periodic",
        metavar="N|NAME[=PERIOD],...",
        is_flag=False,
        flag_value="all",
        help="Feature files: the angles, or other periodic columns, as in phi,psi or all=360.",
    ),
    click.option(
        "--run-column",
        metavar="N|NAME",
        help="Tables: the column that tells the runs apart; 'none' makes a table one run.",
    ),
    click.option("--top", type=FILE, help="Topology. With it, the files are MD trajectories."),
    click.option(
        "--features",
        type=click.Choice(["dihedrals", "distances", "contacts", "rmsd", "columns"]),
        default="dihedrals",
        help="MD: what to cluster on. 'columns' says that the files hold features.",
    ),
    click.option(
        "--angles", default="phi,psi", help="MD: the dihedrals; also omega, chi1 to chi5."
    ),
    click.option("--select", metavar="TEXT", help="MD: the atoms, in mdtraj's selection language."),
    click.option("--other", metavar="TEXT", help="Contacts: a second group, such as a ligand."),
    click.option("--tica", type=COUNT, metavar="DIM", help="Keep this many TICA components."),
    click.option("--tica-lag", type=COUNT, metavar="N", help="TICA's lag; by default the lag."),
    click.option("--states", type=COUNT, metavar="N", default=100, help="The number of clusters."),
    click.option(
        "--cache",
        type=click.IntRange(min=0),
        metavar="MB",
        default=250,
        help="Memory for features, so that files are read only once.",
    ),
    click.option("--stride", type=COUNT, metavar="N", default=1, help="Use every N-th frame."),
    click.option("--frame-time", metavar="TIME", help="Between frames in the files, such as 2ps."),
    seed_option,
)


def read_dataset(options: Options, tica_lag: int | None, n_jobs: int | None, progress: bool) -> Any:
    """The dataset, with its notes printed. `tica_lag` serves unless `--tica-lag` is given."""
    given = filter(was_given, _PASSED_IF_GIVEN.split())
    keywords = {_KEYWORDS.get(name, name): options[name] for name in given}
    if "tica" in keywords:
        keywords.setdefault("tica_lag", tica_lag)
    running = {"random_state": options["seed"], "n_jobs": n_jobs, "progress": progress}
    data = mr.Dataset.from_files(options["files"], **keywords, **running)
    note(data.notes)
    return data
