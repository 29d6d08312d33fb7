"""Molecules whose slowest timescale is known from long runs: ours beside the usual script."""

import logging
import warnings
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from itertools import product

import bead_models
import mdtraj
import numpy as np
import peptide
from deeptime.clustering import KMeans
from deeptime.decomposition import TICA
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MaximumLikelihoodMSM
from joblib import Parallel, delayed
from measure import table

import msm_revfix as mr

# Each protein's native structure within the repositories, its folding temperature as kT, and the
# frames of each of its 64 long runs.
PROTEINS = {
    "GB3": ("PyEMMA_IPython/methods/amm/gb3_data/gb3_backbone_top.pdb", 0.886, 16_000),
    "BPTI": ("PyEMMA_IPython/applications/bpti_msm/data/bpti_ca.pdb", 0.931, 8000),
    "cobrotoxin": (
        "mdanalysis/testsuite/MDAnalysisTests/data/cobrotoxin_dry_neutral_0.pdb",
        0.98,
        10_000,
    ),
}
VILLIN = "HP35/CLUSTERING/hp35.mindist2.gaussian10f_microstates_pcs5_p153"
TUNING = "GB3"  # the constants were chosen on it, so no table has it
PUBLISHED = ["BPTI", "cobrotoxin", "peptide", "villin"]
# The length of a run and that of all runs together, in slowest timescales.
SAMPLINGS = {"long runs": (25, 250), "a fifth": (1 / 5, 100), "a twentieth": (1 / 20, 100)}
SEEDS = range(300, 308)
_SETTLING = 1000  # frames from the native structure, which are dropped


