"""A run in several files gives what the uncut run gives, and its frames keep their files."""

import csv
from pathlib import Path

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from tests.observed import places

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")

N = 240
_rng = np.random.default_rng(0)
VALUES = _rng.normal(size=(N, 2)).cumsum(axis=0).round(6)
LABELS = _rng.integers(5, size=N)
# The second part repeats one frame, the third goes back seven, and the last follows at once.
CUTS = [(0, 62), (61, 130), (123, 200), (200, N)]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["md", "features", "states"])
def kind(request, md_trajectories, top):
    """Writes some frames of one run with time stamps, and reads files of that kind."""

    class Kind:
        def write(self, name, start, stop, shift=0):
            times, frames = 2.0 * np.arange(start, stop) + shift, slice(start, stop)
            if request.param == "md":
                part = md_trajectories[0][frames]
                part.time = times
                part.save(name := f"{name}.xtc")
            elif request.param == "features":
                np.savetxt(name, np.c_[times, VALUES[frames]], header="time x y", comments="")
            else:
                np.savetxt(name, np.c_[times, LABELS[frames]], "%d", header="time s", comments="")
            return name

        def parts(self, cuts=CUTS, stem="part"):
            return [self.write(f"{stem}{k}", *cut) for k, cut in enumerate(cuts)]

        def read(self, files, **options):
            clusters = {"n_states": 6, "tica": 2, "tica_lag": 3}
            own = {"md": clusters | {"top": top}, "features": clusters, "states": {"column": "s"}}
            return mr.Dataset.from_files(files, **own[request.param], **options)

    return Kind()


@pytest.mark.parametrize(("skip", "stride"), [(0, 1), (70, 4)])
def test_joined_parts_are_the_uncut_run(kind, skip, stride):
    files = kind.parts()
    expected = kind.read(kind.write("whole", skip, N), stride=stride)
    data = kind.read(files, join=True, skip=skip, stride=stride)
    np.testing.assert_equal(data.dtrajs, expected.dtrajs)
    assert any("dropped: 8." in note for note in data.notes)
    where = places(data)
    for row, frame in enumerate(range(skip, N, stride)):
        k = max(k for k, (start, _) in enumerate(CUTS) if start <= frame)
        assert where[0, row] == (files[k], frame - CUTS[k][0])


def test_each_run_is_joined_and_skipped_by_itself(kind):
    one, two = kind.parts(), kind.parts(CUTS[:2], "second")
    nested = kind.read([one, two, two[0]], skip=10)
    assert list(map(len, nested.dtrajs)) == [N - 10, 120, 52]
    assert nested.sources == [one[0], two[0], two[0]]
    flat = kind.read([*one, *two, two[0]], join=True, skip=10)
    np.testing.assert_equal(flat.dtrajs, nested.dtrajs)
    with pytest.raises(mr.InputError, match="start at the same time"):
        kind.read([one + two])


def test_a_part_is_not_joined_to_the_run_of_another_folder(kind):
    for folder in "ab":
        Path(folder).mkdir()
    short = kind.write("a/md", 0, 50)
    later, first = kind.write("b/md.part0002", 50, 90), kind.write("b/md", 0, 50)
    with pytest.raises(mr.InputError, match="starts another run"):
        kind.read([short, later, first], join=True)
    assert list(map(len, kind.read([short, first, later], join=True).dtrajs)) == [50, 90]


def test_time_stamps_put_the_parts_in_order(kind):
    files = kind.parts()
    data = kind.read([files[k] for k in (3, 0, 2, 1)], join=True)
    np.testing.assert_equal(data.dtrajs, kind.read([files]).dtrajs)
    assert any("order of their time stamps" in note for note in data.notes)


def test_one_missing_frame_is_a_gap(kind):
    files = kind.parts([(0, 50), (51, 100)])
    with pytest.raises(mr.InputError, match=r"time 98 and part1.* starts at 102") as caught:
        kind.read(files, join=True)
    assert (caught.value.argument, caught.value.file) == ("join", files[1])


def test_parts_that_may_be_separate_runs_are_not_joined_silently(kind):
    with pytest.warns(mr.InputWarning, match="time starts again in each"):
        data = kind.read([kind.write("a", 0, 50), kind.write("b", 100, 150, -200)], join=True)
    assert data.n_frames == 100
    with pytest.warns(mr.InputWarning, match="last 90 frames are dropped"):
        kind.read(kind.parts([(0, 100), (10, 110)]), join=True)
    with pytest.raises(mr.InputError, match="both start at the time 100"):
        kind.read(kind.parts([(0, 50), (50, 60), (50, 100)]), join=True)


def test_without_joining_a_note_says_that_the_times_run_on(kind):
    data = kind.read(kind.parts())
    assert len(data.dtrajs) == 4 and any("run on from part0" in note for note in data.notes)
    assert not any("run on" in note for note in kind.read(kind.parts([(0, 50), (0, 90)])).notes)


