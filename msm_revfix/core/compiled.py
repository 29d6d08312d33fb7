"""Compiled loops, cached on disk wherever a folder can be written."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numba import njit
from numba.core.event import Event, Listener, install_timer, register
from numba.extending import is_jitted

# For the Python function of each of our loops, whether its machine code is kept on disk.
_is_cached: dict[Callable, bool] = {}


def compiled(allocates: bool = True, **options: Any) -> Callable[[Callable], Callable]:
    """A decorator like numba's `njit`, which also caches the loop and releases the GIL.

    A loop that neither makes nor returns an array can say so by `allocates`. It then counts no
    references to its arguments, which in a small function takes longer than the work itself.
    """

    # No loop is passed to C as a function pointer, and the wrapper for that is slow to compile.
    options |= {"nogil": True, "no_cfunc_wrapper": True, "_nrt": allocates}

    def decorate(function: Callable) -> Callable:
        # numba names its cache after the function, so a new digest gives a new cache.
        function.__qualname__ += f"_{_imported_code(function)}"
        try:
            loop = njit(function, cache=True, **options)
            _is_cached[function] = True
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            loop = njit(function, **options)
            _is_cached[function] = False
        return loop

    return decorate


def _imported_code(function: Callable) -> str:
    """A digest of the loops and the constants that the function's module has from elsewhere.

    numba compiles those into the function, but renews its cache only if its own file has changed.
    """
    digest = hashlib.sha256()
    for name, value in function.__globals__.items():
        if is_jitted(value) and value.py_func.__globals__ is not function.__globals__:
            loop = value.py_func
            digest.update(loop.__qualname__.encode() + _source(loop.__code__.co_filename))
        elif name.isupper() and isinstance(value, int | float | np.ndarray):
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()[:8]


def _source(file: str) -> bytes:
    with suppress(OSError):  # as in an archive, where numba keeps no cache
        return Path(file).read_bytes()
    return b""


class _CompileNotice(Listener):
    """Logs the first compilation of one of our loops. Loading from the cache is no such event."""

    given = False

    def on_start(self, event: Event) -> None:
        is_cached = _is_cached.get(event.data["dispatcher"].py_func)
        if is_cached is None or self.given:
            return
        self.given = True
        logging.getLogger("msm_revfix").info(
            "Compiling the numerical loops, which takes about ten seconds in all. This happens %s.",
            "only once, as they are then kept on disk"
            if is_cached
            else "in every process, as no cache folder is writable: set NUMBA_CACHE_DIR to one",
        )

    def on_end(self, event: Event) -> None:
        """numba requires this method."""


_notice = _CompileNotice()
register("numba:compile", _notice)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of `call`, and its seconds apart from compiling or loading loops."""
    waits: list[float] = []
    start = perf_counter()
    with install_timer("numba:compiler_lock", waits.append):
        result = call()
    return result, perf_counter() - start - sum(waits)
