import numpy as np
import pytest

from msm_revfix import perturbation_lower_bound, stationary_distribution
from tests.references import random_chain


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_no_chain_is_closer_than_the_bound(norm):
    for seed in range(30):
        P = random_chain(6, seed, fill=0.5)
        Q = 0.9 * P + 0.1 * random_chain(6, seed + 100)
        bound = perturbation_lower_bound(P, *map(stationary_distribution, (P, Q)), norm=norm)
        assert 0 < bound <= np.linalg.norm(Q - P, norm)


def test_the_bound_is_attained_by_chains_without_memory():
    pi, new = np.array([0.2, 0.3, 0.5]), np.array([0.25, 0.35, 0.4])
    assert perturbation_lower_bound(np.tile(pi, (3, 1)), pi, new) == pytest.approx(0.2)


def test_a_pi_that_is_not_stationary_is_refused():
    with pytest.raises(ValueError, match="not stationary"):
        perturbation_lower_bound(random_chain(2), [0.99, 0.01], [0.5, 0.5])
