"""`msm-revfix structure`: the central structures of chosen states, from saved results."""

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_written


@click.command()
@shared.results_argument
@click.argument("states", metavar="STATE...", nargs=-1, type=int, required=True)
@click.option("--out", type=shared.OUT_FILE, required=True, help="A PDB file.")
@click.option("--solvent", is_flag=True, help="Keep solvent and ions.")
@click.option("--force", is_flag=True, help="Replace that file.")
def structure(folder: str, states: tuple[int], out: str, solvent: bool, force: bool) -> None:
    """Write the structure at the centre of each STATE, superposed.

    DIR is the --out of fit, and a STATE is a label as in its states.csv.

    \b
    Example:
      msm-revfix structure results 17 42 --out states.pdb
    """
    data = mr.Dataset.from_results(folder)
    echo_written(data.write_structures(out, states, solvent=solvent, overwrite=force))
