import numpy as np
import pytest
from scipy.special import logsumexp

from msm_revfix.biased.mbar import solve_mbar
from msm_revfix.biased.tram_weights import best_for_states, solve_tram

POSITIONS = np.linspace(-1.3, 1.3, 14)


def walks(energies, starts, n_frames, rng):
    """Metropolis walks on a line of states, one in each row of `energies`."""
    runs, rows = np.empty((n_frames, len(starts)), int), np.arange(len(starts))
    runs[0] = starts
    for t in range(1, n_frames):
        trial = np.clip(runs[t - 1] + rng.choice([-1, 1], len(rows)), 0, energies.shape[1] - 1)
        rise = energies[rows, trial] - energies[rows, runs[t - 1]]
        runs[t] = np.where(rng.exponential(size=len(rows)) > rise, trial, runs[t - 1])
    return list(runs.T)


def windows(barrier, n, stiffness):
    energy = barrier * (POSITIONS**2 - 1) ** 2 + POSITIONS
    return energy, stiffness / 2 * (POSITIONS - np.linspace(-1.2, 1.2, n)[:, None]) ** 2


def solve(runs, biases, ensembles=None, lagtime=1, states=None, max_iter=200):
    dtrajs = runs if states is None else [states[run] for run in runs]
    return solve_tram(
        lambda r, others: biases[others][:, runs[r]], dtrajs, lagtime, ensembles, max_iter
    )


def test_short_runs_far_from_equilibrium_give_the_true_populations():
    rng, (energy, biases) = np.random.default_rng(0), windows(6, 7, 20)
    biases, ensembles = np.r_[biases, [0 * energy]], np.repeat(np.arange(8), 150)
    runs = walks((energy + biases)[ensembles], rng.integers(14, size=1200), 20, rng)
    found, states = solve(runs, biases, ensembles), np.concatenate(runs)
    errors = found.log_populations(states, 14) + energy + logsumexp(-energy)
    sigma = np.sqrt((found.response(states, 14, 30) ** 2).sum(axis=0))
    assert found.converged
    assert not len(found.unlinked_states)
    assert sigma.max() < 0.4
    assert np.all(np.abs(errors) < 3.5 * sigma)


def test_a_profile_of_100_kt_converges_from_a_cold_start():
    rng, x = np.random.default_rng(1), np.linspace(-1.1, 1.1, 111)
    energy, biases = 100 * (x**2 - 1) ** 2, 600 * (x - x[::2, None]) ** 2
    runs = walks(energy + biases, (energy + biases).argmin(axis=1), 400, rng)
    found = solve(runs, biases + rng.normal(0, 1e4, (56, 1)), max_iter=24)
    profile = -found.log_populations(np.concatenate(runs), 111)
    assert found.converged
    assert profile[55] - profile[5] == pytest.approx(100, abs=4)


def test_the_response_is_the_derivative_of_a_new_solution():
    rng, (energy, biases) = np.random.default_rng(2), windows(2, 3, 5)
    ensembles, states = np.repeat(np.arange(3), 2), np.arange(14) // 2
    runs = walks((energy + biases)[ensembles], [2, 5, 6, 8, 9, 12], 60, rng)

    def populations(picked):
        chosen = [runs[r] for r in picked]
        found = solve(chosen, biases, ensembles[picked], 2, states)
        bins = np.concatenate(chosen) // 5
        return found.log_populations(bins, 3), found.response(bins, 3, 2)

    # Among 50 copies of every run, swapping one run for the other of its window is a small change.
    rest = [*np.tile(np.arange(6), 49), 0, 1, 4, 5]
    up, down = (populations(np.sort([*rest, r, r]))[0] for r in (2, 3))
    response = populations(np.arange(6))[1]
    derivative = (response[2] - response[3]) / np.sqrt(2)
    assert (up - down) * 25 == pytest.approx(derivative, rel=1e-3)
    assert np.abs(derivative).max() > 0.01


def test_frames_outside_the_connected_set_have_no_weight():
    runs = [np.array([3, 0, 1, 0, 0]), np.array([0, 1, 1, 2])]
    found = solve(runs, np.zeros((1, 4)), [0, 0])
    assert np.flatnonzero(np.isinf(found.log_weights)).tolist() == [0, 8]
    # One ensemble is the reversible MLE, here with the chances 2/3 and 1/2 to leave.
    assert np.exp(found.log_populations(np.concatenate(runs), 4)) == pytest.approx(
        [3 / 7, 4 / 7, 0, 0]
    )


def test_ensembles_that_share_a_state_but_do_not_overlap_are_reported():
    runs = [np.array([0, 1, 0, 0, 1, 1, 0]), np.array([2, 3, 3, 2, 2, 3])]
    biases = np.array([[0, 0, 80, 80], [80, 80, 0, 0]])
    assert solve(runs, biases, states=np.array([0, 1, 1, 2])).unlinked_states.tolist() == [2]


def best_and_mbar(runs, biases, states):
    def bias(k, others):
        return biases[others][:, runs[k]]

    mbar = solve_mbar(bias, [len(run) for run in runs])
    return best_for_states(bias, [states[run] for run in runs], mbar), mbar


def test_windows_that_start_to_one_side_are_weighted_by_tram():
    energy, biases = windows(3, 100, 15)
    runs = walks(energy + biases, np.zeros(100, int), 150, np.random.default_rng(3))
    truth, states = -energy - logsumexp(-energy), np.concatenate(runs)
    best, mbar = best_and_mbar(runs, biases, np.arange(14))
    errors = [np.abs(s.log_populations(states, 14) - truth).max() for s in (best, mbar)]
    assert errors[0] < errors[1] / 3
    assert best.response(states, 14, 3).shape == mbar.response(states, 14, 3).shape


def test_states_that_no_window_connects_are_weighted_by_mbar():
    runs = np.array([[0, 1, 1, 0], [2, 3, 2, 2]])
    best, mbar = best_and_mbar(runs, np.zeros((2, 4)), np.arange(4))
    assert best is mbar


def test_conjugate_gradients_reach_the_same_weights(monkeypatch):
    energy, biases = windows(6, 7, 20)
    runs = walks(energy + biases, np.arange(7) * 2, 200, np.random.default_rng(4))
    factored = solve(runs, biases)
    monkeypatch.setattr("msm_revfix.biased.tram_equations._ITERATIVE", 0)
    assert solve(runs, biases).log_weights == pytest.approx(factored.log_weights, abs=1e-7)
