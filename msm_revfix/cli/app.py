"""The group of commands, and the one place where errors and warnings become messages."""

import warnings
from concurrent.futures import BrokenExecutor
from functools import cache
from typing import Any

import click

from msm_revfix import __version__
from msm_revfix.cli.console import warn
from msm_revfix.cli.demo import demo
from msm_revfix.cli.fit import fit
from msm_revfix.cli.nearest import nearest
from msm_revfix.cli.paths import paths
from msm_revfix.cli.timescales import timescales
from msm_revfix.report.wording import as_options


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        warn_once = cache(warn)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details: warn_once(str(message))  # type: ignore
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                click.echo("\nStopped.", err=True)
                ctx.exit(130)
            except BrokenPipeError:
                raise
            except (ValueError, OSError) as error:
                text = str(error)
                if isinstance(error, OSError) and error.filename:
                    text = f"{error.filename}: {error.strerror}."
                raise click.ClickException(as_options(text)) from error
            except (MemoryError, BrokenExecutor) as error:
                raise click.ClickException(
                    "The memory ran out, or a worker was killed. Use fewer --jobs, --states or "
                    "atoms, or a larger --stride."
                ) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="msm-revfix")
def app() -> None:
    """Markov state models from the nearest reversible chain.

    \b
    Example:
      msm-revfix fit run*.xtc --top protein.pdb --out results
    """


for command in (demo, fit, nearest, paths, timescales):
    app.add_command(command)
