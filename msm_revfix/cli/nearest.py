"""`msm-revfix nearest`: the reversible chain nearest to a matrix in a file."""

import warnings
from pathlib import Path
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, note
from msm_revfix.cli.workers import killed_by_ctrl_c


@click.command()
@click.argument("matrix", type=shared.FILE)
@click.option("--out", type=shared.OUT_FILE, required=True, help="Its ending sets the format.")
@click.option("--counts", is_flag=True, help="The entries are counts, whatever they sum to.")
@click.option("--transpose", is_flag=True, help="Columns are the start states, here and in --out.")
@click.option("--variable", metavar="NAME", help="Which matrix of a .mat or .npz file.")
@click.option("--encoding", metavar="NAME", help="Of labels in a text file that is not Unicode.")
@click.option("--allow-negative", is_flag=True, help="Accept negative entries; needs --pi.")
@shared.solver_options("full", auto_weights=False)
@shared.output_options
def nearest(matrix: str, out: str, force: bool, **options: Any) -> None:
    """Write the reversible chain nearest to a transition or count matrix.

    MATRIX and --out may be .npy, .npz, .mtx, .mat, .csv, .tsv or .txt.

    \b
    Example:
      msm-revfix nearest counts.csv --support observed --out reversible.csv
    """
    keywords = shared.estimator_keywords(options)
    mr.check_output(out, "matrix", overwrite=force)
    keywords |= shared.pick(options, "counts", "transpose", "allow_negative")
    pi = keywords.pop("stationary_distribution_constraint", None)
    with killed_by_ctrl_c():
        given = mr.read_matrix(matrix, **shared.pick(options, "variable", "encoding"))
        # Only now is it known whether the format of --out can hold a matrix of this size.
        mr.check_output(out, "matrix", overwrite=force, n_states=given.values.shape[0])
        repaired = mr.repair_matrix(given, pi, **keywords)
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(record=True, action="always", category=mr.InputWarning) as lost:
        mr.write_matrix(out, repaired.matrix)
    notes = repaired.notes + [str(warning.message) for warning in lost]
    note(*notes)
    if options["as_json"]:
        echo_json(repaired.to_dict() | {"notes": notes, "written": [out]})
    else:
        click.echo(f"{repaired}\n\nWrote {out}")
