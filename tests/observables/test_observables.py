"""What a study predicts for measurements, the match to experiment, and several systems."""

import json
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy.optimize import minimize

import msm_revfix as mr
from msm_revfix.observables.maximum_entropy import error_factor, reweighted_populations
from tests.command import run_command
from tests.md.systems import jiggled, strand
from tests.references import metropolis, walks

DATA = Path(__file__).parents[2] / "examples" / "data"
FILES, TOP = [DATA / "alanine-1.xtc", DATA / "alanine-2.xtc"], DATA / "alanine.pdb"
THREE = np.array([[0.99, 0.01, 0], [0.02, 0.88, 0.1], [0, 0.05, 0.95]])
LEVELS = np.array([1.0, 4, 2])
TIMES = np.array([0, 1, 3, 20, 100])

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def exact(matrix, start, levels):
    return np.array([start @ np.linalg.matrix_power(matrix, t) @ levels for t in TIMES])


def two_wells(there, back):
    return np.array([[1 - there, there], [back, 1 - back]])


def sampled(matrix, n_runs, n_frames, seed=0):
    """Runs that start equally often in every state."""
    return walks(matrix, np.arange(n_runs) % len(matrix), n_frames, np.random.default_rng(seed))


def holds(found, expected, tolerance):
    assert found.value == pytest.approx(expected, abs=tolerance)
    margin = tolerance / 5
    assert np.mean((found.low - margin <= expected) & (expected <= found.high + margin)) > 0.7


def test_short_runs_out_of_equilibrium_give_the_exact_curves():
    runs, pi = sampled(THREE, 6000, 30), mr.stationary_distribution(THREE)
    values = list(LEVELS[runs] + np.random.default_rng(0).normal(0, 0.5, runs.shape))
    study, centred = mr.run_study(list(runs), 1, n_sets=2, frame_time="2 ps"), LEVELS - pi @ LEVELS
    holds(study.average(values), pi @ LEVELS, 0.05)
    expected = exact(THREE, pi * centred, centred) + 0.25 * (TIMES == 0)
    holds(study.correlation(values, 2 * TIMES), expected, 0.05)
    holds(study.relaxation(values, [1], 2 * TIMES), exact(THREE, np.eye(3)[1], LEVELS), 0.08)
    parts = study.correlation(values, 2 * TIMES, by_process=True).value
    assert parts.shape == (5, 2) and parts.sum(axis=1)[1:] == pytest.approx(expected[1:], abs=0.05)
    weights = study.frame_weights()
    assert np.sum(weights) == pytest.approx(1)
    assert np.sum(np.multiply(weights, values)) == pytest.approx(study.average(values).value)
    by_set = study.average(values, by_set=True).value
    assert study.sets.populations @ by_set == pytest.approx(study.average(values).value)


def test_mislabelled_frames_and_a_delay_leave_the_curves_right():
    matrix = two_wells(0.003, 0.017)
    wells, pi = sampled(matrix, 4000, 100), np.array([0.85, 0.15])
    labels = wells ^ (np.random.default_rng(1).random(wells.shape) < 0.1)
    study, values = mr.run_study(list(labels), 1, delay=3), list(wells)
    holds(study.average(values), 0.15, 0.02)
    holds(study.correlation(values, TIMES), exact(matrix, pi * [-0.15, 0.85], [0, 1]), 0.015)
    in_set = pi * [0.1, 0.9]
    holds(study.relaxation(values, [1], TIMES), exact(matrix, in_set / in_set.sum(), [0, 1]), 0.05)
    assert min(map(np.min, study.frame_weights())) == 0


