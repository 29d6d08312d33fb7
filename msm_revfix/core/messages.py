"""Errors and warnings that carry their facts, and name an argument as the user knows it."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from pathlib import Path
from string import Formatter
from types import FrameType
from typing import Any, Self

Spelling = Callable[..., str]
# How messages write an argument's name, as set by `argument_names`. None writes it as in Python.
spelling: ContextVar[Spelling | None] = ContextVar("spelling", default=None)
# The path of every source file of this package starts with this.
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


@contextmanager
def argument_names(spell: Spelling | None) -> Iterator[None]:
    """Within this block, messages name arguments your way. The command names its flags so.

    Args:
        spell: called as `spell(name)` or `spell(name, value)` with an argument's name in Python,
            it returns the text to show. To reach other processes it must be picklable.

    Example:
        >>> with mr.argument_names(lambda name, *value: f"the field {name!r}"):
        ...     mr.RiemannianReversibleMSM(0).fit([0, 1, 0])
        Traceback (most recent call last):
        msm_revfix.InputError: the field 'lagtime' must be a whole number of at least 1, got 0.
    """
    token = spelling.set(spell)
    try:
        yield
    finally:
        spelling.reset(token)


def option(name: str, *value: Any) -> str:
    """Write an argument, and any value, as the user would: `lagtime=5`, or `--lag 5`."""
    spell = spelling.get()
    if spell:
        return spell(name, *value)
    return f"{name}={value[0]!r}" if value else name


def either(python: str, command: str = "") -> str:
    """Choose between the advice for Python and that for the command line."""
    return command if spelling.get() else python


class InputError(ValueError):
    """Bad input. It is a `ValueError`, whose message names the cause and the fix.

    Attributes:
        argument, value: the argument at fault by its name in Python, and what was given; or None.
        file: the file at fault, or None.

    Example:
        >>> try:
        ...     mr.RiemannianReversibleMSM(weights="many").fit([0, 1, 0])
        ... except mr.InputError as error:
        ...     print(error.argument, error.value)
        weights many
    """

    __module__ = "msm_revfix"

    def __init__(
        self, message: str, *, argument: str | None = None, value: Any = None, file: Any = None
    ) -> None:
        super().__init__(message)
        self.argument = argument
        self.value = value
        self.file = file


class OptionError(InputError):
    """Arguments that do not go together, or that cannot be right whatever the data hold.

    Example:
        >>> mr.check_study_options(source="set:1", target="core:1")
        Traceback (most recent call last):
        msm_revfix.OptionError: source and target must not overlap, but share set 1.
    """

    __module__ = "msm_revfix"


class FactWarning(UserWarning):
    """A warning whose `facts` are also its attributes.

    With facts, the message is a template for them, in which `{name:time}` is a time in frames.
    """

    def __init__(self, message: Any = "", *more: Any, **facts: Any) -> None:
        self.template = str(message)
        self.facts = facts
        vars(self).update(facts)
        super().__init__(self.describe() if facts else message, *more)

    def describe(self, show_time: Callable[[float], str] = "{:.3g} frames".format) -> str:
        """The message, with each time in frames written by `show_time`.

        Args:
            show_time: turns a number of frames into text.

        Returns:
            The message.
        """
        if not self.facts:
            return self.template
        return _Times(show_time).format(self.template, **self.facts)

    def at_lag(self, lagtime: int) -> Self:
        """The same warning, saying which lag of several it is about.

        Args:
            lagtime: in frames.

        Returns:
            A new warning, with `lagtime` among its facts.
        """
        template = self.template if self.facts else as_template(self.template)
        return type(self)("Lag {lagtime}: " + template, **self.facts | {"lagtime": lagtime})


class _Times(Formatter):
    """Fills in a template, and writes each field with the format `time` by `show_time`."""

    def __init__(self, show_time: Callable[[float], str]) -> None:
        self._show_time = show_time

    def format_field(self, value: Any, format_spec: str) -> str:
        return self._show_time(value) if format_spec == "time" else format(value, format_spec)


def as_template(text: str) -> str:
    """Escape the braces in `text`, so that a `FactWarning` shows it as it is."""
    return text.replace("{", "{{").replace("}", "}}")


class InputWarning(FactWarning):
    """The data may give a wrong model, as with a biased run or unevenly spaced frames.

    Attributes:
        files: the files that it is about, where that is known.
    """

    files: Any = ()


def warn_caller(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(copy(message), category, stacklevel=level)
