import warnings

import numpy as np
import pytest
from deeptime.markov import msm
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from msm_revfix import TRAM, InputError, InputWarning

FIELDS = "biased_conf_energies therm_state_energies markov_state_energies modified_state_counts_log"


def umbrellas(seed, n_frames=150, n_states=6, exchange=False):
    """Metropolis runs in four windows on a double well, as TRAM's tuple."""
    rng, centres = np.random.default_rng(seed), np.linspace(-1, 1, 4)
    x, labels = np.empty((n_frames, 4)), np.tile(np.arange(4), (n_frames, 1))
    if exchange:
        labels = (labels + np.cumsum(rng.random(n_frames) < 0.1)[:, None]) % 4
        labels[-1] = labels[-2]
    now = centres
    for t in range(n_frames):
        both = np.array([now, now + rng.normal(0, 0.4, 4)])
        energies = 2 * (both**2 - 1) ** 2 + 3 * (both - centres[labels[t]]) ** 2
        x[t] = now = np.where(rng.exponential(size=4) > energies[1] - energies[0], both[1], now)
    dtrajs = list(np.digitize(x.T, np.linspace(-1.2, 1.2, n_states + 1)[1:-1]))
    biases = [3 * (run[:, None] - centres) ** 2 for run in x.T]
    return (dtrajs, biases, list(labels.T)) if exchange else (dtrajs, biases)


def assert_optimal(model, dataset):
    """The conditions of Wu et al., equations 12 to 15, from the model's public arrays."""
    counts, visits = dataset.transition_counts, dataset.state_counts
    states, biases = np.concatenate(dataset.dtrajs), np.concatenate(dataset.bias_matrices)
    seen = visits > 0
    f, v = np.where(seen, model.biased_conf_energies, 0), np.exp(model.lagrangian_mult_log)
    both, terms = counts + counts.transpose(0, 2, 1), np.where(seen, v * np.exp(f), 1)
    shares = both * terms[:, :, None] / (terms[:, :, None] + terms[:, None, :])
    sums = shares.sum(axis=2)[seen] / v[seen]
    assert sums.max() < 1 + 1e-6
    assert v[seen] * (1 - sums) == pytest.approx(0, abs=1e-6)
    effective = shares.sum(axis=1) + visits - counts.sum(axis=1)
    weights = 1 / ((effective * np.exp(f)).T[states] * np.exp(-biases)).sum(axis=1)
    for state in np.unique(states):
        again = -np.log(weights[states == state] @ np.exp(-biases[states == state]))
        assert model.biased_conf_energies[:, state] == pytest.approx(again, abs=1e-6)


@pytest.mark.parametrize(("lagtime", "exchange"), [(1, False), (3, False), (2, True)])
def test_it_equals_deeptime_run_to_convergence(lagtime, exchange):
    data = umbrellas(0, exchange=exchange)
    ours = TRAM(lagtime).fit_fetch(data)
    peer = msm.TRAM(lagtime, maxiter=20000, maxerr=1e-11).fit_fetch(data)
    assert type(ours) is msm.TRAMModel
    for name in FIELDS.split():
        assert getattr(ours, name) == pytest.approx(getattr(peer, name), abs=1e-6), name
    multipliers = [np.exp(model.lagrangian_mult_log) for model in (ours, peer)]
    assert multipliers[0] == pytest.approx(multipliers[1], abs=1e-5)
    for k in range(4):
        mine, theirs = ours.msm_collection, peer.msm_collection
        mine.select(k), theirs.select(k)
        assert mine.transition_matrix == pytest.approx(theirs.transition_matrix, abs=1e-6)
    likelihoods = [model.compute_log_likelihood(*data[:2]) for model in (ours, peer)]
    assert likelihoods[0] == pytest.approx(likelihoods[1], abs=1e-5)


@pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")
@pytest.mark.parametrize("seed", range(3))
def test_sparse_counts_reach_the_optimum_even_from_multipliers_of_zero(seed):
    dataset = msm.TRAMDataset(*umbrellas(seed, 60, 20), lagtime=4)
    model = TRAM(init_strategy=None).fit_fetch(dataset)
    assert_optimal(model, dataset)
    multipliers = model.lagrangian_mult_log[dataset.state_counts > 0]
    assert (multipliers < -15).any()
    # Zero is a fixed point of the usual iteration, whether or not it is right.
    model.lagrangian_mult_log[:, ::2] = -np.inf
    assert_optimal(TRAM().fit_fetch(dataset, model=model), dataset)


@pytest.mark.parametrize("mode", ["sliding", "sample", "sliding-effective"])
def test_one_ensemble_is_the_reversible_mle_of_its_count_mode(mode):
    run = np.random.default_rng(1).choice(4, 80, p=[0.1, 0.2, 0.3, 0.4])
    model = TRAM(3, mode).fit_fetch(([run], [np.zeros((80, 1))]))
    mle = msm.MaximumLikelihoodMSM(maxerr=1e-12).fit_fetch(run, lagtime=3, count_mode=mode)
    assert model.msm_collection.transition_matrix == pytest.approx(mle.transition_matrix, abs=1e-7)


def test_stopping_early_warns_and_still_gives_reversible_chains():
    with pytest.warns(ConvergenceWarning, match="1 Newton steps"):
        model = TRAM(maxiter=1).fit_fetch(umbrellas(2))
    assert logsumexp(-model.markov_state_energies) == pytest.approx(0)
    for k in range(4):
        chain = model.msm_collection
        chain.select(k)
        flux = chain.stationary_distribution[:, None] * chain.transition_matrix
        assert flux == pytest.approx(flux.T, abs=1e-12)


def test_a_solution_is_recognised_without_a_step():
    data, first, second = umbrellas(3), TRAM(track_log_likelihoods=True), TRAM(maxerr=1e-7)
    model = first.fit_fetch(data)
    assert first.energy_increments[-1] <= 1e-8 < first.energy_increments[0]
    assert first.log_likelihoods[-1] == pytest.approx(model.compute_log_likelihood(*data))
    second.fit(data, model)
    assert second.energy_increments == []


def test_states_that_are_entered_and_never_left_are_named():
    dtrajs = [np.array([0, 1, 0, 1, 1, 0, 3, 3]), np.array([0, 0, 1, 0])]
    data = (dtrajs, [np.zeros((len(d), 2)) for d in dtrajs])
    with pytest.warns(InputWarning, match="such as state 3") as caught:
        TRAM().fit(data)
    assert caught[0].message.states.tolist() == [3]
    dataset = msm.TRAMDataset(*data)
    dataset.restrict_to_largest_connected_set("summed_count_matrix")
    with warnings.catch_warnings(action="error"):
        energies = TRAM().fit_fetch(dataset).markov_state_energies
    assert np.isfinite(energies).tolist() == [True, True, False, False]


def test_a_gap_that_deeptime_counts_across_is_pointed_out():
    run, bias = np.array([0, 1, 0, 0, -1, 1, 1, 0]), np.zeros((8, 1))
    bias[4] = np.nan
    with pytest.warns(InputWarning, match="Give ttrajs"):
        joined = TRAM().fit_fetch(([run], [bias]))
    cut = TRAM().fit_fetch(([run], [bias], [np.zeros(8, int)]))
    assert [m.msm_collection.count_model.count_matrix[0, 1] for m in (joined, cut)] == [2, 1]
    assert np.isnan(bias[4])


def test_a_pair_of_ensembles_may_forbid_each_others_frames():
    dtrajs, biases = umbrellas(4)
    walled = [np.where(bias > 12, np.inf, bias) for bias in biases]
    high = [np.where(bias > 12, 500, bias) for bias in biases]
    first, second = (TRAM().fit_fetch((dtrajs, b)).markov_state_energies for b in (walled, high))
    assert first == pytest.approx(second, abs=1e-7)


@pytest.mark.parametrize("strategy", ["MBAR", None])
def test_a_bias_that_is_no_number_is_named(strategy):
    dtrajs, biases = umbrellas(5)
    biases[2][7, 1] = np.nan
    with pytest.raises(InputError, match="ensemble 1 is nan at frame 7 of run 2"):
        TRAM(init_strategy=strategy).fit((dtrajs, biases))
