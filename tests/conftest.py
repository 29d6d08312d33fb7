import os
from pathlib import Path

# The tests run two at a time, so further threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import numpy as np
import pytest

from tests.references import Hidden, double_well, metropolis, normalised, walk

EXAMPLE_DATA = Path(__file__).parents[1] / "examples" / "data"


@pytest.fixture(scope="session")
def top():
    return str(EXAMPLE_DATA / "alanine.pdb")


@pytest.fixture(scope="session")
def md_files():
    return sorted(map(str, EXAMPLE_DATA.glob("alanine-*.xtc")))


@pytest.fixture(scope="session")
def md_trajectories(md_files, top):
    import mdtraj

    return [mdtraj.load(name, top=top) for name in md_files]


@pytest.fixture(scope="session")
def truth():
    """A double well of 12 states, watched every fifth move, and its stationary vector."""
    matrix, pi = metropolis(double_well(12, 2.5))
    return np.linalg.matrix_power(matrix.toarray(), 5), pi


@pytest.fixture(scope="session")
def dtrajs(truth):
    """Read-only, so that a test fails if the library writes to them."""
    paths = [walk(truth[0], 4000 + 100 * k, seed=k, start=k % 12) for k in range(12)]
    for path in paths:
        path.flags.writeable = False
    return paths


@pytest.fixture(scope="session")
def blocks():
    """Two dense blocks coupled at 1e-4, and a run on which the Frobenius norm goes wrong."""
    rng = np.random.default_rng(0)
    flux, weight = rng.random((20, 20)), rng.uniform(0.3, 1, 20)
    flux *= np.outer(weight, weight)
    flux = (flux + flux.T) * (np.kron(np.eye(2), np.ones((10, 10))) + 1e-4)
    return normalised(flux), walk(normalised(flux), 1_000_000)


@pytest.fixture(scope="session")
def hidden():
    """A double well of 40 sites seen as 4 states, in short runs that mostly start on the left."""
    return Hidden()
