"""Running tasks through joblib, with the same results however many workers there are."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm


def run_tasks(
    function: Callable,
    items: Sequence,
    description: str,
    *,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Iterator[Any]:
    """`function(item)` for each item, in order, each on one thread."""
    tasks = (delayed(_Task(function, item))() for item in items)
    results = Parallel(n_jobs, return_as="generator")(tasks)
    if progress:
        return iter(tqdm(results, description, len(items), leave=False, delay=0.5))
    return results


class _Task:
    """Hides its arguments from joblib's Dask backend.

    That would send large ones to a single worker ahead of the task, and lose them with it.
    """

    def __init__(self, function: Callable, item: Any) -> None:
        self._function, self._item = function, item

    def __call__(self) -> Any:
        with one_thread():
            return self._function(self._item)


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, as its rounding depends on how many it has.

    The limit is shared by the whole process, so it is lifted when the last holder leaves.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries already loaded)

    return ThreadpoolController()
