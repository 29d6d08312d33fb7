"""The delay that the data choose, and the populations that it corrects."""

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel

import msm_revfix as mr
from msm_revfix import RiemannianReversibleMSM as MSM
from msm_revfix.core.chains.dtrajs import check_dtrajs
from msm_revfix.core.chains.frames import Frames
from msm_revfix.msm.delay.basis import slow_basis
from msm_revfix.msm.delay.correction import reweight_to_means
from msm_revfix.msm.delay.two_lags import _solve
from tests.references import assert_reversible, double_well, metropolis, walks

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")


def left_half(model):
    return model.stationary_distribution[:2].sum()


def test_it_finds_the_timescale_the_populations_and_the_passage_time(hidden):
    msm = MSM(1, delay="auto").fit(hidden.runs)
    model, plain = msm.fetch_model(), MSM(1).fit_fetch(hidden.runs)
    assert msm.delay_ == model.settings["delay"] == model.delay_correction.delay > 0
    assert model.timescales(1)[0] == pytest.approx(hidden.slowest, rel=0.08)
    assert model.mfpt([0], [3]) == pytest.approx(hidden.passage, rel=0.1)
    assert abs(left_half(model) - 0.5) < 0.02 < 0.04 < abs(left_half(plain) - 0.5)
    moved = np.abs(model.stationary_distribution - plain.stationary_distribution).sum() / 2
    assert model.delay_correction.population_shift == pytest.approx(moved)
    assert_reversible(model.transition_matrix, model.stationary_distribution)


def test_the_settings_of_the_model_give_it_again(hidden, tmp_path):
    model = MSM(2, delay="auto").fit_fetch(hidden.runs)
    mr.save(model, tmp_path / "model.npz")
    loaded = mr.load(tmp_path / "model.npz")
    assert loaded.delay_correction.population_shift == model.delay_correction.population_shift > 0
    again = MSM(**loaded.settings).fit(hidden.runs)
    np.testing.assert_allclose(again.transition_matrix_, model.transition_matrix, atol=1e-12)


def test_a_markov_chain_gets_no_delay(dtrajs):
    msm = MSM(1, delay="auto").fit(dtrajs)
    assert msm.delay_ == 0 and msm.delay_correction_ is None
    np.testing.assert_array_equal(msm.transition_matrix_, MSM(1).fit(dtrajs).transition_matrix_)


@pytest.mark.parametrize(
    "params",
    [{"correct_populations": False}, {"stationary_distribution_constraint": [0.4, 0.1, 0.1, 0.4]}],
)
def test_populations_stay_if_told_to_or_prescribed(hidden, params):
    model, plain = (MSM(2, delay=d, **params).fit_fetch(hidden.runs) for d in ("auto", 0))
    np.testing.assert_array_equal(model.stationary_distribution, plain.stationary_distribution)
    assert model.delay_correction.corrected[0] and model.delay_correction.population_shift == 0


@pytest.mark.parametrize("delay", ["auto", 30])
def test_a_process_seen_twice_is_corrected_and_its_interval_stays_wide(delay):
    rng = np.random.default_rng(0)
    path = np.repeat([0, 1, 0], [20_000, 20_000, 20_000]) ^ (rng.random(60_000) < 0.005)
    true = 1 / (1 / 40_000 + 1 / 20_000)  # one exit from each well
    assert MSM(1).fit_fetch(path).timescales(1)[0] < true / 100
    found = mr.bootstrap(path, 1, delay=delay, n_samples=40, random_state=0).timescales
    assert found.value[0] == pytest.approx(true, rel=0.35)
    assert found.low[0] < true / 2 and found.high[0] > 5 * true


