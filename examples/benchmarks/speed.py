"""Run times, each beside a peer's in the same run."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from time import perf_counter

import numpy as np
import systems
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.markov.msm import MaximumLikelihoodMSM
from measure import beside, duration, table, timed
from qp_peers import METHODS, ReducedProblem
from scipy import sparse

import msm_revfix as mr

SOLVERS = ("newton", "riemannian")
SETTINGS = {
    "default": {},
    "our Newton MLE": {"objective": "likelihood"},
    "Newton, unchecked": {"solver": "newton", "weights": "counts", "check_kinetics": False},
}
ACCURACY = 1e-6  # of every entry, where solvers of the same problem are compared


def fit(counts, **params):
    return mr.RiemannianReversibleMSM(**params).fit_from_counts(counts).fetch_model()


def fastest_mle(counts):
    def run(model, **params):
        return MaximumLikelihoodMSM(**params).fit_from_counts(model).fetch_model()

    best = timed(partial(run, TransitionCountModel(counts), sparse=True))
    dense = partial(run, TransitionCountModel(counts.toarray()))
    # Dense runs take hours on large chains: stop once a few iterations have already lost.
    for max_iter in (10, 100, 1000):
        with warnings.catch_warnings(action="ignore"):
            start = perf_counter()
            dense(maxiter=max_iter)
        if perf_counter() - start > best[0]:
            return best
    return min(best, timed(dense), key=lambda pair: pair[0])


def against_mle(options):
    if options.quick:
        data = {"walk": systems.random_walk((9, 9), 10**5)}
    else:
        data = {f"alanine, {n:,} states": systems.alanine(options.alanine, n) for n in (500, 2000)}
        for shape in ((100, 100), (25, 20, 20)):
            data[f"{len(shape)}-D walk, 10,000 states"] = systems.random_walk(shape, 20_000_000)
    data["alanine, 30 states"] = systems.alanine(options.alanine, 30)
    rows = []
    for name, dtrajs in data.items():
        counts = mr.count_transitions(dtrajs, 5)
        peer, mle = fastest_mle(counts)
        runs = [timed(partial(fit, counts, **params)) for params in SETTINGS.values()]
        ratio = runs[0][1].timescales(1)[0] / mle.timescales(1)[0]
        times = [beside(seconds, peer) for seconds, _ in runs]
        rows.append([name, f"{counts.nnz:,}", duration(peer), *times, f"{ratio:.3f}"])
    header = ["counts", "nonzeros", "deeptime's MLE", *SETTINGS, "default's timescale / MLE's"]
    yield "mle", table(header, rows)


def loosest(solve, exact, tolerances):
    """The time at the loosest tolerance that meets ACCURACY; infinite if none does."""
    for tol in tolerances:
        if np.abs(solve(tol) - exact).max() <= ACCURACY:
            return timed(partial(solve, tol))[0]
    return np.inf


def against_qp(options):
    n, rows = 60 if options.quick else 500, []
    for name, fill in (("dense", 1), ("10% filled", 0.1)):
        A = systems.random_chain(n, fill if n > 100 else fill**0.5)
        runs = [timed(partial(mr.nearest_reversible, A, solver=solver)) for solver in SOLVERS]
        exact = runs[0][1].transition_matrix
        problem = ReducedProblem(A, runs[0][1].stationary_distribution)
        tolerances = 10.0 ** -np.arange(4, 14)
        peers = [
            min(
                loosest(partial(getattr(problem, peer), method=method), exact, tolerances)
                for method in methods
            )
            for peer, methods in METHODS.items()
        ]
        shown = [duration(seconds) if seconds < np.inf else "not accurate" for seconds in peers]
        rows.append([name, *shown, *(beside(seconds, min(peers)) for seconds, _ in runs)])
    yield "qp", table([f"{n} states", "PIQP", "Clarabel", "Newton", "manifold"], rows)


def against_plain(options):
    small, large = (15, 20) if options.quick else (200, 500)
    counts = fit(mr.count_transitions(systems.alanine(options.alanine, large), 5)).count_model
    observed = systems.normalised(counts.count_matrix)
    rows = []
    for name, A, support in (
        (f"{small} dense states", systems.random_chain(small), "full"),
        (f"alanine, {large} states, observed support", observed, "observed"),
        (f"alanine, {large} states, full support", observed, "full"),
    ):
        solve = partial(mr.nearest_reversible, A, support=support)
        exact, row = solve(solver="newton").transition_matrix, [name]
        runs = [timed(partial(solve, solver=s)) for s in ("riemannian-plain", "riemannian")]
        for seconds, result in runs:
            time = duration(seconds) if len(row) == 1 else beside(seconds, runs[0][0])
            row += [time, result.n_iter, f"{np.abs(result.transition_matrix - exact).max():.0e}"]
        rows.append(row)
    yield "plain", table(["matrix", "plain", "steps", "error", "tuned", "steps", "error"], rows)


def counting(options):
    n_frames, rows = 10**5 if options.quick else 10**7, []
    for shape in ((10, 10),) if options.quick else ((10, 10), (40, 25), (100, 100)):
        path = systems.random_walk(shape, n_frames)
        peer = min(
            timed(partial(TransitionCountEstimator(5, "sliding", sparse=flag).fit, [path]))[0]
            for flag in (False, True)
        )
        seconds, _ = timed(partial(mr.count_transitions, path, 5))
        rows.append([f"{np.prod(shape):,}", duration(peer), beside(seconds, peer)])
    yield "counting", table(["states", "deeptime", "`count_transitions`"], rows)


def many_classes(options):
    n, rng = 50 if options.quick else 10_000, np.random.default_rng(0)
    counts = sparse.block_diag([rng.integers(1, 99, (k, k)) for k in rng.integers(2, 11, n)])
    counts = sparse.csr_array(counts)
    calls = {
        "`nearest_reversible`": partial(mr.nearest_reversible, systems.normalised(counts)),
        "`fit_from_counts`": partial(fit, counts),
    }
    rows = [
        [name, *(duration(timed(partial(call, solver=solver))[0]) for solver in SOLVERS)]
        for name, call in calls.items()
    ]
    yield "classes", table([f"{n:,} classes of 2 to 10 states", "Newton", "manifold"], rows)


_FIRST_FIT = """
import time, numpy
path = numpy.random.default_rng(0).integers(100, size=100_000)
start = time.perf_counter()
from {} import {} as Estimator
imported = time.perf_counter()
Estimator(lagtime=1).fit([path])
print(imported - start, time.perf_counter() - imported)
"""


def cold_start(options):
    ours, rows = ("msm_revfix", "RiemannianReversibleMSM"), []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ if options.quick else os.environ | {"NUMBA_CACHE_DIR": cache}
        for name, estimator in (
            ("first process after installing", ours),
            ("later processes", ours),
            ("deeptime's MLE", ("deeptime.markov.msm", "MaximumLikelihoodMSM")),
        ):
            command = [sys.executable, "-c", _FIRST_FIT.format(*estimator)]
            seconds = map(float, subprocess.check_output(command, env=environment).split())
            rows.append([name, *map(duration, seconds)])
    yield "start", table(["", "import", "first fit"], rows)
