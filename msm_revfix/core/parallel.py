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

# The key under which the sender's working folder travels in a pickled object's state.
_FOLDER = "_callers_folder"


def run_tasks(
    function: Callable,
    items: Sequence,
    description: str,
    *,
    n_jobs: int | None = None,
    progress: bool = False,
    **hints: Any,
) -> Iterator[Any]:
    """Yield `function(item)` for each item, in order.

    Each call runs with one BLAS thread and in the caller's working folder. `description` labels the
    progress bar. The `hints` are joblib's `prefer` and `require`.
    """
    tasks = (delayed(_Task(function, item))() for item in items)
    can_stream = get_active_backend()[0].supports_return_generator  # multiprocessing does not
    results = iter(
        Parallel(n_jobs, return_as="generator" if can_stream else "list", **hints)(tasks)
    )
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
    """One call of a function, wrapped so that joblib's Dask backend cannot see its arguments.

    That backend would send large arguments to a single worker ahead of the task, and they would be
    lost if that worker died.
    """

    def __init__(self, function: Callable, item: Any) -> None:
        self._function = function
        self._item = item
        self._spell = spelling.get()

    def __call__(self) -> Any:
        with one_thread(), argument_names(self._spell):
            return self._function(self._item)


class _Holders(threading.local):
    """Counts the nested `one_thread` blocks that the current thread is in."""

    depth = 0


_lock = threading.Lock()
_holders = _Holders()
# One entry for each thread within `one_thread`. The first entry can restore the original limits,
# and the others are None.
_shared_limits: list[Any] = []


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
    """Set the process's limit when the first thread enters, and lift it when the last leaves."""
    with _lock:
        _shared_limits.append(None if _shared_limits else libraries.limit(limits=1))
        _give_up_control(libraries)
    try:
        yield
    finally:
        with _lock:
            first = _shared_limits.pop()
            if first is not None:
                first.restore_original_limits()
                _give_up_control(libraries)


def _give_up_control(libraries: ThreadpoolController) -> None:
    """Let other threads change the limits.

    threadpoolctl obeys only the thread that set a limit, until that thread leaves a `with` block.
    So an empty block is entered here.
    """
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
    """Whether each thread has its own limit, as in some MKL and OpenMP builds.

    Only recent releases of threadpoolctl can tell, and with the others the answer is no.
    """
    if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp":
        with suppress(TypeError):
            return library.info(debugging_info=True)["thread_limit_scope"] == "current_thread"
    return False
