"""What the commands print: results on standard output, all else on standard error."""

import json
import math
import sys
from typing import Any

import click
import numpy as np

from msm_revfix.report.wording import as_options


def warn(text: str) -> None:
    click.echo(f"Warning: {as_options(text)}", err=True)


def note(texts: list[str], most: int = 10) -> None:
    for text in texts[:most]:
        click.echo(f"Note: {text}", err=True)
    if len(texts) > most:
        click.echo(f"Note: {len(texts) - most} more notes are listed by --json.", err=True)


def shows_progress(choice: bool | None) -> bool:
    return sys.stderr.isatty() if choice is None else choice


def echo_json(value: Any) -> None:
    """Strict JSON, in which NaN and infinity become null."""
    click.echo(json.dumps(plain(value), indent=2))


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
