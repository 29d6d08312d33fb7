"""Headers, gaps and the runs of long tables."""

import warnings

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.tables import text_tables

pytestmark = pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")

RUNS = [[0, 1, 1, 0, 0, 1, 0, 1], [2, 3, 3, 2, 2, 2, 3], [1, 0, 0, 1, 1, 1, 0, 0]]
JOINED = [[state for run in RUNS for state in run]]


@pytest.fixture(params=[1, 1 << 18], ids=["small blocks", "one block"])
def read(tmp_path, monkeypatch, request):
    monkeypatch.setattr(text_tables, "_BLOCK_CHARACTERS", request.param)
    monkeypatch.setattr(
        "msm_revfix.tables.text_layout._HEAD_LINES", 6 if request.param == 1 else 50
    )

    def read(text, column, run_column=None):
        (tmp_path / "table").write_text(text)
        with warnings.catch_warnings(
            record=True, action="always", category=mr.InputWarning
        ) as said:
            arrays = mr.read_dtrajs(tmp_path / "table", column=column, run_column=run_column)
        read.notes = [str(note.message) for note in said]
        return [array.tolist() for array in arrays]

    return read


def table(line, header="", between=""):
    """`line` may use the run `r`, its frame `f`, the row `k` and the state `s`."""
    rows = iter(range(99))
    parts = [
        "".join(line.format(r=r, f=f, k=next(rows), s=s) + "\n" for f, s in enumerate(run))
        for r, run in enumerate(RUNS)
    ]
    return header + between.join(parts)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("#Frame   C1\n", "{k} {s}"),
        ("#! FIELDS time c1\n#! SET min_x 0\n", " {k}.5 {s}"),
        ("# Made today\n# time c1\n# ps none\n", "{k} {s}"),
        ("# time,c1\n", "{k} {s}"),
        ("% Time (ps)  C1\n", "{k},{s}"),
        ('# two words\n@ s0 legend "C1"\n', "{k} {s}"),
        ('"C1"\n', '"{k}" {s}'),
    ],
)
def test_names_in_a_comment(read, header, line):
    assert read(table(line, header), "C1") == JOINED


@pytest.mark.parametrize("gap", ["", "NA", "-"])
@pytest.mark.parametrize("header", ["a,b,c,d,e\n", ""])
@pytest.mark.parametrize("column", [0, 1, 3, 4])
@pytest.mark.parametrize("rows", [[0], [5], [-1], range(23)])
def test_a_gap_in_an_unused_column_changes_nothing(tmp_path, gap, header, column, rows):
    cells = [["0.5", "0.25", str(state), "0.5", "7"] for state in JOINED[0]]
    for row in rows:
        cells[row][column] = gap
    (tmp_path / "t").write_text(header + "\n".join(map(",".join, cells)))
    assert [a.tolist() for a in mr.read_dtrajs(tmp_path / "t", column=3)] == JOINED


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (table("{r},{f},{s}", "traj,frame,state\n"), "state"),
        (table("{k},run {r},{s}", ",Replica ID,state\n"), "state"),
        (table("{k},{f},{s}", ",frame,state\n"), "state"),
        (table("{s} {f}.25"), "1"),
        (table("{r},{s}", ",0\n"), "2"),
        (table("w{r},{f},{s}", ",0,1\n"), "3"),
        (table("{r} {s}"), "2"),
        (table("{s},mutant{r}", "state,system\n"), "1"),
        (table("mutant{r},{s}", "system,state\n"), "2"),
        (table("{k} {s}", "@TYPE xy\n", "&\n@TYPE xy\n") + "&\n", "2"),
        (table("{f} {s}", "#! FIELDS time s\n", "#! FIELDS time s\n"), "s"),
        (table("0.5,{s}", "x,state\n", "\ufeffx,state\n"), "state"),
        (table("{s}", "# state\n", "\n# state\n"), None),
    ],
)
def test_runs_are_never_joined(read, text, column):
    assert read(text, column) == RUNS
    assert "3 runs" in read.notes[-1]


def test_a_restart_that_goes_on_in_time_is_one_run(read):
    header = "#! FIELDS time s\n"
    assert read(table("{k} {s}", header, header), "s") == JOINED
    assert read(f"{header}0 1\n1 0\n2 1\n{header}2 1\n3 0\n{header}9 0\n10 1", "s") == [
        [1, 0, 1],
        [1, 0],
        [0, 1],
    ]


