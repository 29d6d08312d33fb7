"""`msm-revfix timescales`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, shows_progress
from msm_revfix.cli.help import GroupedHelp
from msm_revfix.cli.inputs import input_options, read_dataset
from msm_revfix.cli.workers import workers

_PICTURES = (".png", ".svg", ".pdf")


class _LagsCommand(GroupedHelp):
    """Lets `--lags 1 2 5` stand for `--lags 1,2,5`: click has no option of variable length."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] == ["--lags"] and re.fullmatch(r"[\d,]+", word):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def _parse_lags(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    words = " ".join(texts).replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise click.BadParameter("give whole numbers of frames from 1, such as 1,2,5,10.")
    return sorted(set(map(int, words)))


@click.command(cls=_LagsCommand, context_settings=shared.CONTEXT)
@click.option(
    "--lags",
    metavar="N,N,...",
    required=True,
    multiple=True,
    callback=_parse_lags,
    help="In frames, after --stride.",
)
@click.option(
    "--timescales", type=click.IntRange(1, 50), metavar="N", default=3, help="How many to follow."
)
@click.option(
    "--out", type=click.Path(dir_okay=False), help="Draw them into a .png, .svg or .pdf file."
)
@input_options
@shared.validation_options
@shared.estimator_options
@shared.worker_options
@shared.output_options
def timescales(**options: Any) -> None:
    """Print the implied timescales at several lags, and suggest a lag.

    The files are as for fit. TICA's lag is by default the middle one of --lags.

    \b
    Example:
      msm-revfix timescales dtraj*.txt --lags 1,2,5,10,20 --out timescales.png
    """
    lags, out, progress = options["lags"], options["out"], shows_progress(options["progress"])
    keywords = shared.estimator_keywords(options) | shared.error_bar_keywords(options)
    mr.check_study_options(**keywords)
    if out is not None:
        if Path(out).suffix.lower() not in _PICTURES:
            raise click.UsageError(f"--out must end in one of {', '.join(_PICTURES)}.")
        mr.check_output(out, "file", overwrite=options["force"])
    with workers(options["jobs"], options["scheduler"]) as n_jobs:
        data = read_dataset(options, lags[len(lags) // 2], n_jobs, progress)
        keywords |= {"n_jobs": n_jobs, "progress": progress, "n_timescales": options["timescales"]}
        scan = mr.implied_timescales(data, lags, order="sign", **keywords)
    if out is not None:
        Path(out).parent.mkdir(parents=True, exist_ok=True)
        mr.save_figure(scan, out)
    if options["as_json"]:
        echo_json(scan.to_dict() | {"notes": data.warnings + data.notes + scan.notes})
        return
    click.echo(replace(scan, notes=[]))  # those were warnings
    if (lag := scan.suggested_lag) is None:
        advice = "other lags, or finer states" if scan.delay == "auto" else "--delay auto"
        click.echo(f"\nThe slow timescales have converged at none of these lags. Try {advice}.")
    else:
        click.echo(f"\nSuggested lag: {lag}, the shortest at which the slow timescales converge.")
