"""The delay correction, on walks whose true timescales are exact."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
from sklearn.pipeline import make_pipeline

import msm_revfix as mr
from msm_revfix import RiemannianReversibleMSM as MSM
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.delay.adjustment import adjust
from tests.references import (
    assert_reversible,
    dense,
    metropolis,
    normalised,
    slowest_timescales,
    walk,
)

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")


def two_lag_eigenvalues(runs, model, delay, n_slow):
    """The two-lag eigenvalues at the model's lag, straight from their definition."""
    right, lag = model.eigenvectors_right(n_slow + 1), 2 * delay
    rows = model.transform(list(runs))
    triples = np.concatenate(
        [np.c_[r[: -delay - lag], r[delay:-lag], r[delay + lag :]] for r in rows]
    )
    first, middle, last = right[triples[(triples >= 0).all(axis=1)].T]
    values = np.sort(scipy.linalg.eigvals(first.T @ last, first.T @ middle).real)[::-1]
    return values ** (model.lagtime / lag)


def test_it_finds_the_true_timescale_where_one_lag_is_far_off(hidden):
    assert MSM(2).fit_fetch(hidden.runs).timescales(1)[0] < 0.65 * hidden.slowest
    msm = MSM(2, delay=5).fit(hidden.runs)
    model, record = msm.fetch_model(), msm.delay_correction_
    assert model.timescales(1)[0] == pytest.approx(hidden.slowest, rel=0.1)
    assert record.corrected[0] and record.after[0] == pytest.approx(model.timescales(1)[0])
    assert record.factors[0] == pytest.approx(record.after[0] / record.before[0])


def test_passage_times_get_the_correction(hidden):
    plain, corrected = (MSM(2, delay=d).fit_fetch(hidden.runs) for d in (0, 5))
    assert plain.mfpt([0], [3]) < 0.7 * hidden.passage
    assert corrected.mfpt([0], [3]) == pytest.approx(hidden.passage, rel=0.15)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"weights": None, "solver": "newton"},
        {"weights": "counts", "support": "full"},
        {"objective": "likelihood"},
        {"objective": "likelihood", "stationary_distribution_constraint": [0.3, 0.2, 0.2, 0.3]},
        {"stationary_distribution_constraint": [0.3, 0.2, 0.2, 0.3], "check_kinetics": False},
        {"sparse": True, "count_mode": "sliding-effective"},
        {"count_mode": "sample"},
    ],
)
def test_the_matrix_has_the_two_lag_eigenvalue_and_keeps_pi_and_support(hidden, params):
    runs = [np.where(np.arange(len(run)) % 17 == 3, -1, run) for run in hidden.runs]
    plain = MSM(3, **params).fit_fetch(runs)
    model = MSM(3, delay=4, n_slow=1, correct_populations=False, **params).fit_fetch(runs)
    P, before, pi = (
        dense(model.transition_matrix),
        dense(plain.transition_matrix),
        plain.stationary_distribution,
    )
    # Under a pi that is not the data's, a slower function replaces the model's eigenvector.
    rel = 0.05 if "stationary_distribution_constraint" in params else 1e-4
    assert 1 - model.eigenvalues(2)[1] == pytest.approx(
        1 - two_lag_eigenvalues(runs, plain, 4, 1)[1], rel=rel
    )
    np.testing.assert_array_equal(model.stationary_distribution, pi)
    np.testing.assert_array_equal(P > 0, before > 0)
    assert_reversible(P, pi)
    result, A = model.solver_results[0], normalised(dense(model.count_model.count_matrix))
    assert result.distance == pytest.approx(np.linalg.norm(P - A))
    assert result.error_bound == plain.solver_results[0].error_bound


def ring(n_wells, drive=1.0):
    """Equal wells of six sites on a ring, seen as one state each."""
    energy = 1.5 * np.cos(2 * np.pi * (np.arange(6 * n_wells) + 0.5) / 6)
    up = np.roll(np.diag(np.exp(np.minimum(energy - np.roll(energy, -1), 0))), 1, axis=1)
    down = np.roll(np.diag(np.exp(np.minimum(energy - np.roll(energy, 1), 0))), -1, axis=1)
    moves = (up + down / drive) / 2.2
    matrix = moves + np.diag(1 - moves.sum(axis=1))
    return matrix, walk(matrix, 400_000) // 6


def test_two_equal_processes_are_both_corrected():
    matrix, path = ring(3)
    model = MSM(10, delay=15).fit_fetch(path)
    assert model.delay_correction.corrected.tolist() == [True, True]
    np.testing.assert_allclose(model.timescales(2), slowest_timescales(matrix, 2), rtol=0.12)


def test_a_complex_estimate_is_not_used():
    path = ring(3, drive=1.5)[1]
    with pytest.warns(mr.DelayWarning, match="lower bound"):
        model = MSM(10, delay=15).fit_fetch(path)
    assert "complex" in model.delay_correction.reasons[1]
    plain = [MSM(lag).fit_fetch(path).timescales(1)[0] for lag in (10, 20, 40, 80)]
    assert 0.99 * plain[0] < model.timescales(1)[0] < 1.05 * max(plain)


