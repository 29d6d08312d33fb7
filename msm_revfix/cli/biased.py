"""The options that say how files become `BiasedRuns`."""

from collections.abc import Sequence
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli.help import GroupedHelp
from msm_revfix.cli.options import FILE, Options, refuse, together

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
    type=FILE,
    multiple=True,
    metavar="COLVAR...",
    help="Metadynamics or OPES runs. Like --windows, they give only the stationary distribution.",
)


class WithBiasedFiles(GroupedHelp):
    """Lets `--biased a b` name two biased files. To click, the second is an unbiased one."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt: list[str] = []
        for word in args:
            follows = spelt[-2:-1] == ["--biased"] or "".join(spelt[-1:]).startswith("--biased=")
            spelt += ["--biased"] * (follows and not word.startswith("-")) + [word]
        return super().parse_args(ctx, spelt)


def biased_input(options: Options) -> Any:
    """The biased runs beside a command's unbiased files, or None."""
    if options.get("windows") and options["biased"]:
        raise click.UsageError("Give either --windows or --biased.")
    if options.get("windows") or options.get("biased"):
        refuse(["top"], "cannot go with biased runs. Give all runs as tables of the same features.")
        try:  # --run-column is meant for the unbiased files, unless the biased ones ask for it
            return read_biased(options, options["biased"])
        except mr.InputError as error:
            if error.argument != "run_column" or not options["run_column"]:
                raise
        return read_biased(options, options["biased"], run_column=options["run_column"])
    refuse(["bias", "bias_unit", "discard", *_OF_WINDOWS], "needs --windows or --biased.")
    return None


def read_biased(options: Options, files: Sequence[str], **more: Any) -> Any:
    """The windows, or else the PLUMED runs in `files`."""
    keywords = {name: options[name] for name in _SHARED} | more
    if options["windows"] is None:
        refuse(list(_OF_WINDOWS), "needs --windows.")
        return mr.BiasedRuns.from_plumed(files, bias=options["bias"], **keywords)
    refuse(["bias"], "is for PLUMED runs. Windows have their bias from the metadata.")
    keywords |= {name: options[name] for name in _OF_WINDOWS}
    return mr.BiasedRuns.from_windows(options["windows"], **keywords)
