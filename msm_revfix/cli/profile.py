"""`msm-revfix profile`."""

import math
import re
from dataclasses import replace
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.biased import bias_options, read_biased
from msm_revfix.cli.console import echo_json, echo_written, note


def _parse_bins(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\d{1,9}([,x]\d{1,9})?", text):
        raise click.BadParameter("give a whole number, or two such as 36,20.")
    return list(map(int, re.split("[,x]", text)))


def _bound(text: str) -> float:
    if match := re.fullmatch(r"([-+]?)([\d.]*)pi", text.strip()):
        return float(match[1] + (match[2] or "1")) * math.pi
    return float(text)


def _parse_limits(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    try:
        pairs = [] if text is None else [pair.split(":") for pair in text.split(",")]
        return [(_bound(low), _bound(high)) for low, high in pairs] or None
    except ValueError:
        raise click.BadParameter("write LOW:HIGH, as in 0.5:2 or -pi:pi,0:1.") from None


@click.command(context_settings=shared.CONTEXT)
@click.argument("files", nargs=-1, type=shared.FILE, metavar="[COLVAR]...")
@bias_options
@click.option(
    "--temperature", type=shared.POSITIVE, metavar="K", help="Needed unless the bias is in kT."
)
@click.option(
    "--columns",
    metavar="N|NAME[,...]",
    help="The one or two coordinates of the profile; for windows by default the restrained ones.",
)
@click.option(
    "--periodic",
    metavar="N|NAME[=PERIOD],...",
    is_flag=False,
    flag_value="all",
    help="The angles, or other periodic columns, as in phi,psi or all=360.",
)
@click.option("--bins", metavar="N[,N]", callback=_parse_bins, help="By default 50, or 30 by 30.")
@click.option(
    "--limits",
    metavar="LOW:HIGH[,...]",
    callback=_parse_limits,
    help="Of the bins; by default the range of the frames, or a whole period.",
)
@click.option(
    "--run-column",
    metavar="N|NAME",
    help="The column that tells the runs apart; 'none' makes a table one run.",
)
@click.option("--stride", type=shared.COUNT, metavar="N", default=1, help="Use every N-th frame.")
@click.option(
    "--out",
    type=click.Path(),
    help="A folder for the figure and its CSV, or the figure's name: .svg, .png or .pdf.",
)
@shared.output_options
def profile(**options: Any) -> None:
    """Print the free energy along one or two coordinates of biased runs, with error bars.

    Give either umbrella windows, or the COLVAR files of metadynamics, OPES or another bias.

    \b
    Examples:
      msm-revfix profile --windows metadata.dat --bias-unit kJ/mol --temperature 300 \\
          --periodic all=2pi --bins 100 --out profile
      msm-revfix profile COLVAR --columns phi --bias opes.bias --temperature 300
    """
    if bool(options["files"]) == bool(options["windows"]):
        raise click.UsageError("Give either COLVAR files, or --windows METADATA.")
    runs = read_biased(
        options, options["files"], **{k: options[k] for k in ("stride", "run_column")}
    )
    found = mr.free_energy_profile(runs, bins=options["bins"], limits=options["limits"])
    note(found.notes)
    written = found.write(options["out"], overwrite=options["force"]) if options["out"] else []
    if options["as_json"]:
        echo_json(found.to_dict() | {"written": written})
        return
    click.echo(replace(found, notes=[], warnings=[]))  # those were printed
    echo_written(written)
    note(["--out writes the figure and its CSV."] * (not written))