def test_a_run_column_on_request(read):
    rows = sorted((f, r, s) for r, run in enumerate(RUNS) for f, s in enumerate(run))
    text = "time,who,state\n" + "".join(f"{f},w{r},{s}\n" for f, r, s in rows)
    assert read(text, "state", "who") == read(text, "3", "2") == RUNS
    with pytest.raises(ValueError, match=r"3 walkers.*run_column"):
        read(text, "state")
    assert read(table("{r},{f},{s}", "traj,frame,state\n"), "state", "none") == JOINED


def test_a_run_that_is_named_only_in_its_first_row(read):
    assert read("run,state\na,0\n,1\n,0\nb,1\n,1\n", "state") == [[0, 1, 0], [1, 1]]


@pytest.mark.parametrize(
    "text",
    [
        table("{k} {s}", "# trajectory data\n"),
        table("{s} {s}", "index state\n"),
        table("{r} {s} {k}", "basin state time\n"),
        "time state\n" + "".join(f"{k // 3} {s}\n" for k, s in enumerate(JOINED[0])),
    ],
)
def test_other_columns_do_not_cut_a_run(read, text):
    assert read(text, "2") == JOINED


def test_a_row_of_units_and_a_remark_in_the_first_row(read):
    assert read("time,state\n(ps),-\n0,3\n1,2\n", "state") == [[3, 2]]
    assert read("time,speed,state\n0,start,3\n1,0.5,2\n2,0.1,2\n", "state") == [[3, 2, 2]]


def test_a_long_table_as_an_array(tmp_path):
    np.save(tmp_path / "t.npy", np.loadtxt(table("{r} {f} {s}").splitlines()))
    np.testing.assert_equal(mr.read_dtrajs(tmp_path / "t.npy", column=3), RUNS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#! FIELDS t s\n0 1\n1 1\n#! FIELDS s t\n1 2\n", "columns change on line 4"),
        ("t,s\n0,1\n1,\n2,1\n", "line 3 has an empty field"),
        ("t,s\n0,1\n1,0\nTotal,1\n", "line 4 holds totals"),
        ("t;s\n0;998\n1;1,000\n", "'1,000' on line 3 may be a fraction"),
    ],
)
def test_a_bad_table_is_named_with_its_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, "s")


@pytest.mark.parametrize(
    "text",
    [
        table("{r} {s}", "macrostate state\n"),
        table("basin{r},{s}", "Basin,state\n"),
        table("{f} {s}", "dwell_time state\n"),
    ],
)
def test_a_column_that_is_named_as_a_property_of_the_state_cuts_nothing(read, text):
    assert read(text, "2") == JOINED


def test_a_count_of_visits_and_a_rounded_time_cut_nothing(read):
    states = [0] * 9 + [1] * 9 + [0] * 9
    assert read("".join(f"{k // 9} {s}\n" for k, s in enumerate(states)), "2") == [states]
    assert "run_column=1" in read.notes[-1]
    assert read("".join(f"{1e6 + k:g} {s}\n" for k, s in enumerate(states)), "2") == [states]


def test_unnamed_macrostates_and_dwell_times_cut_nothing(read):
    states = [4, 5] * 6 + [0, 1] * 6 + [2, 3] * 6
    assert read("".join(f"{s // 2} {s}\n" for s in states), "2") == [states]
    assert read("".join(f"{s} kind{s // 2}\n" for s in states), "1") == [states]
    visits = [(s, age) for s, n in [(0, 9), (1, 7), (0, 1), (2, 8), (1, 9)] for age in range(n)]
    assert read("".join(f"{s} {age}\n" for s, age in visits), "1") == [[s for s, _ in visits]]


@pytest.mark.parametrize(
    ("header", "line", "n_runs"),
    [
        ("", "{f} {r} {s}", 3),
        ("", "{r} {f}.5 {s}", 8),
        ("time,w,state\n", "{f},{r},{s}", 8),
        ("", "0.5 ALA-{r} {s}", 2),
    ],
)
def test_runs_that_take_turns_need_no_name(tmp_path, header, line, n_runs):
    runs = np.random.default_rng(0).integers(4, size=(n_runs, 30))
    rows = [line.format(f=f, r=r, s=s) for (f, r), s in np.ndenumerate(runs.T)]
    (tmp_path / "t").write_text(header + "\n".join(rows))
    np.testing.assert_equal(mr.read_dtrajs(tmp_path / "t", column=3), list(runs))
