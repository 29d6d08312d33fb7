"""`msm-revfix timescales`."""

import re
from pathlib import Path
from typing import Any

import click

from msm_revfix.cli import options as shared
from msm_revfix.cli.console import echo_json, note, shows_progress
from msm_revfix.cli.folder import check_file
from msm_revfix.cli.input_options import input_options
from msm_revfix.cli.inputs import check_input_options, read_data
from msm_revfix.cli.workers import workers
from msm_revfix.io.atomic import atomic_file
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.validation.lag_scan import ImpliedTimescales, scan_timescales
from msm_revfix.validation.measuring import Scan, Workers
from msm_revfix.validation.quantities import Timescales
from msm_revfix.validation.resampling import Resampling

_PICTURES = (".png", ".svg", ".pdf")


class _LagsCommand(click.Command):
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
    lags, out = options["lags"], options["out"]
    check_input_options(options)
    settings = settings_from(lags[0], shared.solver_params(options))
    if out is not None:
        if Path(out).suffix.lower() not in _PICTURES:
            raise click.UsageError(f"--out must end in one of {', '.join(_PICTURES)}.")
        check_file(out, options["force"])
    options["tica_lag"] = options["tica_lag"] or lags[len(lags) // 2]
    progress = shows_progress(options["progress"])
    resampling = Resampling.usual(options["bootstrap"], options["error_bars"], options["seed"])
    with workers(options["jobs"], options["scheduler"]) as n_jobs:
        data = read_data(options, lags[0], n_jobs, progress)
        note(data.notes)
        each = Scan(
            frames_of(data.dtrajs, settings), settings, resampling, Workers(n_jobs, progress)
        )
        scan = scan_timescales(each, lags, Timescales(options["timescales"]), data.time)
    if out is not None:
        from msm_revfix.report.figures import render  # matplotlib's figures load slowly

        Path(out).parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(out) as file:
            file.write(render(scan.plot, Path(out).suffix[1:].lower()))
    lag = scan.suggested_lag
    if options["as_json"]:
        echo_json(
            _as_json(scan)
            | {"suggested_lag": lag, "notes": data.warnings + data.notes + scan.notes}
        )
        return
    click.echo(str(scan).removesuffix("\n".join(scan.notes)).rstrip())  # those were warnings
    if lag is None:
        advice = "other lags, or finer states" if settings.auto_delay else "--delay auto"
        click.echo(f"\nThe slow timescales have converged at none of these lags. Try {advice}.")
    else:
        click.echo(
            f"\nSuggested lag: {lag}, the shortest at which the slow timescales have converged."
        )


def _as_json(scan: ImpliedTimescales) -> dict[str, Any]:
    estimates = {"plain": scan.plain, "corrected": scan.corrected}
    return vars(scan) | {
        name: e and {"value": e.value, "low": e.low, "high": e.high}
        for name, e in estimates.items()
    }