def test_the_models_own_correlation_has_the_amplitude_after_a_delay(tmp_path):
    rng = np.random.default_rng(0)
    labels = sampled(two_wells(0.01, 0.01), 20, 10_000) ^ (rng.random((20, 10_000)) < 0.15)
    mr.save(mr.RiemannianReversibleMSM(delay=3).fit_fetch(list(labels)), tmp_path / "m.npz")
    model = mr.load(tmp_path / "m.npz")
    curve = model.correlation([-1, 1], maxtime=60)[1]
    assert curve[[0, 5, 50]] == pytest.approx([1, 0.49 * 0.98**5, 0.49 * 0.98**50], abs=0.02)
    assert model.fingerprint_correlation([-1, 1])[1][1] == pytest.approx(0.49, abs=0.02)


@pytest.mark.filterwarnings("ignore:psi ALA2 wraps")
def test_values_by_name_by_function_and_before_the_stride_agree():
    study = mr.run_study(
        mr.Dataset.from_md(FILES, TOP, n_states=20, stride=3, skip=7), 1, n_samples=0
    )
    whole = [np.degrees(mdtraj.compute_psi(mdtraj.load(f, top=TOP))[1][:, 0]) for f in FILES]
    expected = study.correlation([run[7::3] for run in whole], [0, 10]).value
    for values in (whole, "psi", lambda run: np.degrees(mdtraj.compute_psi(run)[1][:, 0])):
        assert study.correlation(values, [0, 10]).value == pytest.approx(expected, rel=1e-3)
    with pytest.warns(mr.InputWarning, match="psi ALA2 wraps around"):
        study.average("psi")
    assert study.average(mdtraj.compute_phi, by_set=True).value.shape == (len(study.sets), 1)
    with pytest.raises(mr.InputError, match=r"998 frames.*2,000 rows"):
        study.average([run[:2000] for run in whole])


def test_a_feature_of_a_table_is_read_again(tmp_path):
    x = sampled(THREE, 2, 900) + np.random.default_rng(0).normal(0, 0.1, (2, 900))
    np.savetxt(tmp_path / "a", np.c_[range(900), x[0], -x[0]], header="time x y")
    np.savetxt(tmp_path / "b", np.c_[range(900), -x[1], x[1]], header="time y x")
    for given, name in (([tmp_path / "a", tmp_path / "b"], "x"), (list(x), "column 1")):
        given = [one[:, None] for one in given] if name != "x" else given
        study = mr.run_study(mr.Dataset.from_features(given, n_states=3, stride=2), 1, n_samples=0)
        assert study.average(name).value == pytest.approx(study.average(list(x)).value)


def test_the_tilt_is_the_least_that_a_general_solver_finds():
    rng = np.random.default_rng(0)
    pi, means, measured, errors = (
        rng.dirichlet([2] * 6),
        rng.normal(size=(6, 2)),
        [0.4, -0.3],
        np.array([0.1, 0.3]),
    )

    def cost(logs):
        p = np.exp(logs) / np.exp(logs).sum()
        return p @ np.log(p / pi) + np.sum(((p @ means - measured) / errors) ** 2) / 2

    best = np.exp(minimize(cost, np.log(pi), tol=1e-10).x)
    assert reweighted_populations(pi, means, np.array(measured), errors) == pytest.approx(
        best / best.sum(), abs=1e-4
    )


def test_matching_gives_the_measured_populations_and_a_reversible_chain(tmp_path):
    runs, true = sampled(THREE, 30, 3000), np.array([0.2, 0.3, 0.5])
    table = np.array([[1.0, 0, 2], [4, 1, 0], [2, 3, 1]])
    matched = mr.match_experiment(mr.run_study(list(runs)), list(table[runs]), true @ table, 0.01)
    fit, flux = matched.experiment, true[:, None] * matched.model.transition_matrix
    assert matched.model.stationary_distribution == pytest.approx(true, abs=0.002)
    assert flux == pytest.approx(flux.T, abs=3e-4)
    assert fit.left_out == pytest.approx(true @ table, abs=0.02) and 0.5 < fit.effective_share < 0.9
    assert matched.average(list(table[runs])).value == pytest.approx(fit.after)
    assert matched.verdict.level == "pass" and "left out" in str(matched)
    matched.write(tmp_path)
    assert "Agreement with experiment" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.warns(mr.InputWarning, match="out of the simulation's reach"):
        beyond = mr.match_experiment(mr.run_study(list(runs), 1), list(LEVELS[runs]), 5, 0.3)
    assert beyond.verdict["Experiment"].level == "caution"


