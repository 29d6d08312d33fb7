"""A 3-D walk of up to a million states, each size in a process of its own."""

import tempfile
from time import perf_counter

import numpy as np
import systems
from measure import duration, in_new_process, peak_megabytes, table
from scipy import sparse

import msm_revfix as mr

SHAPES = [(25, 20, 20), (50, 50, 40), (100, 100, 100)]
LARGEST_REPEATED = 100_000


def walk_counts(shape):
    """Noisy counts across a barrier of 3 kT: about 30 nonzeros a state, of 20 counts each."""
    counts = systems.two_wells(shape, 3, reach=4)
    counts.data = np.random.default_rng(0).poisson(counts.data * 20 * counts.nnz)
    counts.eliminate_zeros()
    return counts


def _save(shape, path):
    counts = walk_counts(shape)
    sparse.save_npz(path, counts, compressed=False)
    return counts.shape[0], counts.nnz


def _run(counts):
    """Seconds for the fit, for that with three timescales, and for a passage over the barrier."""
    start = perf_counter()
    model = mr.RiemannianReversibleMSM().fit_from_counts(counts).fetch_model()
    fitted = perf_counter()
    model.timescales(3)
    analysed = perf_counter()
    first, second = np.array_split(model.stationary_distribution, 2)
    model.mfpt([first.argmax()], [len(first) + second.argmax()])
    return fitted - start, analysed - start, perf_counter() - analysed


def _measure_file(path, warm_up):
    """The median times of `_run`, and the peak memory."""
    _run(walk_counts(warm_up))  # loads the compiled loops
    counts = sparse.load_npz(path)
    runs = [_run(counts) for _ in range(1 if counts.shape[0] > LARGEST_REPEATED else 3)]
    return *np.median(runs, axis=0), peak_megabytes()


def _row(shape, warm_up, path):
    """The cells of one size, and the seconds of its fit with timescales."""
    n, nonzeros = in_new_process(_save, shape, path)
    fit, both, passage, memory = in_new_process(_measure_file, path, warm_up)
    times = map(duration, (fit, both, passage))
    return [f"{n:,}", f"{nonzeros:,}", *times, f"{memory:.0f} MB"], both


def scale(options):
    shapes, warm_up = ([(8, 8, 8)], (4, 4, 4)) if options.quick else (SHAPES, (16, 14, 14))
    rows, last = [], None
    with tempfile.TemporaryDirectory() as folder:
        for shape in shapes:
            cells, seconds = _row(shape, warm_up, f"{folder}/counts.npz")
            rows.append([*cells, f"{seconds / last:.1f}" if last else ""])
            last = seconds
    header = ["states", "nonzeros", "fit", "with three timescales", "a passage time", "memory"]
    yield "scale", table([*header, "growth of fit with timescales"], rows)
