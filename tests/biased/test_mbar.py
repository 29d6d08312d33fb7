import tracemalloc

import numpy as np
import pytest
from scipy.special import logsumexp

from msm_revfix import InputError
from msm_revfix.biased.mbar import solve_mbar
from msm_revfix.biased.reweighting import log_populations

GRID = np.linspace(-1.6, 1.6, 3201)


def double_well(barrier):
    return barrier * (GRID**2 - 1) ** 2


def draw(energy, centres, stiffness, lengths, rng):
    """Independent frames of each window, and the windows' exact free energies."""
    logs = -energy - stiffness / 2 * (GRID - centres[:, None]) ** 2
    exact = -logsumexp(logs, axis=1)
    chances = np.exp(logs + exact[:, None])
    lengths = np.broadcast_to(lengths, len(centres))
    runs = [rng.choice(GRID, n, p=p) for n, p in zip(lengths, chances, strict=True)]
    return runs, exact - exact[0]


def harmonic(runs, centres, stiffness):
    return lambda k, others: stiffness / 2 * (runs[k] - centres[others, None]) ** 2


def solve(runs, centres, stiffness, **options):
    return solve_mbar(harmonic(runs, centres, stiffness), [len(run) for run in runs], **options)


def all_biases(bias, n):
    return np.hstack([bias(k, np.arange(n)) for k in range(n)])


def self_consistent(solution, biases, lengths):
    """The right-hand side of MBAR's equation 11, from every bias."""
    terms = (solution.free_energies + np.log(lengths))[:, None] - biases
    energies = -logsumexp(-biases - logsumexp(terms, axis=0), axis=1)
    return energies - energies[0]


def test_it_equals_pymbar():
    pymbar = pytest.importorskip("pymbar")
    rng, centres = np.random.default_rng(0), np.linspace(-1.3, 1.3, 18)
    lengths = rng.integers(50, 300, len(centres))
    runs, _ = draw(double_well(14), centres, 200, lengths, rng)
    ours = solve(runs, centres, 200)
    biases = all_biases(harmonic(runs, centres, 200), len(centres))
    peer = pymbar.MBAR(biases, lengths, relative_tolerance=1e-12, solver_protocol="robust")
    weights = peer.Log_W_nk[:, 0] + biases[0]
    assert ours.converged
    assert ours.free_energies == pytest.approx(peer.f_k, abs=1e-7)
    assert ours.log_weights == pytest.approx(weights - logsumexp(weights), abs=1e-7)
    assert ours.overlap.toarray() == pytest.approx(peer.compute_overlap()["matrix"], abs=1e-7)


