"""`TRAM` beside deeptime's, and the free-energy profile beside pymbar's, in the same run."""

import logging
import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from time import perf_counter

import numpy as np
from deeptime.markov import msm
from measure import beside, duration, in_new_process, peak_megabytes, table, timed
from scipy.special import logsumexp

import msm_revfix as mr

TRAM_ACCURACY, PROFILE_ACCURACY = 0.01, 1e-6  # kT, of every state or bin
KT = 0.008314462618 * 300  # kJ/mol


@dataclass(frozen=True)
class Windows:
    name: str
    runs: list
    centres: np.ndarray
    stiffness: np.ndarray  # in kT
    limits: tuple
    n_bins: int
    periodic: bool = False
    patience: float = 150  # seconds that deeptime is given
    own_starts: tuple = ()  # the tolerances to try for its own MBAR

    def biases(self, frames):
        """Of every window, in rows."""
        distance = frames - self.centres[:, None]
        if self.periodic:
            distance -= 360 * np.rint(distance / 360)
        return self.stiffness[:, None] / 2 * distance**2

    def bins(self, frames):
        return np.digitize(frames, np.linspace(*self.limits, self.n_bins + 1)[1:-1])


def lysozyme(folder):
    """pymbar's example: a valine's chi angle, with force constants in kJ/mol/rad^2."""
    centres, stiffness = np.loadtxt(folder / "centers.dat").T
    files = [folder / f"prod{k}_dihed.xvg" for k in range(len(centres))]
    runs = [(np.loadtxt(file, comments=["#", "@"])[:, 1] + 180) % 360 - 180 for file in files]
    name, stiffness = "lysozyme, 26 windows of 501 frames", stiffness * np.radians(1) ** 2 / KT
    return Windows(name, runs, centres, stiffness, (-180, 180), 36, True, 15, (1, 1e-2, 1e-3, 1e-4))


def double_well(n_windows, n_frames, patience=150):
    """Metropolis walks across a barrier of 14 kT."""
    rng, centres = np.random.default_rng(0), np.linspace(-1.3, 1.3, n_windows)
    stiffness, frames, now = n_windows**2 / 4, np.empty((n_frames, n_windows)), centres
    for t in range(-100, n_frames):  # the first hundred are overwritten
        both = np.array([now, now + rng.normal(0, stiffness**-0.5, n_windows)])
        energies = 14 * (both**2 - 1) ** 2 + stiffness / 2 * (both - centres) ** 2
        accepted = rng.exponential(size=n_windows) > energies[1] - energies[0]
        frames[t] = now = np.where(accepted, both[1], now)
    name, limits = (
        f"double well, {n_windows} windows of {n_frames:,} frames",
        (frames.min(), frames.max()),
    )
    stiffness = np.full(n_windows, stiffness)
    return Windows(name, list(frames.T.copy()), centres, stiffness, limits, 50, False, patience)


def cases(options):
    if options.quick:
        return [double_well(16, 200, 0.1)]
    return [*([lysozyme(options.lysozyme)] if options.lysozyme else []), double_well(40, 10_000)]


def energy_error(model, exact):
    visited = np.isfinite(exact)
    return np.abs(model.markov_state_energies[visited] - exact[visited]).max()


