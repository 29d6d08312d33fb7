"""Tables of features with the trajectories that they came from.

The table's one column is a distance, so each frame that a result names can be held to its row.
"""

import json
from pathlib import Path

import mdtraj
import numpy as np
import pandas as pd
import pytest

import msm_revfix as mr
from tests.command import run_command

pytestmark = pytest.mark.filterwarnings("ignore:The trajectories hold no water")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def span(frames):
    return mdtraj.compute_distances(frames, [[5, 15]])[:, 0]


def colvar(name, frames):
    table = np.c_[frames.time, span(frames)]
    np.savetxt(name, table, "%.6f", header="#! FIELDS time d", comments="")
    return name


def files(runs, rows=1, frames=1):
    """The tables have one in so many of the frames, and the trajectories likewise."""
    for k, run in enumerate(runs):
        run[::frames].save(f"run-{k}.xtc")
    tables = [colvar(f"COLVAR-{k}", run[::rows]) for k, run in enumerate(runs)]
    return tables, [f"run-{k}.xtc" for k in range(len(runs))]


def assert_tied(data):
    """A shift by one frame would change these means of the distance by far more."""
    study = mr.run_study(data, 1, n_samples=0)
    of_rows, of_frames = (study.average(own, by_set=True).value for own in ("d", span))
    np.testing.assert_allclose(of_rows, of_frames, atol=2e-6)
    return study


@pytest.mark.parametrize(
    ("rows", "frames", "options", "n_frames"),
    [
        (1, 1, {}, 3000),
        (1, 1, {"skip": 7, "stride": 3}, 998),
        (1, 10, {}, 300),
        (1, 10, {"skip": 15, "stride": 4}, 149),
        (7, 1, {}, 429),
        (5, 1, {"skip": 3, "stride": 2}, 299),
    ],
)
def test_each_row_is_tied_to_its_frame(md_trajectories, top, rows, frames, options, n_frames):
    tables, md = files(md_trajectories[:2], rows, frames)
    data = mr.Dataset.from_features(
        tables, md=md, top=top, n_states=8, frame_time=f"{rows} ps", **options
    )
    assert [len(run) for run in data.dtrajs] == [n_frames] * 2
    data.write("saved")
    assert_tied(mr.Dataset.from_results("saved"))
    assert_tied(data).next_runs(2, 50).write("next")
    for _, row in pd.read_csv("next/next-runs.csv").iterrows():
        start = mdtraj.load_frame(row["file"], int(row["frame"]), top)
        assert span(mdtraj.load(f"next/run-{row['run']}.pdb")) == pytest.approx(span(start), 1e-3)
        since = start.time[0] - md_trajectories[0].time[0]
        assert row["time from the first frame (ps)"] == pytest.approx(since)
    times = mdtraj.load(md[0], top=top).time
    assert data.frame_time == pytest.approx(
        np.lcm(rows * options.get("stride", 1), int(times[1] - times[0]))
    )


@pytest.mark.parametrize(("every", "n_rows"), [(1, 2001), (10, 2001), (10, 2000)])
def test_an_engine_that_saves_no_frame_at_the_start(md_trajectories, top, every, n_rows):
    run = md_trajectories[0]
    run[every:2001:every].save("run.nc")
    data = mr.Dataset.from_features(colvar("COLVAR", run[:n_rows]), md="run.nc", top=top)
    assert data.n_frames == (n_rows - 1) // every
    data.write("saved")
    assert_tied(mr.Dataset.from_results("saved"))


def test_arrays_are_tied_and_extended(md_trajectories, md_files, top):
    arrays = [span(run)[:, None] for run in md_trajectories]
    data = mr.Dataset.from_features(arrays[:2], md=md_files[:2], top=top, n_states=8)
    with pytest.raises(mr.InputError, match="Either all the runs"):
        data.extend(arrays[2])
    study = mr.run_study(data.extend(arrays[2], md=md_files[2]), 1, n_samples=0)
    expected = np.concatenate(study.frame_weights()) @ np.concatenate(arrays)[:, 0]
    assert study.average(span).value == pytest.approx(expected, rel=1e-5)


def test_parts_are_joined_with_their_frames(md_trajectories, top):
    tables, md = files([md_trajectories[0][:1501], md_trajectories[0][1500:]])
    data = mr.Dataset.from_features(tables, md=md, top=top, join=True, n_states=8)
    assert [len(run) for run in data.dtrajs] == [3000]
    assert_tied(data)


def test_one_table_holds_several_runs(md_trajectories, top):
    tables, md = files(md_trajectories[:2])
    Path("COLVAR").write_text("".join(Path(name).read_text() for name in tables))
    assert_tied(mr.Dataset.from_features("COLVAR", md=md, top=top, n_states=8))


@pytest.mark.parametrize("n_rows", [2999, 1700, 1500])
def test_a_table_that_was_cut_short_is_refused_with_both_lengths(md_trajectories, top, n_rows):
    """Half of the rows look like a stride of 2, but their times show that they are not."""
    md = files(md_trajectories[:1])[1]
    table = colvar("COLVAR", md_trajectories[0][:n_rows])
    with pytest.raises(mr.InputError, match=f"{n_rows:,} rows, but run-0.xtc has 3,000 frames"):
        mr.Dataset.from_features(table, md=md, top=top)


def test_the_files_must_pair_off(md_trajectories, top):
    tables, md = files([md_trajectories[0], md_trajectories[1][:2000]])
    with pytest.raises(mr.InputError, match="same order"):
        mr.Dataset.from_features(tables, md=md[::-1], top=top)
    with pytest.raises(mr.InputError, match=r"2 runs.*1 file"):
        mr.Dataset.from_features(tables, md=md[0], top=top)


def test_the_command_ties_them_and_writes_structures(md_trajectories, top):
    tables, md = files(md_trajectories, frames=2)
    words = ["--top", top, "--frame-time", "1ps", "--bootstrap", 0, "--out", "out", "--json"]
    found = json.loads(run_command("fit", *tables, "--md", *md, *words).stdout)
    assert mr.Dataset.from_results("out").frame_time == 2
    for own in found["structures"]:
        frame = mdtraj.load_frame(own["file"], own["frame"], top)
        assert span(mdtraj.load(f"out/{own['structure']}")) == pytest.approx(span(frame), 1e-3)
    assert found["structures"]
    assert run_command("next", "out", "--runs", 2, "--length", 50, "--out", "next").exit_code == 0
    assert Path("next/run-1.pdb").exists()
