"""The options that say how files become a `Dataset`."""

from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli.biased import biased_input
from msm_revfix.cli.console import note
from msm_revfix.cli.help import ListOption
from msm_revfix.cli.options import (
    COUNT,
    FILE,
    FOLDER,
    FROM_ZERO,
    POSITIVE,
    Options,
    count_or,
    seed_option,
    stride_option,
    table_options,
    together,
    was_given,
)

# The keywords of `Dataset.from_files`. Each is passed only if its option was given, so that the
# library can refuse those that do not suit the files.
_PASSED_IF_GIVEN = (
    "column rows columns periodic run_column md top features angles selection other cutoff "
    "ligand unbound_distance tica tica_lag n_states states_from cache join skip stride frame_time"
)
# The library's features are repeated here so that --help need not import it. A test compares them.
MD_FEATURES = ("dihedrals", "distances", "contacts", "binary-contacts", "smooth-contacts", "rmsd")


def _features(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    names = set((text or "").replace(",", " ").split())
    if text not in (None, "columns") and not (names and names <= set(MD_FEATURES)):
        raise click.BadParameter(f"give any of {', '.join(MD_FEATURES)}; or columns. Got {text!r}.")
    return text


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
    table_options,
    click.option(
        "--md",
        cls=ListOption,
        multiple=True,
        type=click.Path(exists=True),
        metavar="FILE...",
        help="Feature files: the MD trajectories that they came from, in the same order.",
    ),
    click.option(
        "--top", type=FILE, help="Topology. With it, the files, or else those of --md, are MD."
    ),
    click.option(
        "--features",
        metavar="NAME,...",
        callback=_features,
        help=f"MD: what to cluster on: {', '.join(MD_FEATURES)}. 'columns' says that the files "
        "hold features. By default dihedrals, and what else proves to be slower.",
    ),
    click.option(
        "--angles",
        metavar="NAME,...",
        help="MD: the dihedrals. By default phi,psi, and the torsions of nucleic acids; there are "
        "also omega and chi1 to chi5.",
    ),
    click.option(
        "--select",
        "selection",
        metavar="TEXT",
        help="MD: the atoms, in mdtraj's selection language.",
    ),
    click.option("--other", metavar="TEXT", help="Contacts: a second group of atoms."),
    click.option(
        "--cutoff",
        type=POSITIVE,
        metavar="NM",
        help="Contacts: their distance; by default 0.45, or more for beads.",
    ),
    click.option(
        "--ligand",
        metavar="TEXT",
        help="MD: study the binding of this ligand, such as 'resname BEN'. The states are made "
        "from its contacts, and one is the unbound state.",
    ),
    click.option(
        "--unbound-distance",
        type=POSITIVE,
        metavar="NM",
        help="The ligand is unbound beyond this distance from the receptor; by default 1.",
    ),
    click.option(
        "--tica",
        help="Cluster on this many TICA components; 'auto' takes slow coordinates that need no "
        "lag, and 'none' the features as they are. By default the data choose.",
        **count_or("auto", "none"),
    ),
    click.option(
        "--tica-lag", type=COUNT, metavar="N", help="TICA's lag; by default --lag, or else 10."
    ),
    click.option(
        "--states",
        "n_states",
        type=COUNT,
        metavar="N",
        help="The number of microstates. By default it is 100, or what the data need.",
    ),
    click.option(
        "--states-from",
        type=FOLDER,
        metavar="FOLDER",
        help="Give the files the states of an earlier fit, and read them as it did.",
    ),
    click.option(
        "--cache",
        type=FROM_ZERO,
        metavar="MB",
        default=250,
        help="Memory for features, so that files are read only once.",
    ),
    click.option("--join", is_flag=True, help="The files are the parts of a run: join them."),
    click.option(
        "--skip",
        type=FROM_ZERO,
        metavar="N",
        default=0,
        help="Leave out the first N frames of each run, counted before --stride.",
    ),
    stride_option,
    click.option("--frame-time", metavar="TIME", help="Between frames in the files, such as 2ps."),
    seed_option,
)


def reading_keywords(options: Options) -> dict[str, Any]:
    return {name: options[name] for name in _PASSED_IF_GIVEN.split() if was_given(name)}


def read_dataset(options: Options, tica_lag: int | None, n_jobs: int | None, progress: bool) -> Any:
    """The dataset, with its notes printed. `tica_lag` serves unless `--tica-lag` is given."""
    keywords = reading_keywords(options)
    if isinstance(keywords.get("tica"), int):
        keywords.setdefault("tica_lag", tica_lag)
    biased = biased_input(options)
    if biased is not None:
        keywords["biased"] = biased
    data = mr.Dataset.from_files(
        options["files"],
        random_state=options["random_state"],
        n_jobs=n_jobs,
        progress=progress,
        **keywords,
    )
    note(*data.notes)
    return data