@pytest.mark.parametrize("barrier", [100, 1000])
def test_a_high_barrier_converges_from_a_cold_start(barrier):
    centres, stiffness = np.linspace(-1.1, 1.1, 40 + barrier // 7), 20 * barrier
    runs, exact = draw(double_well(barrier), centres, stiffness, 300, np.random.default_rng(1))
    found = solve(runs, centres, stiffness, max_iter=9)
    assert found.converged
    assert np.ptp(exact) > 0.9 * barrier
    assert found.free_energies == pytest.approx(exact, abs=5)
    bins = (np.abs(np.concatenate(runs)) < 0.02).astype(int)
    truth = logsumexp(-double_well(barrier)[np.abs(GRID) < 0.02]) - logsumexp(-double_well(barrier))
    assert found.log_populations(bins, 2)[1] == pytest.approx(truth, abs=5)


def test_stray_frames_hard_walls_and_offsets_are_solved_too():
    rng, centres = np.random.default_rng(2), np.linspace(-1.2, 1.2, 30)
    runs, _ = draw(double_well(30), centres, 900, 100, rng)
    for run in runs:
        run[:3] = np.linspace(-1, run[3], 3)  # every window was started in the left well
    offsets = rng.normal(0, 1e5, len(centres))

    def bias(k, others):
        values = harmonic(runs, centres, 900)(k, others) + offsets[others, None]
        return np.where(runs[k] > centres[others, None] + 0.6, np.inf, values)

    found = solve_mbar(bias, [100] * 30)
    assert found.converged
    again = self_consistent(found, all_biases(bias, 30), 100)
    assert found.free_energies == pytest.approx(again, abs=1e-7)


@pytest.mark.parametrize("gap", [0.45, 1.0])
def test_windows_beyond_a_gap_are_solved_as_if_alone(gap):
    centres = np.r_[-1.2, -1.15, -1.15 + gap + 0.05 * np.arange(4)]
    runs, _ = draw(double_well(5), centres, 1000, 200, np.random.default_rng(3))
    found, alone = solve(runs, centres, 1000), solve(runs[2:], centres[2:], 1000)
    assert found.converged
    assert found.overlap[:2, 2:].sum() < 1e-6
    within = found.free_energies[2:] - found.free_energies[2]
    assert within == pytest.approx(alone.free_energies, abs=1e-5)


def test_one_window_is_weighted_by_its_bias():
    runs, centres = [np.array([0.0, 0.1, 0.3])], np.zeros(1)
    found, expected = solve(runs, centres, 100), np.array([0, 0.5, 4.5])
    assert found.log_weights == pytest.approx(expected - logsumexp(expected))


def test_the_response_is_the_derivative_of_a_new_solution():
    centres = np.linspace(-1.2, 1.2, 7)
    runs, _ = draw(double_well(3), centres, 30, 40, np.random.default_rng(4))

    def populations(runs):
        bins = np.digitize(np.concatenate(runs), [-1.2, -0.5, 0, 0.5, 9]) - 1
        found = solve(runs, centres, 30)
        return found, bins, found.log_populations(bins, 5)[:4]

    found, bins, _ = populations(runs)
    response = found.response(bins, 5, 2)
    # With 100 copies of every frame, swapping one copy of a block for the other is a small change.
    many, halves = [np.tile(run, 100) for run in runs], np.split(runs[3], 2)
    up, down = (
        populations([*many[:3], np.r_[many[3][40:], half, half], *many[4:]])[2] for half in halves
    )
    derivative = (response[6] - response[7])[:4] / np.sqrt(2)
    assert (up - down) * 50 == pytest.approx(derivative, abs=1e-4)
    assert np.abs(derivative).max() > 0.01
    assert not response[:, 4].any()


def test_error_bars_match_the_spread_of_correlated_windows():
    rng, centres, estimates, errors = np.random.default_rng(5), np.linspace(-1, 1, 6), [], []
    for _ in range(50):
        runs = [np.repeat(run, 5) for run in draw(double_well(3), centres, 30, 60, rng)[0]]
        found, bins = solve(runs, centres, 30), (np.concatenate(runs) > 0).astype(int)
        estimates.append(np.diff(found.log_populations(bins, 2)))
        errors.append(np.sum(np.diff(found.response(bins, 2, 10)) ** 2))
    assert np.sqrt(np.mean(errors)) == pytest.approx(np.std(estimates), rel=0.2)


def test_one_unbiased_window_gives_the_binomial_error():
    bins = np.r_[np.zeros(30, int), np.ones(70, int)]
    response = solve([np.zeros(100)], np.zeros(1), 0).response(bins, 2, 100)
    assert np.sum(response[:, 0] ** 2) == pytest.approx(0.7 / 0.3 / 99)


def test_populations_far_below_the_smallest_float_keep_their_logarithm():
    found = log_populations(np.array([0.0, -2000, -2000, 5]), np.array([0, 1, 1, -1]), 3)
    assert found == pytest.approx([0, np.log(2) - 2000, -np.inf])


def test_memory_does_not_grow_with_frames_times_windows():
    centres = np.linspace(-1.2, 1.2, 150)
    runs, _ = draw(double_well(5), centres, 1e4, 400, np.random.default_rng(6))
    tracemalloc.start()
    found = solve(runs, centres, 1e4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.converged
    assert peak < 150 * 400 * 150 * 8 / 10


@pytest.mark.parametrize(
    ("row", "value", "message"),
    [(0, np.nan, "ensemble 0 is nan at frame 2 of run 1"), (1, np.inf, "Frame 2 of run 1")],
)
def test_an_impossible_bias_is_named(row, value, message):
    biases = np.zeros((2, 2, 4))
    biases[1, row, 2] = value
    with pytest.raises(InputError, match=message):
        solve_mbar(lambda k, others: biases[k, others], [4, 4])


def test_stiff_windows_that_were_all_started_in_one_well_converge():
    rng, centres = np.random.default_rng(7), np.linspace(-1.2, 1.2, 12)
    runs = [np.minimum(np.linspace(-1, 1.5, 60), c) + rng.normal(0, 0.01, 60) for c in centres]
    found = solve(runs, centres, 1e4)
    assert found.converged
    again = self_consistent(found, all_biases(harmonic(runs, centres, 1e4), 12), 60)
    assert found.free_energies == pytest.approx(again, abs=1e-5)
