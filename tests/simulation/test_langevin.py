import numpy as np
import pytest

import msm_revfix as mr

TURN = 2 * np.pi


def test_butanes_gradient_is_that_of_its_potential():
    x = np.linspace(0, TURN, 50)
    slope = (mr.butane_potential(x + 1e-6) - mr.butane_potential(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(mr.butane_gradient(x), slope, atol=1e-7)


@pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")
def test_butane_samples_the_boltzmann_density():
    x = mr.simulate_langevin(mr.butane_gradient, np.pi, 4e7, period=TURN, stride=20, random_state=0)
    weights = np.exp(-2 * mr.butane_potential(np.linspace(0, TURN, 3000))).reshape(30, -1).sum(1)
    labels = mr.GridStates(30, bounds=(0, TURN), periodic=True).fit_transform(x)
    assert x.min() >= 0 and x.max() < TURN
    found = np.bincount(labels, minlength=30) / len(labels)
    assert np.abs(found - weights / weights.sum()).sum() / 2 < 0.03
    assert mr.RiemannianReversibleMSM(10).fit(labels).converged_


def test_a_users_gradient_in_two_dimensions():
    x = mr.simulate_langevin(
        lambda x: (4 * x[0], 0.0),
        [0, 0],
        2e6,
        dt=5e-3,
        sigma=2,
        period=[None, 1],
        random_state=0,
    )
    np.testing.assert_allclose(x.var(axis=0), [2**2 / (2 * 4), 1 / 12], rtol=0.04)


def test_without_noise_it_is_eulers_method():
    x = mr.simulate_langevin(lambda x: x, 1.0, 10, dt=0.1, sigma=0, stride=2)
    np.testing.assert_allclose(x[:, 0], 0.9 ** np.arange(2, 11, 2))


def test_chunks_give_the_counts_of_the_whole_run():
    run = {"gradient": mr.butane_gradient, "x0": 3.0, "n_steps": 300_000, "stride": 7}
    whole = mr.simulate_langevin(**run, period=TURN, random_state=1)
    grid = mr.GridStates(30, bounds=(0, TURN)).fit(whole)
    chunks = mr.langevin_chunks(**run, period=TURN, chunk_size=999, overlap=4, random_state=1)
    total = sum(mr.count_transitions(grid.transform(c), 4, n_states=30) for c in chunks)
    assert (total != mr.count_transitions(grid.transform(whole), 4, n_states=30)).nnz == 0


def test_a_gradient_that_cannot_be_compiled_still_runs():
    class Spring:
        def __call__(self, x):
            return x

    with pytest.warns(UserWarning, match="cannot compile"):
        x = mr.simulate_langevin(Spring(), 1.0, 3, dt=0.5, sigma=0)
    assert x.ravel().tolist() == [0.5, 0.25, 0.125]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"n_steps": 1e10}, "langevin_chunks"),
        ({"gradient": lambda x: x**3, "dt": 10}, "smaller dt"),
        ({"gradient": lambda x: 0.0, "x0": [1, 2]}, "returns shape"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        mr.simulate_langevin(**{"gradient": mr.butane_gradient, "x0": 3.0, "n_steps": 99} | change)
