"""The options that say how files become state trajectories."""

import click

from msm_revfix.cli.options import COUNT, FILE, seed_option, together

input_options = together(
    click.argument("files", nargs=-1, required=True, type=FILE, metavar="FILE..."),
    click.option(
        "--column", metavar="N|NAME", help="State files: the column of the labels, from 1."
    ),
    click.option("--rows", is_flag=True, help="State files: each row is a trajectory."),
    click.option("--top", type=FILE, help="Topology. With it, the files are MD trajectories."),
    click.option(
        "--features",
        type=click.Choice(["dihedrals", "distances", "rmsd"]),
        default="dihedrals",
        help="MD: what to cluster on.",
    ),
    click.option(
        "--angles", default="phi,psi", help="MD: the dihedrals; also omega, chi1 to chi5."
    ),
    click.option("--select", metavar="TEXT", help="MD: the atoms, in mdtraj's selection language."),
    click.option("--tica", type=COUNT, metavar="DIM", help="MD: keep this many TICA components."),
    click.option("--tica-lag", type=COUNT, metavar="N", help="MD: TICA's lag; by default the lag."),
    click.option("--states", type=COUNT, metavar="N", default=100, help="MD: the clusters."),
    click.option("--stride", type=COUNT, metavar="N", default=1, help="Use every N-th frame."),
    click.option("--frame-time", metavar="TIME", help="Between frames in the files, such as 2ps."),
    seed_option,
)
