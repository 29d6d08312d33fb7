import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msm_revfix.tables.delimited import parse_short_numbers


@pytest.mark.parametrize("delimiter", [None, ",", "\t"])
@pytest.mark.parametrize("form", ["%14.6f", "%g", "%+.14E", "%d"])
def test_every_digit_is_pythons(form, delimiter):
    values = np.random.default_rng(0).normal(size=(500, 3)) * [1e-5, 1, 1e6]
    cells = [[form % value for value in row] for row in values]
    text = "".join((delimiter or " ").join(row) + "\n" for row in cells)
    expected = [list(map(float, row)) for row in cells]
    assert parse_short_numbers(text, delimiter, 3).tolist() == expected


def test_labels_as_numpy_saves_them():
    text = "".join(f"{label:.18e}\n" for label in (0, 7, 123456, -1))
    assert parse_short_numbers(text, None, 1).tolist() == [[0], [7], [123456], [-1]]


@settings(deadline=None, max_examples=500, derandomize=True, database=None)
@given(st.lists(st.sampled_from([*"0019.+-e \n,", "00000000", "12345678", "é"]), max_size=9))
def test_what_is_not_declined_is_read_as_python_reads_it(pieces):
    text = "".join(pieces) + "\n"
    for delimiter, width in ((None, 1), (None, 2), (",", 2)):
        if (found := parse_short_numbers(text, delimiter, width)) is not None:
            rows = [list(map(float, line.split(delimiter))) for line in text.splitlines()]
            assert found.tolist() == rows
