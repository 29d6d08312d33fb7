import numpy as np
import pytest
from scipy import sparse

import msm_revfix as mr
from msm_revfix.core.chains.checks import matrix_kind, rounding_allowance
from tests.references import random_chain


@pytest.mark.parametrize(
    ("argument", "value", "text"),
    [
        ("A", [[1], [0.5, 0.5]], "differ in length"),
        ("A", np.eye(2) * 1j, "real numbers"),
        ("A", sparse.coo_array((10**7 + 2, 10**7 + 2)), "past the limit"),
        ("pi", ["a", "b"], "vector of numbers"),
        ("pi", [[0.5, 0.5]], r"shape \(1, 2\)"),
    ],
)
def test_bad_matrices_and_vectors_are_named(argument, value, text):
    with pytest.raises(mr.InputError, match=text) as caught:
        mr.nearest_reversible(**{"A": np.eye(2), argument: value})
    assert caught.value.argument == argument and caught.value.value is value


@pytest.mark.parametrize(
    ("dtrajs", "text"), [(np.array(3), "single number"), ([[0, [1, 2]], [0, 1]], "mixes labels")]
)
def test_bad_trajectories_are_named(dtrajs, text):
    with pytest.raises(mr.InputError, match=text) as caught:
        mr.count_transitions(dtrajs, 1)
    assert caught.value.argument == "dtrajs"


def test_labels_may_be_python_objects():
    counts = mr.count_transitions([np.array([0, 1, 1], dtype=object)], 1)
    assert counts.toarray().tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize("style", ["%.3f", "%.5f", "%.2e", "%g", "%.17g"])
def test_the_allowance_covers_what_printing_does_to_a_row_sum(style):
    printed = np.char.mod(style, random_chain(20)).astype(float)
    error = np.abs(printed.sum(axis=1) - 1).max()
    assert error <= rounding_allowance(printed.ravel(), 20) <= max(50 * error, 1.1e-6)
    assert matrix_kind(sparse.csr_array(printed)) == "transitions"
    assert matrix_kind(sparse.csr_array(printed.T)) == "transposed"


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        ([[1, 0], [1, 1]], "counts"),
        (7.5 * random_chain(5), "counts"),
        (0.9 * random_chain(5), "unclear"),
    ],
)
def test_rows_that_do_not_sum_to_one(matrix, kind):
    assert matrix_kind(sparse.csr_array(matrix)) == kind