def deeptime_until_accurate(dataset, exact, start, patience):
    """Its seconds and sweeps when last seen to be inaccurate, and its error at the next look.

    `start` is the tolerance of its own MBAR, or None for converged MBAR at no charge. The cost
    of each restart is taken off.
    """
    begin = perf_counter()
    first = mr.TRAM(maxiter=0) if start is None else msm.TRAM(maxiter=1, init_maxerr=start)
    model = first.fit_fetch(dataset)
    seconds, sweeps = 0.0 if start is None else perf_counter() - begin, 0
    again = partial(msm.TRAM(maxiter=0).fit, dataset, model)
    restart, error = timed(again, budget=patience / 200)[0], energy_error(model, exact)
    while seconds < patience:
        more, begin = max(sweeps // 10, 10), perf_counter()
        model = msm.TRAM(maxiter=more, maxerr=0).fit_fetch(dataset, model=model)
        spent, error = perf_counter() - begin - restart, energy_error(model, exact)
        if error <= TRAM_ACCURACY:
            break
        seconds, sweeps = seconds + max(spent, 0), sweeps + more
    return seconds, sweeps, error


def tram_rows(case, budget):
    dtrajs, biases = list(map(case.bins, case.runs)), [case.biases(run).T for run in case.runs]
    dataset = msm.TRAMDataset(dtrajs, biases)
    default, model = timed(lambda: mr.TRAM().fit_fetch(dataset), budget=budget)
    exact, rough = model.markov_state_energies, mr.TRAM(maxerr=0.01, init_strategy=None)
    equal, model = timed(lambda: rough.fit_fetch(dataset), budget=budget)
    assert energy_error(model, exact) <= TRAM_ACCURACY
    peer = partial(deeptime_until_accurate, dataset, exact, patience=case.patience)
    results = {"MBAR at no charge": peer(None)}
    if case.own_starts:
        tried = {f"its MBAR to {start:g}": peer(start) for start in case.own_starts}
        results = dict([min(tried.items(), key=lambda item: item[1])]) | results
    for start, (seconds, sweeps, error) in results.items():
        over = "over " * bool(error > TRAM_ACCURACY)
        ours = [beside(time, seconds).replace("(", "(" + over) for time in (equal, default)]
        yield [case.name, start, over + duration(seconds), f"{sweeps:,}", f"{error:.3f}", *ours]


def tram_against_deeptime(options):
    budget = 0.01 if options.quick else 3
    with warnings.catch_warnings(action="ignore"):
        rows = [row for case in cases(options) for row in tram_rows(case, budget)]
    header = ["data", "deeptime's start", "its time", "its sweeps", "its error in kT"]
    yield "tram", table([*header, "ours, as accurate", "ours, default"], rows)


def our_profile(case):
    windows = list(zip(case.runs, case.centres, case.stiffness, strict=True))
    periodic = {"all": 360} if case.periodic else None
    runs = mr.BiasedRuns.from_windows(windows, bias_unit="kT", periodic=periodic)
    return mr.free_energy_profile(runs, bins=case.n_bins, limits=case.limits).free_energy


def pymbar_profile(case, start, method, tolerance):
    """The histogram of its weights, which is quicker than its `FES` and has no error bars."""
    import pymbar

    frames, lengths = np.concatenate(case.runs), np.array([len(run) for run in case.runs])
    biases, protocol = case.biases(frames), ({"method": method, "tol": tolerance},)
    if method == "adaptive":
        protocol[0]["options"] = {"min_sc_iter": 0}
    mbar = pymbar.MBAR(biases, lengths, initialize=start, solver_protocol=protocol)
    logs = -logsumexp(mbar.f_k[:, None] - biases, b=lengths[:, None], axis=0)
    weights = np.bincount(case.bins(frames), np.exp(logs - logs.max()), case.n_bins)
    return np.log(weights.max() / np.where(weights > 0, weights, np.nan))


def fastest_settings(case, quick):
    """pymbar's settings that are accurate on a thinned copy of the windows, the fastest first."""
    thinned = replace(case, runs=[run[:: max(len(run) // 500, 1)] for run in case.runs])
    exact, found = our_profile(thinned), []
    methods = ["adaptive"] if quick else ["adaptive", "hybr", "L-BFGS-B", "trust-ncg"]
    for start, method in product(["zeros", "BAR"], methods):
        for tolerance in (1e-4, 1e-6, 1e-8, 1e-12):
            begin = perf_counter()
            try:
                profile = pymbar_profile(thinned, start, method, tolerance)
            except NameError:  # pymbar 4.0.3, where consecutive windows defeat its BAR start
                break
            if np.nanmax(np.abs(profile - exact)) <= PROFILE_ACCURACY:
                found.append((perf_counter() - begin, start, method, tolerance))
                break
    return [settings for _, *settings in sorted(found)]


def many_windows(side, n_frames):
    """Seconds, megabytes and the rms error for a grid of windows on the free energy `x^2 + y^2`."""
    rng, line, stiffness = np.random.default_rng(0), np.linspace(-3, 3, side), (side - 1) ** 2 / 9
    windows, total = [], stiffness + 2
    for centre in map(np.array, product(line, line)):
        frames = rng.normal(centre * stiffness / total, total**-0.5, (n_frames, 2))
        windows.append((frames, centre, (stiffness, stiffness)))
    start = perf_counter()
    runs = mr.BiasedRuns.from_windows(windows, bias_unit="kT")
    profile = mr.free_energy_profile(runs, bins=side, limits=[(-2.5, 2.5)] * 2)
    seconds, (x, y) = perf_counter() - start, profile.centres
    return seconds, peak_megabytes(), np.nanstd(profile.free_energy - x[:, None] ** 2 - y**2)


def profile_against_pymbar(options):
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    rows, budget = [], 0.01 if options.quick else 3
    for case in cases(options):
        with warnings.catch_warnings(action="ignore"):
            seconds, ours = timed(partial(our_profile, case), budget=budget)
            for settings in fastest_settings(case, options.quick):
                peer, theirs = timed(partial(pymbar_profile, case, *settings), budget=budget)
                if (difference := np.nanmax(np.abs(ours - theirs))) <= PROFILE_ACCURACY:
                    break
        times = [duration(peer), "{}, {}, {:.0e}".format(*settings), beside(seconds, peer)]
        rows.append([case.name, *times, f"{difference:.0e}"])
    header = [
        "data",
        "pymbar",
        "its start, method and tolerance",
        "ours",
        "largest difference in kT",
    ]
    yield "profile", table(header, rows)
    side, n_frames = (5, 100) if options.quick else (25, 1000)
    seconds, megabytes, error = in_new_process(many_windows, side, n_frames)
    whole = f"{side**4 * n_frames * 8e-6:,.0f} MB"
    row = [
        side**2,
        f"{n_frames:,}",
        duration(seconds),
        f"{megabytes:,.0f} MB",
        whole,
        f"{error:.2f}",
    ]
    header = ["windows", "frames in each", "time", "memory", "all biases would take", "error in kT"]
    yield "profile-windows", table(header, [row])
