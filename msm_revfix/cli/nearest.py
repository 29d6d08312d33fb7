"""`msm-revfix nearest`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.checks import matrix_kind, rounding_allowance
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, note
from msm_revfix.cli.folder import check_file
from msm_revfix.cli.workers import killed_by_ctrl_c
from msm_revfix.io.matrix_files import holds_labels, output_format, read_matrix, write_matrix
from msm_revfix.linalg.matrices import normalise_rows, row_sums
from msm_revfix.msm.estimator import RiemannianReversibleMSM
from msm_revfix.msm.whole_chain import whole_chain
from msm_revfix.nearest.algorithm import nearest_reversible
from msm_revfix.nearest.result import NearestResult
from msm_revfix.presentation.tables import Table

_FIGURES = (
    "distance",
    "relative_distance",
    "converged",
    "n_iter",
    "error_bound",
    "detailed_balance_residual",
    "stationarity_residual",
    "stochasticity_residual",
)


@click.command(context_settings=shared.CONTEXT)
@click.argument("matrix", type=shared.FILE)
@click.option(
    "--out", type=click.Path(dir_okay=False), required=True, help="Its ending sets the format."
)
@click.option("--counts", is_flag=True, help="The entries are counts, whatever they sum to.")
@click.option("--transpose", is_flag=True, help="Columns are the start states, here and in --out.")
@click.option("--variable", metavar="NAME", help="Which matrix of a .mat or .npz file.")
@click.option("--encoding", metavar="NAME", help="Of labels in a text file that is not Unicode.")
@click.option("--allow-negative", is_flag=True, help="Accept negative entries; needs --pi.")
@shared.solver_options("full")
@shared.output_options
def nearest(**options: Any) -> None:
    """Write the reversible chain nearest to a transition or count matrix.

    MATRIX and --out may be .npy, .npz, .mtx, .mat, .csv, .tsv or .txt.

    \b
    Example:
      msm-revfix nearest counts.csv --support observed --out reversible.csv
    """
    path, out = options["matrix"], options["out"]
    output_format(out)
    check_file(out, options["force"])
    with killed_by_ctrl_c():
        given = read_matrix(path, options["variable"], options["encoding"])
        matrix, notes = (
            csr_array(given.values.T if options["transpose"] else given.values),
            given.notes,
        )
        output_format(out, matrix.shape[0])
        kind = "counts" if options["counts"] else _kind(matrix, path)
        solve = _from_counts if kind == "counts" else _from_transitions
        result = solve(matrix, options, notes)
    if (given.rows or given.columns) and not holds_labels(out):
        notes.append(f"{out} cannot hold the labels; its states are in the order of the rows.")
    repaired = result.transition_matrix
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    write_matrix(out, replace(given, values=repaired.T if options["transpose"] else repaired))
    note(notes)
    figures = {"input": kind, "n_states": matrix.shape[0], "n_classes": len(result.classes)}
    figures |= {name: getattr(result, name) for name in _FIGURES}
    if options["as_json"]:
        figures |= {"stationary_distribution": result.stationary_distribution}
        figures |= {
            "transient_states": result.transient_states,
            "labels": given.rows or given.columns,
        }
        echo_json(figures | {"notes": notes, "written": [out]})
    else:
        click.echo(f"{Table(('nearest chain', 'value'), list(figures.items()))}\n\nWrote {out}")


def _kind(matrix: csr_array, path: str) -> str:
    kind, sums = matrix_kind(matrix), row_sums(matrix)
    if kind == "transposed":
        raise ValueError(f"{path}: its columns sum to 1, not its rows. Add or remove --transpose.")
    if kind == "unclear":
        worst = int(np.argmax(np.abs(sums - 1)))
        raise ValueError(
            f"{path}: row {worst + 1} sums to {sums[worst]:.6g}, further from 1 than rounding "
            "explains. Correct it, or pass --counts to divide each row by its sum."
        )
    return kind


def _from_transitions(
    matrix: csr_array, options: shared.Options, notes: list[str]
) -> NearestResult:
    params = shared.solver_params(options)
    if params.pop("weights"):
        raise click.UsageError("--weights counts needs a count matrix, and these rows sum to 1.")
    if (miss := np.abs(row_sums(matrix) - 1).max()) > 1e-12:
        notes.append(
            f"The rows miss 1 by up to {miss:.2g}, as rounding explains, and are renormalised."
        )
    pi = params.pop("stationary_distribution_constraint")
    if pi is not None and abs(pi.sum() - 1) <= rounding_allowance(pi, len(pi)):
        pi = pi / pi.sum()
    result = nearest_reversible(
        normalise_rows(matrix), pi, allow_negative=options["allow_negative"], **params
    )
    if len(result.transient_states):
        notes.append(f"{len(result.transient_states)} states are transient; their rows are kept.")
    if result.n_pieces > len(result.classes):
        notes.append("The optimum cuts every link between two parts of a class.")
    return result


def _from_counts(matrix: csr_array, options: shared.Options, notes: list[str]) -> NearestResult:
    if matrix.nnz == 0 or matrix.data.min() < 0:
        raise ValueError(
            f"{options['matrix']}: its rows do not sum to 1, and it is no count matrix either, as "
            "it is all zero or has negative entries."
        )
    estimator = RiemannianReversibleMSM(sparse=True, **shared.solver_params(options))
    result = whole_chain(estimator.fit_from_counts(matrix).fetch_model())
    if len(result.classes) > 1:
        notes.append(
            f"The counts fall into {len(result.classes)} connected sets. Each is solved alone, "
            "counts between them are left out, and a state that is never returned to stays put."
        )
    return result
