import math
import pickle

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.tables.feature_files import ColumnChoice, column_choice


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.filterwarnings("error")
def test_dtrajs_of_one_file_or_several(write):
    first, second = write("a", "# t s\n0.0 3\n0.5 0\n"), write("b", "# t s\n0.0 1\n0.5 1\n")
    np.testing.assert_equal(mr.read_dtrajs(first, column=2), [[3, 0]])
    np.testing.assert_equal(mr.read_dtrajs([str(first), second], column="s"), [[3, 0], [1, 1]])
    np.testing.assert_equal(mr.read_dtrajs(write("d", "t,s\n0,3\n1,0\n"), column="s"), [[3, 0]])
    np.testing.assert_equal(
        mr.read_dtrajs(write("c", "0 1 0\n1 1\n"), rows=True), [[0, 1, 0], [1, 1]]
    )


def test_a_skipped_line_is_a_warning_at_the_callers_line(write):
    path = write("a", "My {run}\n3\n0\n")
    with pytest.warns(mr.InputWarning, match="line 1 is taken as a title.*{run}") as caught:
        mr.read_dtrajs(path)
    assert (caught[0].message.files, caught[0].filename) == ((str(path),), __file__)


@pytest.mark.parametrize(
    ("files", "options", "argument"),
    [
        ([], {}, "files"),
        (np.arange(3), {}, "files"),
        ("a", {"column": 1.5}, "column"),
        ("a", {"column": 1, "rows": True}, "column"),
    ],
)
def test_bad_arguments_are_named(files, options, argument):
    with pytest.raises(mr.InputError) as caught:
        mr.read_dtrajs(files, **options)
    assert caught.value.argument == argument


def test_features_are_matched_by_name_and_cut_into_runs(write):
    first = write("a.csv", "time,phi,d\n0,170.5,1.5\n1,-170.5,2.5\n")
    second = write("b.csv", "run,d,phi\n1,3.5,10.5\n1,4.5,20.5\n2,5.5,30.5\n2,6.5,40.5\n")
    found = mr.read_features([first, second], periodic="phi", stride=2)
    np.testing.assert_equal(list(found), [[[170.5, 1.5]], [[10.5, 3.5]], [[30.5, 5.5]]])
    assert (found.names, found.periods.tolist()) == (["phi", "d"], [360, 0])
    assert found.sources == [str(first), str(second), str(second)]
    assert "3 frames in 3 runs" in repr(found) and "not taken as features: time" in repr(found)
    assert pickle.loads(pickle.dumps(found)).names == found.names
    encoded, angle = found.encoded(), math.radians(170.5)
    assert encoded.names == ["d", "sin phi", "cos phi"]
    np.testing.assert_allclose(encoded[0], [[1.5, math.sin(angle), math.cos(angle)]])
    assert sorted(np.concatenate(mr.KMeansStates(3).fit_transform(encoded))) == [0, 1, 2]
    with pytest.warns(mr.InputWarning, match="encoded"):
        mr.KMeansStates(3).fit(found)


def test_a_bias_and_differing_time_steps_are_warnings(write):
    header = "#! FIELDS time x metad.bias\n"
    paths = [write(f"{dt}", f"{header}0 0.5 0.1\n{dt} 0.2 0.3\n") for dt in (2, 4)]
    with pytest.warns(mr.InputWarning) as caught:
        assert mr.read_features(paths).names == ["x"]
    steps, bias = (warning.message for warning in caught)
    assert "time between frames" in str(steps) and "holds a bias" in str(bias)
    assert steps.files == bias.files == tuple(map(str, paths))


@pytest.mark.parametrize(
    ("columns", "periodic", "expected"),
    [
        ("phi, 2-5", "all=360", (["phi", "2-5"], (("all", 360),))),
        (np.int64(2), True, (["2"], (("all", math.nan),))),
        (["a,b", 3], {3: "2pi", "a,b": 4}, (["a,b", "3"], (("3", 2 * math.pi), ("a,b", 4)))),
        (None, False, (None, ())),
    ],
)
def test_column_choice(columns, periodic, expected):
    assert column_choice(columns, periodic, 1, 2) == ColumnChoice(*expected, "1", 2)


@pytest.mark.parametrize(
    "wrong",
    [
        {"columns": ","},
        {"columns": [True]},
        {"periodic": "a=0"},
        {"periodic": {"a": "wide"}},
        {"run_column": [1]},
        {"stride": 0},
    ],
)
def test_a_bad_choice_names_its_argument(wrong):
    with pytest.raises(mr.InputError) as caught:
        mr.read_features("unread", **wrong)
    assert [caught.value.argument] == list(wrong)
