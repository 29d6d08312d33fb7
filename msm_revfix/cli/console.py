"""What the commands print: results on standard output, all else on standard error."""

import json
import logging
import os
import sys
from itertools import groupby
from typing import Any

import click


def warn(text: str) -> None:
    click.echo(f"Warning: {text}", err=True)


def note(texts: list[str], most: int = 10) -> None:
    for text in texts[:most]:
        click.echo(f"Note: {text}", err=True)
    if len(texts) > most:
        click.echo(f"Note: {len(texts) - most} more notes are listed by --json.", err=True)


class NoteHandler(logging.Handler):
    """Prints what the library logs, such as that it is compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        note([record.getMessage()])


def shows_progress(choice: bool | None) -> bool:
    return sys.stderr.isatty() if choice is None else choice


def echo_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def echo_written(files: list[str]) -> None:
    """A folder of figures takes one line for all of them."""
    first = files and os.path.dirname(files[0])
    lines = []
    for folder, names in groupby(files, os.path.dirname):
        own = list(names)
        if folder != first and os.path.basename(folder) == "figures":
            count = f"{len(own) // 2} figure{'s' * (len(own) > 2)}"
            own = [f"{os.path.join(folder, '')} ({count}, as SVG and CSV)"]
        lines += own
    if lines:
        click.echo("\nWrote " + "\n      ".join(lines))
