"""What the commands print: results on standard output, all else on standard error."""

import json
import logging
import os
import sys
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
    """The figures take one line for all of them."""
    folders = [os.path.dirname(name) for name in files]
    lines = [name for name, folder in zip(files, folders, strict=True) if folder == folders[0]]
    if n_figures := (len(files) - len(lines)) // 2:
        count = f"{n_figures} figure{'s' * (n_figures > 1)}"
        lines.append(f"{os.path.join(folders[-1], '')} ({count}, as SVG and CSV)")
    if lines:
        click.echo("\nWrote " + "\n      ".join(lines))
