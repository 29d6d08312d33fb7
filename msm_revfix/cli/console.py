"""What the commands print: results on standard output, all else on standard error."""

import json
import logging
import os
import sys
from itertools import groupby
from typing import Any

import click

# The notes that are printed. Many files can give a note each, which would bury the result.
_MOST_NOTES = 10


def warn(text: str) -> None:
    click.echo(f"Warning: {text}", err=True)


def note(*texts: str) -> None:
    for text in texts[:_MOST_NOTES]:
        click.echo(f"Note: {text}", err=True)
    if len(texts) > _MOST_NOTES:
        click.echo(f"Note: {len(texts) - _MOST_NOTES} more notes are listed by --json.", err=True)


class NoteHandler(logging.Handler):
    """Prints what the library logs, such as that it is compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def shows_progress(choice: bool | None) -> bool:
    """Whether to show progress bars: as the user chose, or else only at a terminal."""
    return sys.stderr.isatty() if choice is None else choice


def echo_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def echo_written(files: list[str]) -> None:
    """List the files that were written. A subfolder of figures takes one line for all of them."""
    lines = []
    for folder, group in groupby(files, os.path.dirname):
        names = list(group)
        if os.path.basename(folder) == "figures" and folder != os.path.dirname(files[0]):
            noun = "figures" if len(names) > 2 else "figure"
            lines.append(f"{folder}{os.sep} ({len(names) // 2} {noun}, as SVG and CSV)")
        else:
            lines += names
    if lines:
        click.echo("\nWrote " + "\n      ".join(lines))


def write_and_echo(result: Any, options: dict[str, Any], contents: str, shown: Any = None) -> None:
    """Write a result into `--out` if that is given, and print it as text or JSON.

    `contents` tells a user who gave no `--out` what it would hold. The text is that of `shown`, if
    it differs from the result.
    """
    written = result.write(options["out"], overwrite=options["force"]) if options["out"] else []
    if options["as_json"]:
        echo_json(result.to_dict() | {"written": written})
        return
    click.echo(result if shown is None else shown)
    echo_written(written)
    if not written:
        note(f"--out writes {contents}.")
