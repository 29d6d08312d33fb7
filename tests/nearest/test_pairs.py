import numpy as np
import pytest
from scipy import sparse

from msm_revfix.nearest.pairs import Pairs


def random_matrix(seed, fill):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(15, 15)) * (rng.random((15, 15)) < fill)


@pytest.mark.parametrize("fill", [0, 0.1, 0.5, 1])
def test_a_matrix_comes_back_on_the_support(fill):
    pattern, matrix = random_matrix(0, fill), random_matrix(1, 0.6)
    mask = (pattern != 0) | (pattern.T != 0) | np.eye(15, dtype=bool)
    pairs = Pairs.observed(sparse.csr_array(pattern))
    np.testing.assert_array_equal(np.c_[pairs.i, pairs.j], np.argwhere(np.triu(mask)))
    found = pairs.matrix(*pairs.values(sparse.csr_array(matrix)))
    np.testing.assert_array_equal(found.toarray(), matrix * mask)
    assert found.has_canonical_format and found.data.all()


def test_unsorted_columns_are_read_and_left_alone():
    matrix = sparse.csr_array(random_matrix(0, 0.4))[:, np.arange(15)[::-1]]
    columns = matrix.indices.copy()
    assert not matrix.has_sorted_indices
    pairs = Pairs.observed(matrix)
    np.testing.assert_array_equal(pairs.matrix(*pairs.values(matrix)).toarray(), matrix.toarray())
    np.testing.assert_array_equal(matrix.indices, columns)
