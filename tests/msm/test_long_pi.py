"""A prescribed pi that goes on to labels which the trajectories never reach."""

import numpy as np
import pytest

import msm_revfix as mr

PATH = 1 + np.cumsum(np.random.default_rng(0).random(3000) < 0.1) % 2
PI, CONSTRAINT = [0.1, 0.2, 0.6, 0.1], "stationary_distribution_constraint"


@pytest.mark.parametrize("options", [{}, {"delay": 2}, {"objective": "likelihood"}])
@pytest.mark.filterwarnings("ignore::msm_revfix.KineticsWarning")
def test_the_tail_is_dropped_as_the_head_is(options):
    long, short = (
        mr.RiemannianReversibleMSM(stationary_distribution_constraint=pi, **options).fit_fetch(PATH)
        for pi in (PI, PI[:3])
    )
    np.testing.assert_allclose(long.stationary_distribution, [0.25, 0.75])
    np.testing.assert_allclose(long.transition_matrix, short.transition_matrix)


def test_the_bootstrap_refits_with_it():
    long, short = (
        mr.bootstrap(
            PATH, 1, n_samples=5, method="refit", random_state=0, **{CONSTRAINT: pi}
        ).timescales
        for pi in (PI, PI[:3])
    )
    np.testing.assert_allclose([long.low, long.high], [short.low, short.high])


def test_a_count_matrix_states_its_size():
    with pytest.raises(mr.InputError, match="has 4 entries"):
        mr.RiemannianReversibleMSM(stationary_distribution_constraint=PI).fit_from_counts(
            np.ones((3, 3))
        )
