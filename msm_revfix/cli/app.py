"""The group of commands, and the one place where errors and warnings become messages."""

import logging
import warnings
from concurrent.futures import BrokenExecutor
from functools import cache
from typing import Any

import click

import msm_revfix as mr
from msm_revfix.cli.compare import compare
from msm_revfix.cli.console import NoteHandler, warn
from msm_revfix.cli.demo import demo
from msm_revfix.cli.fit import fit
from msm_revfix.cli.nearest import nearest
from msm_revfix.cli.next_runs import next_runs
from msm_revfix.cli.options import as_flag
from msm_revfix.cli.paths import paths
from msm_revfix.cli.profile import profile
from msm_revfix.cli.structure import structure
from msm_revfix.cli.timescales import timescales


class _Commands(click.Group):
    """Runs a command, and shows its warnings and errors as messages without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        warn_once = cache(warn)
        with warnings.catch_warnings(), mr.argument_names(as_flag):
            warnings.simplefilter("always", mr.InputWarning)
            warnings.showwarning = lambda message, *details: warn_once(str(message))  # type: ignore
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                click.echo("\nStopped.", err=True)
                ctx.exit(130)
            except BrokenPipeError:
                raise
            except mr.OptionError as error:
                raise click.UsageError(str(error)) from error
            except (ValueError, OSError) as error:
                text = str(error)
                if isinstance(error, OSError) and error.filename:
                    text = f"{error.filename}: {error.strerror}."
                raise click.ClickException(text) from error
            except (MemoryError, BrokenExecutor) as error:
                raise click.ClickException(
                    "The memory ran out, or a worker was killed. Use fewer --jobs, --states or "
                    "atoms, or a larger --stride."
                ) from error


# Every command inherits these settings of its help.
_HELP = {"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100}


@click.group(cls=_Commands, context_settings=_HELP)
@click.version_option(mr.__version__, prog_name="msm-revfix")
@click.pass_context
def app(ctx: click.Context) -> None:
    """Build Markov state models from MD simulations, as the nearest reversible chain.

    \b
    Example:
      msm-revfix fit run*.xtc --top protein.pdb --out results
    """
    logger = logging.getLogger("msm_revfix")
    handler = NoteHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    ctx.call_on_close(lambda: logger.removeHandler(handler))


for command in (compare, demo, fit, nearest, next_runs, paths, profile, structure, timescales):
    app.add_command(command)