@dataclass
class Molecule:
    """Long runs of coordinates in nm, or of labels if there is no topology."""

    runs: np.ndarray
    topology: mdtraj.Topology | None
    progress: np.ndarray  # a coordinate of each frame that follows the slowest process

    @property
    def slowest(self):
        """From the decay of `progress` between a third of that very time and the whole of it."""
        centred, time = self.progress - self.progress.mean(), 10.0

        def correlation(lag):
            return np.mean(centred[:, lag:] * centred[:, :-lag])

        for _ in range(10):
            lag = round(time / 3)
            time = 2 * lag / np.log(correlation(lag) / correlation(3 * lag))
        return time

    def sampled(self, sampling, rng):
        """Pieces of the long runs, which do not overlap and are at most half of all the data.

        Short ones start as evenly along `progress` as that allows, which favours the barrier, and
        three times as often on one side of it as on the other.
        """
        length, total = (round(share * self.slowest) for share in SAMPLINGS[sampling])
        n_runs, n_frames = self.progress.shape
        pieces = range(rng.integers(n_frames % length + 1), n_frames - length + 1, length)
        places = np.array(list(product(range(n_runs), pieces)))
        weights = np.ones(len(places))
        if length < self.slowest:
            starts = self.progress[tuple(places.T)]
            low, high = np.percentile(starts, [1, 99])
            bins = np.digitize(starts, np.linspace(low, high, 11)[1:-1])
            weights = np.where(bins < 5, 3, 1) / np.bincount(bins)[bins]
        n_pieces = min(total // length, len(places) // 2)
        places = rng.choice(places, n_pieces, replace=False, p=weights / weights.sum())
        return [np.array(self.runs[run, start : start + length]) for run, start in places]


def _kept(path, simulate):
    if not path.exists():
        np.save(path, simulate())
    return np.load(path, mmap_mode="r")


@cache
def molecule(name, repositories):
    """The simulations take about 20 minutes in all, and are kept beside the repositories."""
    if name == "villin":
        labels = np.loadtxt(repositories / VILLIN, int)
        return Molecule(labels[None], None, _slowest_eigenvector([labels], 1000)[labels][None])
    if name == "peptide":
        topology = peptide.simulate(1, 0).topology
        runs = _kept(
            repositories / "peptide.npy",
            lambda: [peptide.simulate(50_000, k).xyz for k in range(8)],
        )
        return Molecule(
            runs,
            topology,
            _kept(repositories / "peptide-progress.npy", lambda: _peptide_progress(runs, topology)),
        )
    path, temperature, n_frames = PROTEINS[name]
    structure = mdtraj.load(repositories / path)
    structure = structure.atom_slice(structure.topology.select("name CA"))
    native, rng = 10 * structure.xyz[0].astype(float), np.random.default_rng(0)

    def simulate():
        runs = bead_models.simulate(native, temperature, 64, _SETTLING + n_frames, rng)
        return runs[:, _SETTLING:] / 10

    runs = _kept(repositories / f"{name}.npy", simulate)
    share = _kept(
        repositories / f"{name}-progress.npy",
        lambda: [bead_models.share_of_contacts(10 * run, native) for run in runs],
    )
    return Molecule(runs, structure.topology, share)


def _peptide_progress(runs, topology):
    features = usual_features(runs, topology)
    labels = usual_states(features, 100, 0, n_states=200)
    return _slowest_eigenvector(labels, 100)[np.array(labels)]


def _slowest_eigenvector(labels, lag):
    model = _mle(labels, lag)
    values = np.zeros(np.max(labels) + 1)
    values[model.count_model.state_symbols] = model.eigenvectors_right(2)[:, 1].real
    return values


def usual_features(runs, topology):
    """All torsions of a peptide; or for beads, the distances between every second one."""
    whole = mdtraj.Trajectory(np.concatenate(runs), topology)
    if topology.n_atoms > topology.n_residues:
        kinds = mdtraj.compute_phi, mdtraj.compute_psi, mdtraj.compute_chi1, mdtraj.compute_chi2
        angles = np.hstack([kind(whole)[1] for kind in kinds])
        features = np.c_[np.cos(angles), np.sin(angles)]
    else:
        pairs = 2 * np.transpose(np.triu_indices((topology.n_atoms + 1) // 2, 2))
        features = mdtraj.compute_distances(whole, pairs)
    return np.split(features, len(runs))


def usual_states(features, lag, seed, n_states=100):
    tica = TICA(lag, dim=4).fit_fetch(features)
    points = tica.transform(np.concatenate(features)).astype(float)
    clusters = KMeans(n_states, max_iter=30, fixed_seed=seed + 1, n_jobs=1)
    centres = clusters.fit_fetch(points[:: max(len(points) // 20_000, 1)])
    return np.split(centres.transform(points), len(features))


def _mle(labels, lag):
    counts = TransitionCountEstimator(lag, "sliding").fit_fetch(labels).submodel_largest()
    return MaximumLikelihoodMSM(maxerr=1e-6).fit_fetch(counts)


def vampnet(features, lag, seed):
    """deeptime's VAMPnet with three outputs, and the slowest timescale of what it has learnt."""
    import torch
    from deeptime.decomposition import VAMP
    from deeptime.decomposition.deep import VAMPNet
    from deeptime.util.data import TrajectoriesDataset

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    width, nn = features[0].shape[1], torch.nn
    layers = nn.BatchNorm1d(width), nn.Linear(width, 50), nn.ELU(), nn.Linear(50, 20), nn.ELU()
    lobe = nn.Sequential(*layers, nn.Linear(20, 3), nn.Softmax(1))
    features = [run.astype(np.float32) for run in features]
    pairs = TrajectoriesDataset.from_numpy(lag, features)
    first, later = (
        torch.from_numpy(np.concatenate([run[part] for run in features]))
        for part in (np.s_[:-lag], np.s_[lag:])
    )
    network = VAMPNet(lobe, learning_rate=2e-3)
    for _ in range(300):
        batch = torch.randint(len(pairs), (1000,))
        network.partial_fit((first[batch], later[batch]))
    outputs = [network.fetch_model().transform(run) for run in features]
    return VAMP(lag).fit_fetch(outputs).timescales(lagtime=lag)[0]


@dataclass
class Trial:
    """Each timescale is a multiple of the true one."""

    ours: float
    low: float
    high: float
    verdict: str
    n_events: int
    script_by_lag: list[float]  # the first is at the usual lag
    vampnet: float


def trial(name, sampling, seed, repositories):
    logging.disable(logging.WARNING)  # deeptime reports each state that it leaves out
    system = molecule(name, repositories)
    runs, truth = system.sampled(sampling, np.random.default_rng(seed)), system.slowest
    # Half of a long run is many timescales, so there a user would take about half of one.
    usual = max(min(len(runs[0]) // 2, round(truth / 2)), 1)
    lags = [usual, *(min(max(round(usual * k), 1), len(runs[0]) - 1) for k in (0.2, 0.5, 1.4, 1.8))]
    with warnings.catch_warnings(action="ignore"):
        labels, network = runs, np.nan
        if system.topology is None:
            study = mr.run_study(runs)
        else:
            study = mr.run_study(mr.Dataset.from_md(runs, system.topology))
            features = usual_features(runs, system.topology)
            labels = usual_states(features, usual, seed)
            if find_spec("torch"):
                network = vampnet(features, usual, seed) / truth
        script = [_mle(labels, lag).timescales(1)[0] / truth for lag in lags]
    summary = study.to_dict()
    times = [(summary[f"timescales{end}"][0] or np.inf) / truth for end in ("", "_low", "_high")]
    counted = (summary["paths"] or {}).get("counted") or {"n_forward": 0, "n_backward": 0}
    n_events = counted["n_forward"] + counted["n_backward"]
    return Trial(*times, summary["verdict"], n_events, script, network)


def _bias_and_scatter(ratios):
    """The geometric mean, and in brackets the factor of one standard deviation within a system."""
    logs = np.log(ratios)
    logs = logs[np.isfinite(logs).all(axis=1)]
    if not len(logs):
        return "-"
    scatter = np.sqrt(np.mean(logs.var(axis=1, ddof=min(logs.shape[1] - 1, 1))))
    return f"{np.exp(logs.mean()):.2f} ({np.exp(scatter):.2f})"


def _row(trials):
    """`trials` has a list for each system."""
    ours, networks = (
        np.array([[getattr(t, key) for t in own] for own in trials]) for key in ("ours", "vampnet")
    )
    script = np.array([[t.script_by_lag for t in own] for own in trials])
    best = np.mean(np.log(script) ** 2, axis=1).argmin(axis=1)
    at_best = np.array([own[:, k] for own, k in zip(script, best, strict=True)])
    flat = [t for own in trials for t in own]
    passed = [t for t in flat if t.verdict == "pass"]
    return [
        *map(_bias_and_scatter, (ours, script[:, :, 0], at_best, networks)),
        f"{sum(t.low <= 1 <= t.high for t in flat)} of {len(flat)}",
        f"{len(passed)} ({sum(abs(t.ours - 1) > 0.3 for t in passed)})",
    ]


def known_truth(options):
    if options.repositories is None or options.quick:
        return
    for name in PUBLISHED:
        molecule(name, options.repositories)  # simulated once, before the workers need them
    cases = list(product(PUBLISHED, SAMPLINGS, SEEDS))
    found = Parallel(-1)(delayed(trial)(*case, options.repositories) for case in cases)
    by_case = {}
    for (name, sampling, _), result in zip(cases, found, strict=True):
        by_case.setdefault((name, sampling), []).append(result)
    header = ["ours", "script", "script, best lag", "VAMPnet", "covered", "pass (over 30% off)"]
    rows = [[own, *_row([by_case[name, own] for name in PUBLISHED])] for own in SAMPLINGS]
    yield "molecules", table(["runs", *header], rows)
    rows = [[*case, *_row([trials])] for case, trials in by_case.items()]
    yield "molecules-systems", table(["system", "runs", *header], rows)
    accurate = [t for t in found if t.n_events >= 100 and abs(t.ours - 1) <= 0.25]
    n_passed = sum(t.verdict == "pass" for t in accurate)
    yield (
        "molecules-passes",
        f"Of {len(accurate)} studies that held 100 events and were within 25%, {n_passed} passed.",
    )


def real_datasets(repositories):
    """For each public data set: its files, and how to read them."""
    peptide = repositories / "PyEMMA_IPython/applications/pentapeptide_msm/data"
    opsin = repositories / "msm_analysis_scripts/Opsin_Structure/msm/assigns"
    rna = repositories / "4nt-trajectories"
    return {
        "opsin": (sorted(opsin.glob("assigns_*.txt")), {"frame_time": "80 ps"}),
        "villin": ([repositories / VILLIN], {"frame_time": "0.2 ns"}),
        "pentapeptide": (
            sorted(peptide.glob("*.xtc")),
            {"top": peptide / "init-ww-penta.pdb", "frame_time": "100 ps"},
        ),
        "RNA": (
            [rna / "AAAA/traj0.AAAA.xtc"],
            {"top": rna / "setup/AAAAh.pdb", "frame_time": "500 ps"},
        ),
    }


def _headline(files, reading, **seed):
    with warnings.catch_warnings(action="ignore"):
        data = mr.Dataset.from_files(files, **reading, **seed)
        found = mr.run_study(data).to_dict()
    nanoseconds = {"ps": 1e-3, "ns": 1}[found["time_unit"]]

    def shown(time):
        return f"{float(f'{time * nanoseconds:.3g}'):,g}"

    if any("replica exchange" in check["text"] for check in found["checks"]):
        return f"no kinetics, {found['verdict']}"
    value, low, high = (found[f"timescales{end}"][0] for end in ("", "_low", "_high"))
    interval = f"at least {shown(low)}" if high is None else f"{shown(low)} to {shown(high)}"
    return f"{shown(value)} ({interval}), {found['verdict']}"


def real_molecules(options):
    if options.repositories is None or options.quick:
        return
    rows = []
    for name, (files, reading) in real_datasets(options.repositories).items():
        orders = [_headline(files, reading), "one run"]
        if len(files) > 1:
            orders[1] = _headline(files[::-1], reading)
        other_seed = _headline(files, reading, random_state=1) if "top" in reading else "labels"
        rows.append([name, *orders, other_seed])
    yield "real-molecules", table(["data", "files in order", "in reverse", "another seed"], rows)
