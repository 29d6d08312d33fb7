"""Running tasks through joblib, with the same results however many workers there are."""

import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from msm_revfix.core.messages import argument_names, spelling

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
    if not progress:
        return results
    with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm
    return iter(tqdm(results, description, len(items), leave=False, delay=0.5))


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


class _Holders(threading.local):
    depth = 0  # of `one_thread` in this thread


_lock, _holders = threading.Lock(), _Holders()
_shared_limits: list[Any] = []  # an entry for each thread that holds; only the first is a limit


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, as its rounding depends on how many it has.

    Most builds have one limit for the whole process, which is lifted when the last holder leaves.
    """
    with ExitStack() as stack:
        if not _holders.depth:
            shared, own = _libraries()
            stack.enter_context(_shared_limit(shared))
            if own.lib_controllers:
                stack.enter_context(own.limit(limits=1))
        _holders.depth += 1
        try:
            yield
        finally:
            _holders.depth -= 1


@contextmanager
def _shared_limit(libraries: ThreadpoolController) -> Iterator[None]:
    with _lock:
        _shared_limits.append(None if _shared_limits else libraries.limit(limits=1))
        _give_up_control(libraries)
    try:
        yield
    finally:
        with _lock:
            if (first := _shared_limits.pop()) is not None:
                first.restore_original_limits()
                _give_up_control(libraries)


def _give_up_control(libraries: ThreadpoolController) -> None:
    """threadpoolctl ignores all threads but the one that set a limit, until it leaves a `with`."""
    with libraries.select(user_api="none").limit(limits=None):
        pass


@cache
def _libraries() -> tuple[ThreadpoolController, ThreadpoolController]:
    """The BLAS libraries whose limit the process shares, and those with one for each thread."""
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries already loaded)

    blas = ThreadpoolController().select(user_api="blas")
    with _lock:
        own = [each.filepath for each in blas.lib_controllers if _has_limit_per_thread(each)]
    shared = [each.filepath for each in blas.lib_controllers if each.filepath not in own]
    return blas.select(filepath=shared), blas.select(filepath=own)


def _has_limit_per_thread(library: Any) -> bool:
    """MKL and OpenMP builds may, in those releases of threadpoolctl that can tell."""
    if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp":
        with suppress(TypeError):
            return library.info(debugging_info=True)["thread_limit_scope"] == "current_thread"
    return False
