"""A 3-D walk of up to a million states, each size and version in a process of its own."""

import tempfile
from time import perf_counter

import numpy as np
import systems
from measure import beside, duration, in_new_process, peak_megabytes, table
from released import in_release
from scipy import sparse

import msm_revfix as mr

SHAPES = [(25, 20, 20), (50, 50, 40), (100, 100, 100)]
LARGEST_RELEASED = 100_000
LARGEST_RELEASED_PASSAGE = 10_000  # deeptime's own needs more than linear memory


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


def _run(counts, passage):
    """Seconds for the fit, for that with three timescales, and for a passage over the barrier."""
    start = perf_counter()
    model = mr.RiemannianReversibleMSM().fit_from_counts(counts).fetch_model()
    fitted = perf_counter()
    timescales = model.timescales(3)
    analysed = perf_counter()
    if passage:
        first, second = np.array_split(model.stationary_distribution, 2)
        model.mfpt([first.argmax()], [len(first) + second.argmax()])
    return (fitted - start, analysed - start, perf_counter() - analysed), timescales


def measure_file(path, passage, warm_up):
    """The median times of `_run`, the peak memory, and the timescales."""
    _run(walk_counts(warm_up), passage)  # loads the compiled loops
    counts = sparse.load_npz(path)
    runs = [_run(counts, passage) for _ in range(1 if counts.shape[0] > LARGEST_RELEASED else 3)]
    return *np.median([times for times, _ in runs], axis=0), peak_megabytes(), runs[0][1]


def _row(shape, warm_up, path):
    """The cells of one size, and the seconds of its fit with timescales."""
    n, nonzeros = in_new_process(_save, shape, path)
    fit, both, passage, memory, timescales = in_new_process(measure_file, path, True, warm_up)
    cells = [duration(both), duration(passage), f"{memory:.0f} MB"]
    if n <= LARGEST_RELEASED:
        compare = n <= LARGEST_RELEASED_PASSAGE
        _, old_both, old_passage, old_memory, old = in_release(measure_file, path, compare, warm_up)
        np.testing.assert_allclose(timescales, old, rtol=0.02)  # the default weights may differ
        cells[0] = beside(both, old_both)
        cells[1] = beside(passage, old_passage) if compare else cells[1]
        cells[2] += f" (against {old_memory:.0f})"
    return [f"{n:,}", f"{nonzeros:,}", duration(fit), *cells], both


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
