"""Where a command's tasks run: here, in local processes, or on a Dask cluster."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import click

# How long to wait for a Dask scheduler. One that runs answers at once, so a typo fails quickly.
_CONNECT_SECONDS = 10
# How long to wait for its first worker, which the cluster may have to start.
_WORKER_SECONDS = 60


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[int | None]:
    """Set joblib up for `--jobs` or `--scheduler`, and give the `n_jobs` to pass on.

    Write no files within the block, because Ctrl-C may end the process there without tidying up.
    """
    from joblib import Parallel, delayed, effective_n_jobs  # it loads NumPy, which --help need not

    if jobs == 0 or (scheduler is not None and jobs is not None):
        raise click.UsageError("Give either --jobs, other than 0, or --scheduler.")
    if scheduler is not None:
        with _cluster(scheduler):
            yield -1
    elif effective_n_jobs(jobs) > 1:
        # Start the workers with an empty task while Ctrl-C is ignored. They inherit that, and so
        # print no tracebacks of their own when joblib stops them.
        with _on_ctrl_c(signal.SIG_IGN):
            started = Parallel(jobs, return_as="generator")([delayed(int)()])
        list(started)
        yield jobs
    else:
        with killed_by_ctrl_c():
            yield None


def killed_by_ctrl_c() -> AbstractContextManager[None]:
    """Let Ctrl-C end the process at once, for work that leaves nothing to tidy up.

    Python's own handler would wait until the running compiled loop has returned.
    """
    return _on_ctrl_c(signal.SIG_DFL)


@contextmanager
def _on_ctrl_c(action: signal.Handlers) -> Iterator[None]:
    """Handle Ctrl-C by `action` within the block, unless a caller has set its own handler."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, action)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    """Send joblib's tasks to the Dask scheduler at `address`, and explain its failures."""
    from joblib import effective_n_jobs, parallel_config

    try:
        import distributed
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask. Install it: pip install 'dask[distributed]'"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address}. Start one with 'dask scheduler', and give "
            "the address that it prints."
        ) from error
    with client, parallel_config("dask", wait_for_workers_timeout=_WORKER_SECONDS):
        try:
            effective_n_jobs(-1)  # sends a task, for which a cluster that adapts starts a worker
        except TimeoutError:
            raise ValueError(
                f"{address} has no workers. Start them: dask worker {address}"
            ) from None
        try:
            yield
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise ValueError(
                "The cluster lost its scheduler, or one task killed several workers. See their "
                "logs; they may need more memory."
            ) from error
