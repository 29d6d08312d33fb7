"""Where a command's tasks run: here, in local processes, or on a Dask cluster."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import click

# How long to wait for a Dask scheduler. One that runs answers at once, so a typo fails quickly.
_CONNECT_SECONDS = 10
# How long to wait for its first worker, which the cluster may have to start.
_WORKER_SECONDS = 60
# The variables in which Slurm, PBS, Torque, Grid Engine and LSF give a job's cores, as not every
# cluster enforces them; and the one by which users limit any program.
_ALLOCATIONS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
    "OMP_NUM_THREADS",
)


@contextmanager
def workers(jobs: int | None = None, scheduler: str | None = None) -> Iterator[int | None]:
    """Set joblib up for `--jobs` or `--scheduler`, and give the `n_jobs` to pass on.

    Write no files within the block, because Ctrl-C may end the process there without tidying up.
    """
    # joblib loads NumPy, which --help need not.
    from joblib import Parallel, delayed, effective_n_jobs, parallel_config

    if jobs == 0 or (scheduler is not None and jobs is not None):
        raise click.UsageError("Give either --jobs, other than 0, or --scheduler.")
    if scheduler is not None:
        with _cluster(scheduler):
            yield -1
    elif jobs is None:
        # Threads need no time to start, so small inputs lose nothing by them.
        with killed_by_ctrl_c(), parallel_config("threading", n_jobs=allowed_cores()):
            yield None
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


def allowed_cores() -> int:
    """The cores that this process may use, by the system's limits and by a batch queue's."""
    from joblib import cpu_count

    granted = (os.environ.get(name, "") for name in _ALLOCATIONS)
    return max(min([cpu_count(), *(int(text) for text in granted if text.isdecimal())]), 1)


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
