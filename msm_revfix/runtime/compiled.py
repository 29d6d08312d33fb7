"""Compiled loops, cached on disk wherever a folder can be written."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from numba import njit
from numba.core.event import install_timer


def compiled(**options: Any) -> Callable[[Callable], Callable]:
    """numba's `njit`, cached and without the GIL."""

    def decorate(function: Callable) -> Callable:
        try:
            return njit(function, cache=True, nogil=True, **options)
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            return njit(function, nogil=True, **options)

    return decorate


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the seconds that it took without compiling loops or loading them."""
    waits: list[float] = []
    start = perf_counter()
    with install_timer("numba:compiler_lock", waits.append):
        result = call()
    return result, perf_counter() - start - sum(waits)
