"""Rates from a lattice walk across a barrier of 14 kT, whose exact timescale is known."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.biased.equilibrium import find_wells
from msm_revfix.biased.section import contradicted_share
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from tests.biased.systems import KT, draw, write_colvar, write_windows
from tests.command import run_command
from tests.references import walks

GRID = np.linspace(-1.5, 1.5, 150)
ENERGY = 14 * (GRID**2 - 1) ** 2 + 0.5 * GRID
CENTRES = np.linspace(-1.3, 1.3, 21)
STEPS = 20  # of the walk, between two frames


def walk():
    """The Metropolis chain, and its slowest timescale in frames."""
    rise = np.diff(ENERGY)
    matrix = np.diag(np.exp(-rise.clip(0)), 1) / 2 + np.diag(np.exp(rise.clip(None, 0)), -1) / 2
    matrix += np.diag(1 - matrix.sum(axis=1))
    values = np.linalg.eigvalsh(np.sqrt(matrix * matrix.T))
    return matrix, 1 / (1 - values[-2]) / STEPS


MATRIX, EXACT = walk()


def shots(start=0.0, n=300, n_frames=40, steps=STEPS):
    rng, sums = np.random.default_rng(0), np.linalg.matrix_power(MATRIX, steps).cumsum(axis=1)
    cells = [np.resize(np.searchsorted(GRID, start), n)]
    while len(cells) < n_frames:
        cells.append((sums[cells[-1]] < rng.random((n, 1))).sum(axis=1))
    return list((GRID[cells] + rng.uniform(-0.01, 0.01, (n_frames, n))).T[:, :, None])


def windows(energy=ENERGY, n=2000, centres=CENTRES):
    rng = np.random.default_rng(1)
    return [(draw(energy + 100 * (GRID - c) ** 2, GRID, n, rng), c, 200) for c in centres]


def dataset(runs, listed=None):
    biased = mr.BiasedRuns.from_windows(listed or windows(), bias_unit="kT")
    return mr.Dataset.from_features(runs, biased=biased, n_states=40)


@cache
def usual():
    return mr.run_study(dataset(shots()))


def slowest(study):
    found = study.to_dict()
    return np.array([found[f"timescales{end}"][0] for end in ("_low", "", "_high")]) / EXACT


def test_the_timescale_across_the_barrier_is_within_30_percent():
    low, value, high = slowest(study := usual())
    assert value == pytest.approx(1, abs=0.3)
    assert low < 1 < high < 1.6
    assert {check.level for check in study.verdict.checks if check.name != "Sampling"} == {
        "pass",
        "skipped",
    }
    assert study.sets.populations.max() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.05)


def test_only_unbiased_transitions_are_counted():
    study = usual()
    assert study.dataset.n_frames == 300 * 40
    assert study.model.count_model.count_matrix.sum() == 300 * (40 - study.model.lagtime)
    assert study.paths().counted is None


@pytest.mark.parametrize("method", ["projected", "refit"])
def test_the_error_bars_include_those_of_pi(method):
    data = dataset(shots(), windows(n=100))
    widths = []
    for pi in (data.stationary_distribution, np.array(data.stationary_distribution)):
        options = {"n_samples": 20, "method": method, "random_state": 0}
        scan = mr.implied_timescales(
            data.dtrajs, [1], stationary_distribution_constraint=pi, **options
        )
        widths.append(np.log(scan.high[0, 0] / scan.low[0, 0]))
    assert widths[0] > 3 * widths[1]


def test_a_delay_is_refused_openly():
    with pytest.warns(mr.DelayWarning, match="start on the barrier"):
        study = mr.run_study(usual().dataset, usual().model.lagtime, delay=3, n_samples=0)
    assert study.model.timescales(1) == pytest.approx(usual().model.timescales(1))


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
@pytest.mark.parametrize("start", [-1.0, (-1.0, 1.0)])
def test_runs_in_the_wells_do_not_span_the_barrier(start):
    check = mr.run_study(dataset(shots(start, 60), windows(n=300)), 1, n_samples=0).verdict["Span"]
    assert check.level == "fail"
    assert "do not span the barrier" in check.text


def test_runs_that_stop_short_of_the_wells_fail():
    assert (
        mr.run_study(dataset(shots(n=20, n_frames=5), windows(n=300)), 1, n_samples=0)
        .verdict["Span"]
        .level
        == "fail"
    )


@pytest.mark.parametrize("energy", [0.6 * ENERGY, 1.6 * ENERGY])
def test_windows_of_another_system_contradict_the_runs(energy):
    check = mr.run_study(dataset(shots(), windows(energy, 500)), 1, n_samples=0).verdict[
        "Agreement"
    ]
    assert check.level != "pass"
    assert check.text.startswith("The unbiased runs contradict pi")


@pytest.mark.parametrize(("last", "share"), [(1, 0), (2, 0), (10, 0.5)])
def test_the_share_of_transitions_that_contradict_pi(last, share):
    path = np.random.default_rng(0).integers(4, size=4000)  # half of all changes involve state 3
    settings = settings_from(1, {"stationary_distribution_constraint": np.r_[1, 1, 1, last] / 20})
    fit = fit_counts(count_for(frames_of([path], settings), settings), settings)
    assert contradicted_share(fit) == pytest.approx(share, abs=0.03)


def test_a_few_runs_get_a_caution():
    check = mr.run_study(dataset(shots(n=15), windows(n=300)), 1, n_samples=0).verdict["Descents"]
    assert 7 < int(check.text.split()[5]) < 25


def test_frames_too_far_apart_are_told():
    check = mr.run_study(
        dataset(shots(n_frames=8, steps=300), windows(n=300)), n_samples=0
    ).verdict["Lag"]
    assert check.level == "fail"
    assert "Save frames more often" in check.text


def test_a_well_that_only_runs_from_the_barrier_reach_is_in_doubt():
    data = dataset(shots(), windows(n=300, centres=np.linspace(-1.3, 0.5, 15)))
    assert data.stationary_distribution[np.concatenate(data.dtrajs)].min() > 0
    assert mr.run_study(data, 1, n_samples=0).verdict["Reweighting"].level == "fail"


def test_a_state_that_no_run_leaves_is_merged_openly():
    data = dataset([*shots(), np.array([1.0, 3, 3, 3])[:, None].repeat(30, 0)])
    assert data.stationary_distribution[np.concatenate(data.dtrajs)].min() > 0
    assert any("merged" in note for note in data.notes)


def low_barrier():
    """Long plain runs over a barrier of 3 kT, its energies, and its exact timescale."""
    rise = np.diff(energy := ENERGY * 3 / 14)
    matrix = np.diag(np.exp(-rise.clip(0)), 1) / 2 + np.diag(np.exp(rise.clip(None, 0)), -1) / 2
    matrix = np.linalg.matrix_power(matrix + np.diag(1 - matrix.sum(axis=1)), 200)
    cells = walks(matrix, np.full(20, 25), 3000, np.random.default_rng(0))
    exact = -1 / np.log(np.linalg.eigvalsh(np.sqrt(matrix * matrix.T))[-2])
    return list(GRID[cells][:, :, None]), energy, exact


def test_beyond_the_windows_pi_comes_from_the_plain_runs():
    runs, energy, exact = low_barrier()
    data = dataset(runs, windows(energy, 500, np.linspace(-1.3, 0.2, 13)))
    study, is_right = mr.run_study(data, 1), np.concatenate(runs)[:, 0] > 0.9
    labels = np.concatenate(data.dtrajs)
    beyond = np.setdiff1d(labels[is_right], labels[~is_right])
    share = (
        np.exp(-energy)
        @ (np.concatenate(runs)[np.isin(labels, beyond)].min() <= GRID)
        / np.exp(-energy).sum()
    )
    assert data.stationary_distribution[beyond].sum() == pytest.approx(share, rel=0.1)
    found = study.to_dict()
    assert found["timescales_low"][0] < exact < found["timescales_high"][0] < 1.3 * exact
    assert study.verdict["Reweighting"].level == "pass"


def test_plain_runs_do_not_hide_windows_of_another_system():
    runs, energy, _ = low_barrier()
    study = mr.run_study(dataset(runs, windows(energy + 2 * GRID)), 1, n_samples=0)
    assert study.verdict["Agreement"].level == "fail"


def test_windows_that_do_not_overlap_fail():
    with pytest.warns(mr.InputWarning, match="window is missing"):
        data = dataset(shots(n=50), windows(n=300, centres=[-1.1, -0.9, -0.7, 0.7, 0.9, 1.1]))
    assert "not determined" in mr.run_study(data, 1, n_samples=0).verdict["Reweighting"].text


def test_wells_are_minima_behind_a_pass():
    energies = np.array([2, 0, 2, 1, 9, 4, 6, 12, 5, 7.0])
    chain, is_sure = np.c_[range(9), range(1, 10)], np.arange(10) != 8
    wells, bottoms = find_wells(energies, chain, is_sure)
    assert bottoms.tolist() == [1, 5]
    assert wells[[0, 2, 3, 6, 8]].tolist() == [0, 0, 0, 1, 1]


def test_the_command_and_its_folder(tmp_path):
    metadata = write_windows(tmp_path, [(x, c, k * KT) for x, c, k in windows()])
    np.save(runs := tmp_path / "shots.npy", shots())
    more = ["--windows", metadata, "--bias-unit", "kJ/mol", "--temperature", 300, "--states", 40]
    first = json.loads(run_command("fit", runs, *more, "--json", "--out", tmp_path / "a").stdout)
    assert first["timescales"][0] == pytest.approx(EXACT, rel=0.3)
    assert "21 umbrella windows" in first["stationary_distribution_from"]
    assert "21 umbrella windows" in (tmp_path / "a" / "report.html").read_text("utf-8")
    assert (
        "both as biased"
        in run_command("fit", tmp_path / "w3.dat", *more, "--out", tmp_path / "b").stderr
    )

    metadata.unlink()
    again = mr.run_study(mr.Dataset.from_results(tmp_path / "a"), first["lag"]).to_dict()
    assert again["timescales_high"] == pytest.approx(first["timescales_high"])
    assert again["checks"][2:5] == first["checks"][2:5]
    paths = json.loads(run_command("paths", tmp_path / "a", "--json").stdout)
    assert paths["mfpt_high"] == pytest.approx(first["paths"]["mfpt_high"])
    scan = run_command("timescales", tmp_path / "a", "--lags", first["lag"], "--json").stdout
    assert json.loads(scan)["timescales"][0][0] == pytest.approx(first["timescales"][0], rel=0.05)


def test_every_file_after_biased_is_biased(tmp_path):
    rng, colvars = np.random.default_rng(0), [tmp_path / "COLVAR.0", tmp_path / "COLVAR.1"]
    for path in colvars:
        x = draw(ENERGY / 10, GRID, 5000, rng)
        write_colvar(
            path, other=rng.random(5000), x=x, opes_bias=-0.9 * KT * np.interp(x, GRID, ENERGY)
        )
    table = np.c_[np.tile(range(40), 300), np.concatenate(shots())]
    np.savetxt(tmp_path / "shots", table, "%g", header="#! FIELDS time x", comments="")
    words = [
        "--temperature",
        300,
        "--states",
        40,
        "--bootstrap",
        0,
        "--json",
        "--out",
        tmp_path / "a",
    ]
    found = json.loads(run_command("fit", tmp_path / "shots", "--biased", *colvars, *words).stdout)
    assert found["n_frames"] == 300 * 40
    assert found["timescales"][0] == pytest.approx(EXACT, rel=0.3)


def test_another_pi_and_other_features_are_refused():
    with pytest.raises(mr.OptionError, match="biased runs give"):
        mr.run_study(usual().dataset, stationary_distribution_constraint=np.ones(40) / 40)
    with pytest.raises(mr.InputError, match="clustered together"):
        dataset(np.random.default_rng(0).random((100, 2)))


def test_runs_from_a_low_barrier_get_no_delay_that_they_cannot_measure():
    """Alanine's flip, from `umbrella(0, 400, 400)` in examples/benchmarks/flip.py.

    The runs make only four times the steps of equilibrium. A delay would be 7 times too slow.
    """
    counted = 1 / (1 / 6840 + 1 / 388) / 0.2  # in frames, from the passages in 600 ns of plain MD
    saved = np.load(Path(__file__).parents[1] / "data" / "flip-descents.npz")
    runs, given = list(saved["runs"]), {"stationary_distribution_constraint": saved["pi"]}
    alone = mr.RiemannianReversibleMSM(2, delay="auto", **given).fit_fetch(runs)
    study = mr.run_study(runs, 2, n_samples=0, **given)
    for model in (alone, study.model):
        assert model.timescales(1)[0] == pytest.approx(counted, rel=0.4)
