"""Compiled loops, cached on disk wherever a folder can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable], Callable]:
    """numba's `njit`, cached and without the GIL."""

    def decorate(function: Callable) -> Callable:
        try:
            return njit(function, cache=True, nogil=True, **options)
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            return njit(function, nogil=True, **options)

    return decorate