def test_a_mutation_changes_the_free_energy_and_one_rate():
    rng = np.random.default_rng(0)
    systems = {}
    for name, there in (("wild type", 0.004), ("mutant", 0.008)):
        wells = sampled(two_wells(there, 0.02), 20, 5000, len(name))
        features = np.stack([wells, 0 * wells], -1) + rng.normal(0, 0.1, (*wells.shape, 2))
        systems[name] = mr.Dataset.from_features(list(features), n_states=len(name))
    found = mr.compare_systems(systems, n_states=6, n_sets=2)
    holds(found.free_energy_changes["mutant"], [0, -np.log(2)], 0.2)
    holds(found.rate_ratios["mutant"].part([0, 1], [1, 0]), [2, 1], 0.3)
    assert next(iter(found.differing_features["mutant"])) == "column 1"
    assert found.free_energy_changes["wild type"].high.tolist() == [0, 0]


def test_a_set_that_is_never_visited_gives_a_bound():
    runs = list(sampled(THREE, 20, 3000))
    trapped = list(1 + sampled(two_wells(0.1, 0.05), 20, 3000))
    found = mr.compare_systems({"a": runs, "b": trapped}, n_sets=2)
    change = found.free_energy_changes["b"]
    assert np.isnan(change.value[1]) and 4 < change.low[1] < 8 and change.high[1] == np.inf
    assert "above" in str(found)


def test_the_command_matches_a_mutant_by_its_residues(tmp_path):
    mutant = mdtraj.load(FILES[1], top=TOP)
    mutant = mutant.atom_slice(mutant.top.select("not name CB HB1 HB2 HB3"))
    mutant.top.residue(1).name = "GLY"
    mutant.save(str(tmp_path / "m.xtc"))
    mutant[0].save(str(tmp_path / "m.pdb"))
    mr.Dataset.from_md(FILES[0], TOP, n_states=10).write(tmp_path / "wild type")
    mr.Dataset.from_md(tmp_path / "m.xtc", tmp_path / "m.pdb", n_states=7).write(tmp_path / "<b>")
    words = [tmp_path / "wild type", tmp_path / "<b>", "--states", 12, "--sets", 2, "--lag", 2]
    found = json.loads(run_command("compare", *words, "--out", tmp_path / "out", "--json").stdout)
    assert "ALA2 to GLY2" in found["notes"][1] and "4 shared features" in found["notes"][0]
    page = (tmp_path / "out" / "comparison.html").read_text("utf-8")
    assert "&lt;b&gt;" in page and "psi ALA2" in page
    assert any(name.endswith("set-0.pdb") and "1--b-" in name for name in found["written"])
    printed = run_command("compare", *words, "--out", tmp_path / "out", "--force").stdout
    assert " figures, as" in printed and "1--b-/report.html" in printed


def test_a_process_that_the_states_lack_is_still_in_the_correlation():
    rng = np.random.default_rng(0)
    slow, hidden = (sampled(two_wells(p, p), 20, 20_000, k) for k, p in enumerate((0.002, 0.05)))
    noise = rng.integers(2, size=slow.shape)
    study = mr.run_study(list(2 * (slow ^ (rng.random(slow.shape) < 0.1)) + noise), 1, delay=3)
    expected = (0.996**TIMES + 0.9**TIMES) / 4
    holds(study.correlation(list(slow + hidden), TIMES), expected, 0.015)


