"""The numbers of a text table are exactly Python's, and damaged rows are never read as data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msm_revfix as mr
from msm_revfix.tables.text_blocks import parse_regular


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("form", ["%14.6f", "%g", "%+.14E", "%.18e", "%r"])
def test_every_digit_is_pythons(tmp_path, form, delimiter):
    values = np.random.default_rng(0).normal(size=(500, 3)) * [1e-5, 1, 1e6]
    cells = [[form % value for value in row] for row in values.tolist()]
    (tmp_path / "t").write_text("".join(delimiter.join(row) + "\n" for row in cells))
    assert mr.read_features(tmp_path / "t")[0].tolist() == [list(map(float, r)) for r in cells]


@settings(deadline=None, max_examples=300, derandomize=True, database=None)
@given(st.lists(st.sampled_from([*"0019.+-e_ \0", "12345678", "True", "é"]), max_size=6))
def test_a_plain_number_is_what_python_reads(pieces):
    text = "".join(pieces)
    block = parse_regular(f"0,{text}\n", [1], ",", 2)
    if block and not block.words:
        assert block.numbers([1]).item() == float(text)


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("row", [100, 15_000, 29_999])
@pytest.mark.parametrize(
    ("fields", "cause"),
    [(["7", "1"], "2 fields"), (["7", "1", "2", "3"], "4 fields"), (["7", "1\0\0", "2"], "'1")],
)
def test_a_damaged_row_is_named(tmp_path, delimiter, row, fields, cause):
    rows = [[str(k), str(k % 3), "0.5"] for k in range(30_000)]
    rows[row] = fields
    (tmp_path / "t").write_text("\n".join(map(delimiter.join, rows)))
    with pytest.raises(mr.InputError, match=f"line {row + 1} has {cause}"):
        mr.read_dtrajs(tmp_path / "t", column=2)


def test_a_column_of_truth_values_is_no_feature(tmp_path):
    (tmp_path / "t").write_text("x,bound\n0.5,True\n0.25,False\n0.75,True\n")
    assert mr.read_features(tmp_path / "t").names == ["x"]


def test_a_long_trajectory_on_one_line(tmp_path):
    labels = np.random.default_rng(0).integers(50, size=20_000)
    np.savetxt(tmp_path / "t", [labels])
    np.testing.assert_equal(mr.read_dtrajs(tmp_path / "t"), [labels])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,25\n2,05\n1,75", [[1.25], [2.05], [1.75]]),
        ("1,25\n-0,5\n2", [[1.25], [-0.5], [2]]),
        ("d\n1,25\n2,50\n1,75", [[1.25], [2.5], [1.75]]),
        ("Distance (nm)\n1,25\n2,05", [[1.25], [2.05]]),
        ("a,b\n1,25\n2,50", [[1, 25], [2, 50]]),
        ("# a,b\n1,25\n2,50", [[1, 25], [2, 50]]),
        ("1,25\n2,0\n1,7", [[1, 25], [2, 0], [1, 7]]),
        ("1,25\n2,-5", [[1, 25], [2, -5]]),
        ("1, 25\n2, 50", [[1, 25], [2, 50]]),
        ("0,3\n1,1\n2,4\n3,1\n4,5\n5,2", [[3], [1], [4], [1], [5], [2]]),
    ],
)
def test_the_text_tells_decimal_commas_from_two_columns(tmp_path, text, expected):
    (tmp_path / "t").write_text(text)
    assert mr.read_features(tmp_path / "t")[0].tolist() == expected


def test_decimal_commas_that_may_be_two_columns_are_refused(tmp_path):
    (path := tmp_path / "t").write_text("1,25\n2,50\n1,75\n")
    with pytest.raises(mr.InputError, match=r"decimal comma.*decimal points.*columns='1,2'"):
        mr.read_features(path)
    assert mr.read_features(path, columns="1,2")[0].tolist() == [[1, 25], [2, 50], [1, 75]]
    assert mr.read_dtrajs(path, column=2)[0].tolist() == [25, 50, 75]
