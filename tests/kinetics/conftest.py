import numpy as np
import pytest

import msm_revfix as mr
from tests.references import metropolis


@pytest.fixture(scope="session")
def model_of():
    """The model of a symmetric matrix of fluxes, in which row `k` has the label `10 + 3 k`."""

    def build(fluxes, lag=1):
        from scipy import sparse

        fluxes = sparse.coo_array(fluxes)
        places = (10 + 3 * fluxes.row, 10 + 3 * fluxes.col)
        counts = sparse.csr_array((fluxes.data / fluxes.data.min(), places))
        return mr.RiemannianReversibleMSM(lag).fit_from_counts(counts).fetch_model()

    return build


@pytest.fixture(scope="session")
def four_wells(model_of):
    """At lag 2, a walk on a 12 by 12 grid that has a well in each quarter."""
    x, y = np.meshgrid(*[np.linspace(-1.3, 1.3, 12)] * 2)
    matrix, pi = metropolis(4 * (x**2 - 1) ** 2 + 3 * (y**2 - 1) ** 2 + 0.3 * x + 0.5 * y)
    return model_of(matrix * pi[:, None], lag=2)