def test_widened_errors_keep_the_tilt_from_following_noise():
    rng, misplaced = np.random.default_rng(0), []
    pi = np.full(50, 0.02)
    for _ in range(30):
        means = rng.normal(size=(50, 2)) @ rng.normal(size=(2, 8)) + rng.normal(0, 0.05, (50, 8))
        true = np.exp(0.2 * means[:, 0]) / np.exp(0.2 * means[:, 0]).sum()
        measured, errors = rng.normal(true @ means, 0.05), np.full(8, 0.05)
        factors = 1, error_factor(pi, means, measured, errors)
        plain, gentle = (
            reweighted_populations(pi, means, measured, factor * errors) for factor in factors
        )
        assert np.abs(gentle @ means - measured).max() < 4 * 0.05
        misplaced.append([np.abs(found - true).sum() for found in (plain, gentle)])
    plain, gentle = np.mean(misplaced, axis=0)
    assert gentle < plain / 3
    assert error_factor(pi, means[:, :2], measured[:2], errors[:2]) == 1


def test_a_tilted_chain_has_the_rate_of_deeptimes_fit_to_the_same_populations():
    matrix = np.array(
        [[0.6, 0.4, 0, 0], [0.4, 0.597, 0.003, 0], [0, 0.003, 0.597, 0.4], [0, 0, 0.4, 0.6]]
    )
    runs = sampled(matrix, 20, 5000)
    study = mr.run_study(list(runs), 1, n_samples=0)
    model = mr.match_experiment(study, list(runs == 0), 0.3, 0.001).model
    peer = MaximumLikelihoodMSM(
        stationary_distribution_constraint=model.stationary_distribution, lagtime=1
    )
    assert model.timescales(1) == pytest.approx(peer.fit_fetch(list(runs)).timescales(1), rel=0.05)


def test_systems_correct_the_same_processes_unless_told_otherwise():
    runs = list(sampled(THREE, 20, 3000))
    for options, expected in (({}, 2), ({"n_slow": 1}, 1)):
        found = mr.compare_systems({"a": runs[::2], "b": runs[1::2]}, n_sets=3, delay=3, **options)
        for study in found.studies.values():
            assert len(study.to_dict()["delay_correction"]) == expected


@pytest.mark.parametrize("in_wild_type", [0.5, 0], ids=["flickers", "firm"])
def test_common_states_keep_a_contact_that_is_slow_in_the_mutant_alone(in_wild_type):
    systems = {}
    for name, chance in (("wild type", in_wild_type), ("mutant", 0.02)):
        top = mdtraj.Topology()
        xyz = strand(top, ["ALA"] * 4, (0, 0, 0)) + strand(top, ["ALA"] * 2, (0, 0.45, 0))
        run = jiggled(xyz + strand(top, ["ALA"] * 2, (0, -0.45, 0)), top, 6000, len(name))
        run.xyz[:, 16:24, 1] += 0.5 * sampled(two_wells(chance, chance), 1, 6000).T
        run.xyz[::2, 24:, 1] -= 0.5
        systems[name] = mr.Dataset.from_md([run])
    found = mr.compare_systems(systems, lagtime=1, n_samples=0)
    slowest = found.studies["mutant"].to_dict()["timescales"][0]
    assert slowest == pytest.approx(-1 / np.log(0.96), rel=0.25)
    assert "contacts" in found.notes[-1]


def test_the_states_check_sees_a_slow_feature_that_is_not_shared():
    import pandas as pd

    rng = np.random.default_rng(0)
    fast, slow = (sampled(two_wells(p, p), 1, 30_000, k)[0] for k, p in enumerate((0.1, 0.005)))
    table = pd.DataFrame(np.c_[fast, slow] + rng.normal(0, 0.1, (30_000, 2)), columns=["a", "b"])
    systems = {"wild type": table[["a"]], "mutant": table}
    systems = {name: mr.Dataset.from_features(own, n_states=8) for name, own in systems.items()}
    studies = mr.compare_systems(systems, n_states=8).studies
    assert [study.verdict["States"].level for study in studies.values()] == ["pass", "fail"]
    assert "It lies in b" in studies["mutant"].verdict["States"].text


