"""Running tasks through joblib, with the same results however many workers there are."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from msm_revfix.runtime.messages import argument_names, spelling

_FOLDER = "_callers_folder"


def run_tasks(
    function: Callable,
    items: Sequence,
    description: str,
    *,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Iterator[Any]:
    """`function(item)` for each item, in order, each on one thread and in the caller's folder."""
    tasks = (delayed(_Task(function, item))() for item in items)
    streams = get_active_backend()[0].supports_return_generator  # multiprocessing does not
    results = iter(Parallel(n_jobs, return_as="generator" if streams else "list")(tasks))
    if progress:
        return iter(tqdm(results, description, len(items), leave=False, delay=0.5))
    return results


class FollowsCaller:
    """Sent to a local joblib worker, it moves that worker to the sender's working folder.

    joblib reuses its workers, and they stay in the folder in which they started. This is tied to
    pickling so that it also holds where scikit-learn sends the work, as in cross-validation.
    """

    def __getstate__(self) -> Any:
        state: Any = super().__getstate__()
        # Only this thread pickles for workers. What is saved or hashed must not name a folder.
        if threading.current_thread().name == "QueueFeederThread":
            with suppress(FileNotFoundError):
                return {**state, _FOLDER: os.getcwd()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        folder = state.pop(_FOLDER, None)
        if folder and multiprocessing.current_process().name.startswith("LokyProcess"):
            os.chdir(folder)
        getattr(super(), "__setstate__", self.__dict__.update)(state)


class _Task(FollowsCaller):
    """Hides its arguments from joblib's Dask backend.

    That would send large ones to a single worker ahead of the task, and lose them with it.
    """

    def __init__(self, function: Callable, item: Any) -> None:
        self._function, self._item, self._spell = function, item, spelling.get()

    def __call__(self) -> Any:
        with one_thread(), argument_names(self._spell):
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
