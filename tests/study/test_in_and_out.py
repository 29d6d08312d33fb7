"""Whatever takes trajectories takes a `Dataset`, and every result gives plain values."""

import copy
import inspect
import json
import pickle

import numpy as np
import pytest

import msm_revfix as mr
from tests.biased.systems import correlated_normal, harmonic_windows

NAME = "stationary_distribution_constraint"
SEEDED = {"n_samples": 10, "random_state": 0}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def biased():
    return mr.BiasedRuns.from_windows(harmonic_windows(np.linspace(-2, 2, 9), n=60), bias_unit="kT")


@pytest.fixture(scope="module")
def data(biased):
    rng = np.random.default_rng(0)
    runs = [0.7 * correlated_normal(rng, 2000, 0.9)[:, None] for _ in range(4)]
    return mr.Dataset.from_features(runs, biased=biased, n_states=8, frame_time="2 ps")


@pytest.mark.parametrize(
    "call",
    [
        lambda runs, **more: mr.implied_timescales(runs, [1, 2], **SEEDED, **more),
        lambda runs, **more: mr.chapman_kolmogorov(runs, 2, **SEEDED, **more),
        lambda runs, **more: mr.bootstrap(runs, 2, **SEEDED, **more),
        lambda runs, **more: mr.compare_with_mle(runs, 2, **more).nearest.timescales,
    ],
)
def test_a_dataset_brings_its_frame_time_and_its_pi_with_errors(data, call):
    expected = call(data.dtrajs, frame_time="2 ps", **{NAME: data.stationary_distribution})
    found = call(data)
    np.testing.assert_equal(
        *(r.to_dict() if hasattr(r, "to_dict") else r for r in (found, expected))
    )
    with pytest.raises(mr.OptionError, match="own frame time"):
        call(data, frame_time="3 ps")
    with pytest.raises(mr.OptionError, match="biased runs give"):
        call(data, **{NAME: np.ones(8)})


@pytest.mark.parametrize("kind", [mr.RiemannianReversibleMSM, mr.MaximumLikelihoodMSM])
def test_the_estimators_prescribe_a_datasets_pi(data, kind):
    estimator, pi = kind(lagtime=2), data.stationary_distribution
    model = estimator.fit_fetch(data)
    held = pi[model.count_model.state_symbols]
    np.testing.assert_allclose(model.stationary_distribution, held / held.sum())
    assert getattr(estimator, NAME) is None
    plain = estimator.fit_fetch(mr.Dataset.from_states(data.dtrajs)).transition_matrix
    np.testing.assert_equal(plain, estimator.fit_fetch(data.dtrajs).transition_matrix)


def test_the_other_functions_take_a_dataset(data):
    model, runs = mr.RiemannianReversibleMSM().fit_fetch(data), data.dtrajs
    assert not (mr.count_transitions(data, 2) != mr.count_transitions(runs, 2)).nnz
    assert mr.count_passages(data, 0, 1).time == 2 * mr.count_passages(runs, 0, 1).time
    drawn = mr.sample_frames(model, data, [[0], [1]], 3)
    assert drawn.time_unit == "ps" and drawn.times[0].tolist() == (2 * drawn[0][:, 1]).tolist()
    for method in (model.transform, model.score, model.compute_trajectory_weights):
        np.testing.assert_equal(method(data), method(runs))
    assert mr.Dataset.from_states(data, stride=3).frame_time == 6


@pytest.mark.parametrize(
    "again",
    [lambda pi: pi.copy(), copy.copy, copy.deepcopy, lambda pi: pickle.loads(pickle.dumps(pi))],
)
def test_a_copy_of_pi_keeps_its_errors(data, again):
    found = mr.bootstrap(data.dtrajs, 2, **SEEDED, **{NAME: again(data.stationary_distribution)})
    expected = mr.bootstrap(data, 2, **SEEDED).populations
    np.testing.assert_equal(found.populations.high, expected.high)
    assert np.all(expected.high > expected.low)


def test_every_result_that_prints_as_a_table_gives_plain_values(data, biased, dtrajs, tmp_path):
    study = mr.run_study(dtrajs, delay=2, source=0, target=11, concentration="1mM", **SEEDED)
    study.write(tmp_path)
    np.savetxt(tmp_path / "matrix.txt", [[0.5, 0.5], [0.25, 0.75]])
    errors, matrix = (
        mr.bootstrap(data, 2, sets=2, **SEEDED),
        mr.read_matrix(tmp_path / "matrix.txt"),
    )
    results = [getattr(study, name) for name in dir(study) if not name.startswith("_")]
    results += [errors, errors.timescales, study.paths(), study.paths().counted, biased, matrix]
    results += [study.comparison.mle, study.model.delay_correction, study.model.solver_results[0]]
    results += [mr.load_results(tmp_path), mr.repair_matrix(matrix), mr.free_energy_profile(biased)]
    results += [mr.read_features(tmp_path / "matrix.txt"), study.next_runs(2, 10)]
    results += [mr.sample_frames(study.model, dtrajs, study.sets, 2)]
    results += [study.free_energy_map(dtrajs, [run % 3 for run in dtrajs])]
    results += [mr.match_experiment(study, dtrajs, 5, 1).experiment]
    results += [mr.compare_systems({"a": dtrajs, "b": dtrajs}, lagtime=1, **SEEDED)]
    found = {type(result): result.to_dict() for result in results if hasattr(result, "_table")}
    public = (getattr(mr, name) for name in mr.__all__)
    assert set(found) == {
        kind for kind in public if inspect.isclass(kind) and hasattr(kind, "_table")
    }
    assert all(
        json.loads(json.dumps(values, allow_nan=False)) == values for values in found.values()
    )
    assert found[mr.Estimate]["low"] == errors.timescales.low.tolist()
    assert found[mr.Verdict]["checks"] == study.to_dict()["checks"]
    assert found[mr.MetastableSets]["populations"] == pytest.approx(
        study.to_dict()["set_populations"]
    )
    entries = found[mr.Comparison]["nearest"]["transition_matrix"]
    chosen = study.model.transition_matrix[entries["rows"], entries["columns"]]
    assert entries["values"] == chosen.tolist()


def test_the_recorded_call_gives_the_same_model(blocks, tmp_path):
    data = mr.Dataset.from_states(blocks[1][:300_000])
    study = mr.run_study(data, 1, weights=None, source=np.arange(3), n_samples=0)
    study.write(tmp_path)
    call = mr.load(tmp_path / "model.npz").metadata["command"]
    again = eval(call, {"run_study": mr.run_study, "data": data})
    assert again.model.settings["weights"] is None and again.paths().mfpt == study.paths().mfpt
    assert mr.run_study(data, 1, n_samples=0).model.settings["weights"] == "counts"


def test_a_process_has_one_number_everywhere():
    rng, n = np.random.default_rng(0), 200_000
    slow, fast = (np.cumsum(rng.random(n) < p) % 2 for p in (0.0025, 0.01))
    study = mr.run_study(2 * (slow ^ (rng.random(n) < 0.03)) + fast, 1, delay=3, n_samples=0)
    found = study.to_dict()
    first, second = found["delay_correction"][:2]
    assert [first["after"], second["after"]] == pytest.approx(found["timescales"][:2])
    assert (first["process"], second["process"]) == (1, 2) and first["before"] < second["before"]
    assert study.model.delay_correction.to_dict()["processes"][:2] == [1, 2]