def test_the_contacts_of_a_mutated_residue_do_not_keep_the_systems_apart():
    systems = {}
    for name, residue, offset in (("wild type", "LEU", 0.3), ("mutant", "ALA", 0.8)):
        top = mdtraj.Topology()
        xyz = strand(top, ["ALA"] * 4, (0, 0, 0)) + strand(top, [residue] * 2, (0, offset, 0))
        run = jiggled(xyz + strand(top, ["ALA"] * 2, (0, -0.45, 0)), top, 6000, len(name))
        run.xyz[::2, 16:24, 1] += 0.35
        run.xyz[:, 24:, 1] -= 0.5 * sampled(two_wells(0.02, 0.02), 1, 6000, len(name)).T
        systems[name] = mr.Dataset.from_md([run])
    found = mr.compare_systems(systems, lagtime=1, n_samples=0)
    assert found.free_energy_changes["mutant"].value == pytest.approx([0, 0], abs=0.5)


def test_a_process_between_the_sets_is_corrected_behind_another_and_at_one_lag():
    systems = {}
    for seed, name in enumerate("ab"):
        rng = np.random.default_rng(seed)
        sides = np.cumsum(rng.random((300_000, 2)) < [0.5 / (10 + 20 * seed), 0.5 / 400], 0) % 2
        sides[:, 1] ^= rng.random(len(sides)) < 0.15
        systems[name] = sides @ [1, 2]
    found = mr.compare_systems(systems, n_sets=2, n_samples=0)
    models = [study.model for study in found.studies.values()]
    assert models[0].lagtime == models[1].lagtime
    assert [model.timescales(1)[0] for model in models] == pytest.approx([400, 400], rel=0.25)
    assert found.rate_ratios["b"].value[0, 1] == pytest.approx(1, abs=0.3)


def double_well_study():
    energy = 3 * (np.linspace(-1.3, 1.3, 30) ** 2 - 1) ** 2
    matrix, pi = metropolis(energy)
    runs = sampled(np.linalg.matrix_power(matrix.toarray(), 3), 30, 5000)
    return mr.run_study(list(runs), n_samples=0), runs, pi


@pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")
def test_measurements_that_predict_nothing_leave_the_kinetics():
    (study, runs, pi), rng = double_well_study(), np.random.default_rng(0)
    couplings = 7 + 0.5 * rng.normal(size=(30, 35))
    measured = pi @ couplings + rng.normal(size=35)
    matched = mr.match_experiment(study, list(couplings[runs]), measured, 0.3)
    assert matched.model.timescales(1) == pytest.approx(study.model.timescales(1), rel=0.25)


@pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")
def test_a_rare_state_that_a_tilt_would_empty_does_not_become_a_barrier():
    study, runs, pi = double_well_study()
    values = 1.0 * (np.arange(30) > 15)
    values[15] = -20  # on the barrier, and far from what was measured
    matched = mr.match_experiment(study, list(values[runs]), pi @ values + 0.3, 0.05)
    assert matched.experiment.after == pytest.approx(matched.experiment.measured, abs=0.06)
    assert matched.model.timescales(1) == pytest.approx(study.model.timescales(1), rel=0.5)


def test_measurements_that_say_nothing_of_each_other_are_all_met():
    flips = np.stack([sampled(two_wells(0.05, 0.05), 10, 3000, k) for k in range(3)], axis=-1)
    study = mr.run_study(list(flips @ [1, 2, 4]), n_samples=0)
    matched = mr.match_experiment(study, list(flips), [0.7, 0.3, 0.6], 0.01)
    assert matched.experiment.after == pytest.approx([0.7, 0.3, 0.6], abs=0.01)