@pytest.mark.parametrize(
    "path",
    [np.random.default_rng(0).integers(4, size=5000), [0, 1, 0, 0, 1] * 2],
    ids=["no memory", "ten frames"],
)
def test_an_estimate_that_is_noise_is_left(path):
    with pytest.warns(mr.DelayWarning, match="lost in noise"):
        model = MSM(2, delay=3).fit_fetch(path)
    np.testing.assert_array_equal(model.transition_matrix, MSM(2).fit(path).transition_matrix_)


def test_an_estimate_above_one_gives_way_to_the_plain_one_at_a_longer_lag():
    # The state at the start tells more of that three frames later than of that two frames later.
    rng = np.random.default_rng(0)
    start = rng.integers(2, size=(4000, 1))
    runs = list(start ^ (rng.random((4000, 4)) < [0, 0.1, 0.3, 0.1]))
    with pytest.warns(mr.DelayWarning, match="lower bound"):
        model = MSM(1, delay=2).fit_fetch(runs)
    assert model.timescales(1)[0] == pytest.approx(-3 / np.log(0.8), rel=0.15)


@pytest.mark.parametrize("seed", range(12))
def test_scarce_data_never_give_an_invalid_or_wild_model(seed):
    rng = np.random.default_rng(seed)
    matrix = metropolis(rng.normal(size=(5, 5)) * 1.5)[0]
    path = rng.integers(9, size=25)[walk(matrix, int(10 ** rng.uniform(2, 4.5)), seed)]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = MSM(2, delay=int(rng.integers(1, 20)), n_slow=20).fit_fetch(path)
    assert_reversible(model.transition_matrix, model.stationary_distribution)
    assert model.timescales(1)[0] < 3 * slowest_timescales(matrix)[0]


@pytest.mark.parametrize("factors", [[0.2], [1.3, 0.8], [0.5, 0.4, 0.43]])
def test_a_large_sparse_chain_is_adjusted_to_any_nearby_gaps(factors):
    x, y = np.meshgrid(np.linspace(-1.3, 1.3, 25), np.linspace(-1.3, 1.3, 20))
    matrix, pi = metropolis(3 * (x**2 - 1) ** 2 + 2 * (y**2 - 1) ** 2)
    chain = Chain(matrix, pi)
    targets = (1 - chain.slow(len(factors) + 1)[0][1:]) * factors
    P, root = dense(adjust(chain, targets).chain.matrix), np.sqrt(pi)
    gaps = 1 - np.linalg.eigvalsh(root[:, None] * P / root)[::-1][1:]
    np.testing.assert_allclose(gaps[: len(factors)], np.sort(targets), rtol=1e-5)
    assert_reversible(P, pi)


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
def test_each_connected_set_is_corrected_as_if_alone(hidden):
    other = [run // 2 + 10 for run in hidden.runs]
    model = MSM(5, delay=5, weights="counts").fit_fetch(
        [[20] * 30, *hidden.runs, *other, [30, 31] * 3]
    )
    for k, runs in enumerate((hidden.runs, other)):
        model.select(next(j for j in range(4) if model.state_symbols(j)[0] == 10 * k))
        alone = MSM(5, delay=5, weights="counts").fit(runs)
        np.testing.assert_allclose(model.transition_matrix, alone.transition_matrix_, atol=1e-7)
        assert model.delay_correction.corrected[0]
    assert len(model.delay_corrections) == model.n_connected_msms


def test_partial_fit_pipelines_pickles_and_files_give_the_same_model(hidden, tmp_path):
    whole = MSM(5, delay=5).fit(hidden.runs)
    parts = MSM(5, delay=5).partial_fit(hidden.runs[:1500])
    parts = pickle.loads(pickle.dumps(parts)).partial_fit(hidden.runs[1500:])
    piped = make_pipeline(mr.GridStates(4), MSM(5, delay=5)).fit([r * 1.0 for r in hidden.runs])
    mr.save(whole, tmp_path / "model.npz")
    loaded = mr.load(tmp_path / "model.npz")
    for P in (parts.transition_matrix_, piped[-1].transition_matrix_, loaded.transition_matrix):
        np.testing.assert_array_equal(P, whole.transition_matrix_)
    np.testing.assert_equal(vars(loaded.delay_correction), vars(whole.delay_correction_))
    assert loaded.settings["delay"] == 5


def test_what_a_delay_cannot_do_is_refused(hidden):
    with pytest.raises(ValueError, match="needs the trajectories"):
        MSM(delay=2).fit_from_counts(np.ones((2, 2)))
    with pytest.raises(ValueError, match="at least 101 frames, and the longest has 100"):
        MSM(60, delay=40).fit(hidden.runs)
    with pytest.raises(ValueError, match="Fit on all"):
        MSM(5).fit(hidden.runs).set_params(delay=5).partial_fit(hidden.runs)
    for bad in (
        {"delay": -1},
        {"delay": 1.5},
        {"delay": "long"},
        {"correct_populations": "no"},
        {"n_slow": 0},
        {"n_slow": "all"},
    ):
        with pytest.raises(ValueError, match=next(iter(bad))):
            MSM(**bad).fit(hidden.runs)
