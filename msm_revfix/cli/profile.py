"""`msm-revfix profile`: a free-energy profile from umbrella sampling or metadynamics."""

import math
import re
from dataclasses import replace
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.biased import bias_options, read_biased
from msm_revfix.cli.console import note, write_and_echo


def _parse_bins(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\d{1,9}([,x]\d{1,9})?", text):
        raise click.BadParameter("give a whole number, or two such as 36,20.")
    return list(map(int, re.split("[,x]", text)))


def _bound(text: str) -> float:
    """A number, or a multiple of pi such as "-pi" or "2pi"."""
    match = re.fullmatch(r"([-+]?)([\d.]*)pi", text.strip())
    if match:
        return float(match[1] + (match[2] or "1")) * math.pi
    return float(text)


def _parse_limits(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    pairs = [pair.split(":") for pair in text.split(",")]
    try:
        return [(_bound(low), _bound(high)) for low, high in pairs]
    except ValueError:
        raise click.BadParameter("write LOW:HIGH, as in 0.5:2 or -pi:pi,0:1.") from None


@click.command()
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
@shared.table_options
@click.option("--bins", metavar="N[,N]", callback=_parse_bins, help="By default 50, or 30 by 30.")
@click.option(
    "--limits",
    metavar="LOW:HIGH[,...]",
    callback=_parse_limits,
    help="Of the bins; by default the range of the frames, or a whole period.",
)
@shared.stride_option
@click.option(
    "--out",
    type=click.Path(),
    help="A folder for the figure and its CSV, or the figure's name: .svg, .png or .pdf.",
)
@shared.output_options
def profile(files: tuple[str], **options: Any) -> None:
    """Print the free energy along one or two coordinates of biased runs, with error bars.

    Give either umbrella windows, or the COLVAR files of metadynamics, OPES or another bias.

    \b
    Examples:
      msm-revfix profile --windows metadata.dat --bias-unit kJ/mol --temperature 300 \\
          --periodic all=2pi --bins 100 --out profile
      msm-revfix profile COLVAR --columns phi --bias opes.bias --temperature 300
    """
    if bool(files) == bool(options["windows"]):
        raise click.UsageError("Give either COLVAR files, or --windows METADATA.")
    runs = read_biased(options, files, "stride", "run_column")
    found = mr.free_energy_profile(runs, **shared.pick(options, "bins", "limits"))
    note(*found.notes)
    # The notes and the warnings have been printed already.
    write_and_echo(found, options, "the figure and its CSV", replace(found, notes=[], warnings=[]))