def test_skip_counts_the_frames_of_the_file(kind):
    data = kind.read(name := kind.write("whole", 0, N), skip=7, stride=3)
    np.testing.assert_equal(data.dtrajs, kind.read(kind.write("cut", 7, N), stride=3).dtrajs)
    assert places(data)[0, 2][1] == 13
    with pytest.raises(mr.InputError, match=f"{name} has 240 frames") as caught:
        kind.read(name, skip=N)
    assert caught.value.argument == "skip"


def test_contacts_are_chosen_without_the_skipped_frames():
    from tests.md.systems import solvated_complex

    run = solvated_complex(20)
    run.xyz[0, 96:108] += 5  # the third chain is away in the first frame alone
    options = {"features": "contacts", "other": "resname LIG or chainid 2", "n_states": 2}
    names = [
        mr.Dataset.from_md(frames, skip=skip, **options)._record.clustering.sample.names
        for frames, skip in ((run, 1), (run[1:], 0), (run, 0))
    ]
    assert names[0] == names[1] != names[2]


def test_without_time_stamps_a_repeat_is_told_by_its_values(md_trajectories, top):
    xyz = md_trajectories[0].xyz[:N]
    data = mr.Dataset.from_md([[xyz[a:b] for a, b in CUTS]], top, n_states=6)
    np.testing.assert_equal(data.dtrajs, mr.Dataset.from_md(xyz, top, n_states=6).dtrajs)
    data = mr.Dataset.from_features([[VALUES[a:b] for a, b in CUTS]], n_states=6)
    np.testing.assert_equal(data.dtrajs, mr.Dataset.from_features(VALUES, n_states=6).dtrajs)
    # Equal labels are no sign of a repeat.
    data = mr.Dataset.from_states([[np.array([0, 1, 1]), np.array([1, 1, 2])], [2, 0]])
    assert [labels.tolist() for labels in data.dtrajs] == [[0, 1, 1, 1, 1, 2], [2, 0]]


def test_without_time_stamps_the_names_are_checked():
    names = [f"part{k}.npy" for k in range(1, 13)]
    for name, part in zip(names, np.split(LABELS, 12), strict=True):
        np.save(name, part)
    np.testing.assert_equal(mr.Dataset.from_states(names, join=True).dtrajs, [LABELS])
    with pytest.raises(mr.InputError, match=r"part12\.npy is given before part2\.npy"):
        mr.Dataset.from_states(sorted(names), join=True)
    for wrong in (names[:3] + names[4:], names[::-1]):
        with pytest.warns(mr.InputWarning, match="is not the part after"):
            mr.Dataset.from_states(wrong, join=True)


def test_a_restart_within_a_table_is_joined_but_walkers_are_not():
    rows = np.c_[np.arange(N) / 2, VALUES]
    np.savetxt("restarted", np.r_[rows[:100], rows[95:]], header="time x y", comments="")
    data = mr.Dataset.from_features("restarted", join=True, n_states=6, cache=0)
    np.testing.assert_equal(data.dtrajs, mr.Dataset.from_features(VALUES, n_states=6).dtrajs)
    assert places(data)[0, 95] == ("restarted", 100)
    np.savetxt("walkers", np.r_[rows, rows], header="time x y", comments="")
    with pytest.raises(mr.InputError, match="walkers holds 2 runs"):
        mr.Dataset.from_features("walkers", join=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_written_frames_are_those_of_their_files(md_trajectories, top):
    files = [f"part{k}.xtc" for k in range(len(CUTS))]
    for name, (start, stop) in zip(files, CUTS, strict=True):
        md_trajectories[0][start:stop].save(name)
    Path("saved").mkdir()
    mr.run_study(mr.Dataset.from_md([files], top, n_states=6, skip=5, stride=2), 1).write("saved")
    data = mr.Dataset.from_results("saved")
    mr.run_study(data, 1, n_samples=0, n_sets=2, frames_per_set=8).write("out")
    for table in ("structures.csv", "samples.csv"):
        records = list(csv.DictReader(Path("out", table).read_text().splitlines()))
        for name in {record["structure"] for record in records}:
            models = mdtraj.load(f"out/{name}")
            own = [record for record in records if record["structure"] == name]
            for model, record in zip(models, own, strict=True):
                frame = mdtraj.load_frame(record["file"], int(record["frame"]), top=top)
                assert mdtraj.rmsd(model, frame)[0] < 0.002
                row = (CUTS[files.index(record["file"])][0] + int(record["frame"]) - 5) / 2
                assert row % 1 == 0 and data.dtrajs[0][int(row)] == int(record["label"])
    assert len({record["file"] for record in records}) > 1


def test_a_thinned_file_is_named_once(tmp_path):
    for name, step in (("wide.dat", 10), ("fine.dat", 1)):
        table = np.c_[step * np.arange(100), np.arange(100) // 7 % 2]
        np.savetxt(tmp_path / name, table, "%d", header="#! FIELDS time state", comments="")
    data = mr.Dataset.from_states([tmp_path / "wide.dat", tmp_path / "fine.dat"], column="state")
    assert list(map(len, data.dtrajs)) == [100, 10]
    assert data.notes[-1].count("fine.dat") == 1
