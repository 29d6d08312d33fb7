"""`msm-revfix timescales`: the implied timescales at several lag times."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, shows_progress
from msm_revfix.cli.help import GroupedHelp, ListOption
from msm_revfix.cli.inputs import input_options, read_dataset
from msm_revfix.cli.workers import workers

# The formats in which the figure can be written.
_PICTURES = (".png", ".svg", ".pdf")


class _LagsOption(ListOption):
    pattern = r"[\d,]+"  # Any other word is a file.


def _parse_lags(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    words = " ".join(texts).replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise click.BadParameter("give whole numbers of frames from 1, such as 1,2,5,10.")
    return sorted(set(map(int, words)))


@click.command(cls=GroupedHelp)
@click.option(
    "--lags",
    metavar="N,N,...",
    required=True,
    cls=_LagsOption,
    multiple=True,
    callback=_parse_lags,
    help="The lag times in frames, after --stride.",
)
@click.option(
    "--timescales",
    "n_timescales",
    type=click.IntRange(1, 50),
    metavar="N",
    default=3,
    help="How many to follow.",
)
@click.option("--out", type=shared.OUT_FILE, help="Draw them into a .png, .svg or .pdf file.")
@input_options
@shared.validation_options
@shared.estimator_options
@shared.worker_options
@shared.output_options
def timescales(lags: list[int], out: str | None, n_timescales: int, **options: Any) -> None:
    """Print the implied timescales at several lag times, and suggest one.

    The files are as for fit. TICA's lag is by default the middle one of --lags.

    \b
    Example:
      msm-revfix timescales dtraj*.txt --lags 1,2,5,10,20 --out timescales.png
    """
    progress = shows_progress(options["progress"])
    keywords = shared.estimator_keywords(options) | shared.error_bar_keywords(options)
    mr.check_study_options(**keywords)
    if out is not None:
        if Path(out).suffix.lower() not in _PICTURES:
            raise click.UsageError(f"--out must end in one of {', '.join(_PICTURES)}.")
        mr.check_output(out, "file", overwrite=options["force"])
    with workers(options["jobs"], options["scheduler"]) as n_jobs:
        data = read_dataset(options, lags[len(lags) // 2], n_jobs, progress)
        scan = mr.implied_timescales(
            data,
            lags,
            order="sign",
            n_timescales=n_timescales,
            n_jobs=n_jobs,
            progress=progress,
            **keywords,
        )
    if out is not None:
        Path(out).parent.mkdir(parents=True, exist_ok=True)
        mr.save_figure(scan, out)
    if options["as_json"]:
        echo_json(scan.to_dict() | {"notes": data.warnings + data.notes + scan.notes})
        return
    click.echo(replace(scan, notes=[]))  # The notes have been printed as warnings.
    lag = scan.suggested_lag
    if lag is None:
        advice = "other lags, or finer states" if scan.delay == "auto" else "--delay auto"
        click.echo(f"\nThe slow timescales have converged at none of these lags. Try {advice}.")
    else:
        click.echo(f"\nSuggested lag: {lag}, the shortest at which the slow timescales converge.")