def test_runs_that_are_too_short_for_any_delay_get_a_warning():
    matrix = metropolis(double_well(40, 3))[0].toarray()
    rng = np.random.default_rng(0)
    runs = list(walks(matrix, rng.integers(40, size=40_000), 12, rng) // 10)
    with pytest.warns(mr.DelayWarning, match="still grows"):
        assert MSM(1, delay="auto").fit(runs).delay_ >= 5


def test_the_reweighting_of_two_wells_is_their_closed_form():
    pi, side = np.array([0.1, 0.3, 0.45, 0.15]), np.array([[0.0], [0], [1], [1]])
    reweighted, reached = reweight_to_means(pi, side, np.array([0.2]))
    np.testing.assert_allclose(reweighted, [0.2, 0.6, 0.15, 0.05])
    assert reached
    reweighted, reached = reweight_to_means(pi, side, np.array([-0.2]))
    assert not reached and 0 < reweighted[2:].sum() < 0.01


def test_counts_alone_cannot_choose_a_delay():
    with pytest.raises(ValueError, match="needs the trajectories"):
        MSM(delay="auto").fit_from_counts(np.ones((2, 2)))


def test_projected_error_bars_follow_refits_through_the_choice_and_the_reweighting(hidden):
    options = {"delay": "auto", "n_samples": 30, "random_state": 0, "source": 0, "target": 3}
    fast, slow = (
        mr.bootstrap(hidden.runs[:1000], 2, sets=[[0], [3]], method=method, **options)
        for method in ("projected", "refit")
    )
    for name, part in (("timescales", 0), ("set_populations", 0), ("passage_times", (0, 1))):
        ours, refits = (getattr(r, name).samples[:, *np.atleast_1d(part)] for r in (fast, slow))
        assert (ours - refits).std() < 0.3 * refits.std()
    assert fast.paths.mfpt_low < hidden.passage < fast.paths.mfpt_high
    assert fast.paths.rate_low == pytest.approx(slow.paths.rate_low, rel=0.05)
    assert fast.paths.mfpt_high == pytest.approx(fast.passage_times.high[0, 1])


def test_a_resample_keeps_a_process_that_is_an_even_mixture_of_the_modes():
    def change(degrees):
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        return turn @ np.diag([0, 0.01, 0.5]) @ turn.T

    losses, _, _, vectors = _solve(np.eye(3), change(44))
    np.testing.assert_allclose(losses, [0.01, 0.5])
    np.testing.assert_allclose(_solve(np.eye(3), change(46), vectors)[0], [0.01, 0.5])


def two_wells_on_a_ring(height):
    energy = height * np.cos(np.arange(20) * np.pi / 5)
    up, down = (np.minimum(np.exp(energy - np.roll(energy, k)), 1) / 2 for k in (-1, 1))
    matrix = np.roll(np.diag(up), 1, axis=1) + np.roll(np.diag(down), -1, axis=1)
    return MarkovStateModel(matrix + np.diag(1 - up - down), reversible=True)


def test_a_process_that_outlasts_the_first_eigenvector_takes_its_place():
    slow, fast = two_wells_on_a_ring(1.5), two_wells_on_a_ring(1.0)
    run = 20 * slow.simulate(200_000, start=5, seed=1) + fast.simulate(200_000, start=5, seed=2)
    modes = np.kron(slow.eigenvectors_right(2), fast.eigenvectors_right(2))  # the slowest is third
    pi = np.kron(slow.stationary_distribution, fast.stationary_distribution)
    frames = Frames.of(check_dtrajs([run]))
    for known in (modes, modes[:, :2]):
        found = slow_basis(frames, np.arange(400), pi, known)[:, 1]
        assert abs(pi @ (found * modes[:, 2])) > 0.95
    in_order = modes[:, [0, 2, 1, 3]]
    assert slow_basis(frames, np.arange(400), pi, in_order) is in_order


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_equally_slow_processes_keep_their_timescales(seed):
    ring = two_wells_on_a_ring(1.5)
    x, y = (ring.simulate(200_000, start=5, seed=seed + k) for k in (1, 2))
    found = MSM(5, delay="auto").fit_fetch([20 * x + y]).timescales(3)
    np.testing.assert_allclose(found, ring.timescales(1) * [1, 1, 0.5], rtol=0.1)
