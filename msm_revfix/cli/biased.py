"""The options for umbrella sampling and metadynamics, and how they become `BiasedRuns`."""

from collections.abc import Sequence
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli.help import ListOption
from msm_revfix.cli.options import FILE, Options, pick, refuse, together

# The options that only umbrella windows take, and those that PLUMED runs take too.
_OF_WINDOWS = ("restrained", "per_radian")
_SHARED = ("bias_unit", "temperature", "columns", "periodic", "discard")

bias_options = together(
    click.option(
        "--windows",
        type=FILE,
        metavar="METADATA",
        help="Umbrella windows, listed as for WHAM: 'file centre k' or 'file x0 y0 kx ky'.",
    ),
    click.option(
        "--bias",
        metavar="N|NAME,...",
        help="The columns that add up to the bias; by default those of every action.",
    ),
    click.option(
        "--bias-unit",
        metavar="kJ/mol|kcal/mol|eV|kT",
        help="Of the force constants, for which it is required; or of the bias, by default kJ/mol.",
    ),
    click.option(
        "--restrained",
        metavar="N|NAME[,...]",
        help="Windows: the columns that they act on; by default those that follow the centres.",
    ),
    click.option(
        "--per-radian",
        is_flag=True,
        help="Windows: angles are in degrees, but their force constants per square radian.",
    ),
    click.option(
        "--discard",
        type=click.FloatRange(0, 1, max_open=True),
        metavar="FRACTION",
        default=0.0,
        help="Of each biased run, to leave out at its start.",
    ),
)


biased_files_option = click.option(
    "--biased",
    cls=ListOption,
    multiple=True,
    type=FILE,
    metavar="COLVAR...",
    help="Metadynamics or OPES runs. Like --windows, they give only the stationary distribution.",
)


def biased_input(options: Options) -> Any:
    """The biased runs beside a command's unbiased files, or None."""
    windows = options.get("windows")
    files = options.get("biased", ())
    if not (windows or files):
        refuse("bias", "bias_unit", "discard", *_OF_WINDOWS, reason="needs --windows or --biased.")
        return None
    if windows and files:
        raise click.UsageError("Give either --windows or --biased.")
    refuse(
        "top", reason="cannot go with biased runs. Give all runs as tables of the same features."
    )
    # --run-column is meant for the unbiased files, unless the biased ones turn out to need it.
    try:
        return read_biased(options, files)
    except mr.InputError as error:
        if error.argument != "run_column" or not options["run_column"]:
            raise
    return read_biased(options, files, "run_column")


def read_biased(options: Options, files: Sequence[str], *more: str) -> Any:
    """Read the windows, or else the PLUMED runs in `files`. `more` names further options to use."""
    keywords = pick(options, *_SHARED, *more)
    if options["windows"] is None:
        refuse(*_OF_WINDOWS, reason="needs --windows.")
        return mr.BiasedRuns.from_plumed(files, bias=options["bias"], **keywords)
    refuse("bias", reason="is for PLUMED runs. Windows have their bias from the metadata.")
    return mr.BiasedRuns.from_windows(options["windows"], **keywords, **pick(options, *_OF_WINDOWS))


def refuse_pi_with_bias(options: Options) -> None:
    if options["windows"] or options["biased"]:
        refuse("pi", reason="is not needed, as the biased runs give the stationary distribution.")
