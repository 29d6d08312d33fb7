"""From the files and options of `fit` and `timescales` to labels."""

import gzip
import os
import re
import shlex
import tracemalloc
import warnings
from pathlib import Path

import click
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import msm_revfix as mr
from msm_revfix.cli.inputs import input_options, read_dataset
from msm_revfix.cli.options import as_flag
from msm_revfix.md.base import MDTransformer
from msm_revfix.tables import tables
from tests.observed import any_study, feature_names, places

SCAN = "timescales --lags 1 --bootstrap 0"
_rng = np.random.default_rng(0)
RUNS = [lfilter([1], [1, -0.9], _rng.normal(size=(n, 2)), axis=0).round(4) for n in (400, 300)]
LABELS = mr.KMeansStates(8, random_state=0).fit_transform(RUNS)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(line, *more, lag=1, n_jobs=None):
    @click.command()
    @input_options
    def reader(**options):
        with (
            mr.argument_names(as_flag),
            warnings.catch_warnings(action="ignore", category=mr.InputWarning),
        ):
            return read_dataset(options, lag, n_jobs, False)

    return reader([*shlex.split(line), *more], standalone_mode=False)


def text(line, header="", between=""):
    """`line` may use the run `r`, its frame `f`, its time `t`, and the features `x` and `y`."""
    parts = [
        "".join(line.format(r=r, f=f, t=f / 5, x=x, y=y) + "\n" for f, (x, y) in enumerate(run))
        for r, run in enumerate(RUNS)
    ]
    return header + between.join(parts)


COLVAR = "#! FIELDS time x y\n"
TEXTS = {
    "plumed": text(" {t:f} {x} {y}", COLVAR, COLVAR),
    "xvg": text("{t} {x} {y}", '# gmx\n@ s0 legend "x"\n@ s1 legend "y"\n', "&\n") + "&\n",
    "cpptraj": text("{f:8d} {x:12.4f} {y:12.4f}", "#Frame x y\n"),
    "csv": text("{f},wild type,{x},{y},{r}", "frame,note,x,y,replica\n"),
    "spreadsheet": text("{t};{x};{y}", "Time (ps);x;y\r\n").replace(".", ","),
    "no header": text("{r} {t} {x} {y}"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_gives_the_librarys_labels(name):
    Path("cv").write_text(TEXTS[name])
    data = read("cv --states 8 --tica none")
    np.testing.assert_equal(data.dtrajs, LABELS)
    assert data.sources == ["cv", "cv"]
    assert {r["structure"] for r in any_study(data).to_dict()["structures"]} == {None}
    assert "not whole numbers" in data.notes[0]
    assert places(data.subset(1))[0, 7] == ("cv", 407)


@pytest.mark.parametrize(
    "files", ["a.npy b.npy", "both.npz", "a.npy.gz timed.npy", "a.npy named.npz"]
)
def test_arrays_give_the_librarys_labels(files, monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK_VALUES", 128)
    np.save("a.npy", RUNS[0])
    np.save("b.npy", np.asfortranarray(RUNS[1]).astype(">f8"))
    np.save("timed.npy", np.c_[np.arange(300) * 0.2, RUNS[1]])
    np.savez("both.npz", *RUNS)
    np.savez("named.npz", time=np.arange(300), x=RUNS[1][:, 0], y=RUNS[1][:, 1])
    Path("a.npy.gz").write_bytes(gzip.compress(Path("a.npy").read_bytes()))
    np.testing.assert_equal(read(f"{files} --states 8 --tica none").dtrajs, LABELS)


def test_tica_stride_and_the_sample():
    runs = np.stack([run[:300] for run in RUNS])
    np.save("runs.npy", runs)
    data = read("runs.npy --states 5 --tica 1 --stride 3", lag=2)
    slow = mr.TICAFeatures(2, 1).fit_transform(runs[:, ::3])
    states = mr.KMeansStates(5, random_state=0).fit(slow)
    np.testing.assert_equal(data.dtrajs, states.transform(slow))
    sample, md = data._record.clustering.sample, data._record.clustering
    tica = mr.TICAFeatures(2, 1).fit(runs[:, ::3])
    np.testing.assert_equal(states.transform(tica.transform(sample.values)), sample.labels)
    np.testing.assert_equal(md.plane.points, sample.values)
    nearest = np.abs(np.concatenate(slow) - states.cluster_centers_.T).argmin(axis=0)
    assert [frame for _, frame in md.central] == list(nearest % 100 * 3)


def test_columns_go_by_name_in_every_file():
    np.savetxt("a", RUNS[0], header="x y")
    np.savetxt("b", RUNS[1][:, ::-1], header="y x")
    for choice in ("", "--columns x,y", "--columns 1-2"):
        np.testing.assert_equal(read(f"a b --states 8 --tica none {choice}").dtrajs, LABELS)
    one = read("a b --states 4 --tica none --columns y")
    expected = mr.KMeansStates(4, random_state=0).fit_transform([run[:, 1] for run in RUNS])
    np.testing.assert_equal(one.dtrajs, expected)
    assert "free-energy" not in any_study(one).figures  # a map needs two coordinates


def test_a_run_column_parts_states_and_features():
    rows = [f"{k % 2},{k // 2 % 3},{np.sin(k)}" for k in range(12)]
    Path("t").write_text("\n".join(["who,state,x", *rows]))
    states = read("t --column state --run-column who").dtrajs
    np.testing.assert_equal(states, [[0, 1, 2, 0, 1, 2]] * 2)
    found = read("t --run-column 1 --states 2 --stride 2")
    assert feature_names(found) == ["state", "x"]
    where = places(found)
    assert [where[1, row][1] for row in range(3)] == [1, 5, 9]


def test_an_evenly_turning_angle_is_no_clock():
    time = np.arange(200)
    np.savetxt("t", np.c_[time, time * 0.31 % 6.2, np.cos(time)], header="time phi x")
    data = read("t --states 3 --tica none")
    assert feature_names(data) == ["phi", "x"] and len(data.sources) == 1
    as_it_is = mr.KMeansStates(3, random_state=0).fit_transform(np.loadtxt("t")[:, 1:])
    np.testing.assert_equal(data.dtrajs, [as_it_is])


def test_time_is_a_feature_only_on_request():
    Path("cv").write_text(TEXTS["plumed"])
    assert feature_names(read("cv --states 3 --tica none")) == ["x", "y"]
    asked = read("cv --states 3 --tica none --columns time,x")
    assert feature_names(asked) == ["time", "x"] and len(asked.sources) == 2


@pytest.mark.parametrize(
    ("turn", "header", "option"),
    [
        (2 * np.pi, "! FIELDS phi\n! SET min_phi -pi\n! SET max_phi pi", ""),
        (2 * np.pi, "phi", "--periodic"),
        (360, "phi", "--periodic phi"),
        (7.5, "phi", "--periodic 1=7.5"),
    ],
)
def test_a_well_across_the_seam_is_one_state(turn, header, option):
    wells = np.arange(600) // 50 % 2
    angles = (wells / 2 + np.random.default_rng(0).normal(0, 0.03, 600) + 0.5) % 1 - 0.5
    np.savetxt("cv", angles * turn, header=header, comments="#")
    labels = read(f"cv --states 2 {option}").dtrajs[0]
    np.testing.assert_array_equal(labels != labels[0], wells)


def test_doubts_about_features_are_said():
    angles = np.random.default_rng(0).uniform(-180, 180, 3000)
    np.savetxt("a", np.c_[np.arange(3000) * 2, angles, np.sin(angles)], header="time phi d")
    np.savetxt("b", np.c_[np.arange(3000) * 10, angles, np.sin(angles)], header="time phi d")
    data = read("a b --states 3 --tica none")
    assert "may need --periodic: phi." in " ".join(data.notes)
    assert "2 in a. All runs are thinned to 10" in " ".join(data.notes)
    assert "wider than d," in data.warnings[0]
    plane = read("a --states 3 --periodic phi")._record.clustering.plane
    np.testing.assert_allclose(np.sort(plane.points[:, 0]), np.sort(angles), atol=1e-9)


def test_whole_numbers_are_features_only_by_force():
    np.savetxt("n", np.c_[np.arange(90) / 2, np.arange(90) // 10 % 2 * 7])
    states = read("n --column 2")
    assert not states.to_dict()["has_state_map"] and not any_study(states).to_dict()["structures"]
    labels = read("n --features columns --states 2").dtrajs[0]
    np.testing.assert_array_equal(labels != labels[0], np.arange(90) // 10 % 2)


def test_a_known_timescale_from_features(command):
    np.save("ou.npy", lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=60_000)))
    found = command.json("timescales ou.npy --lags 5 --states 30 --bootstrap 0")
    assert found["timescales"][0][0] == pytest.approx(-1 / np.log(0.9), rel=0.06)


def test_a_large_npy_file_is_streamed(monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK_VALUES", 50_000)
    monkeypatch.setattr("msm_revfix.states.sample._MAX_VALUES", 50_000)
    monkeypatch.setattr("msm_revfix.states.thinned._MAX_VALUES", 50_000)
    np.save("big.npy", np.random.default_rng(0).random((50_000, 100)))
    np.save("small.npy", RUNS[0])
    read("small.npy --states 3")  # loads what is still to be loaded
    tracemalloc.start()
    data = read("big.npy --states 3")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(map(len, data.dtrajs)) == 50_000 and peak < os.path.getsize("big.npy") / 3


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (COLVAR + "0 .1 .2\n\n1 .3 nan\n2 .2 .1\n", "", "Error: cv: line 4 has NaN in y"),
        ("x,y\n.1,.2\n.3,\n.5,.6\n", "", "cv: line 3 has an empty field"),
        ("x,y\n.1,.2\n.3,.1\n", "--columns z", "no column 'z'.*'x', 'y'"),
        ("x,y\n.1,.2\n.3,.1\n", "--columns x --periodic y", "y, which is not a feature"),
        ("x,y\n.1,.2\n999,.1\n", "--periodic x", "no angle does"),
        ("x,y\n.1,.2\n.3,.1\n", "--periodic x=-1", "positive period"),
        ("x,y\n.1,.2\n.3,.1\n", "--column x", "holds 0.1.*--columns"),
        ("x,y\n.1,.2\n.3,.1\n", "other", "other has the features u, v, but cv"),
        ("x,y\n.1,.2\n.3,.1\n", "--select all", "Add --top"),
        ("0.5\n0.25\n", "states.npz", "states.npz only whole numbers"),
        ("1\n0\n" * 20 + "0.5\n", "", "holds 0.5 at frame 40"),
        ("1\n0\n", "--states 2", "--features columns"),
    ],
)
def test_a_mistake_is_named(command, content, options, cause):
    Path("cv").write_text(content)
    Path("other").write_text("u,v\n.1,.2\n.3,.1\n")
    assert re.search(cause, command.error(f"{SCAN} cv {options}"))


def test_nan_in_an_array_is_named_by_its_row(command):
    np.save("a.npy", np.r_[RUNS[0], [[0, np.inf]]])
    assert "a.npy: row 400 (from 0) has infinity in column 2" in command.error(f"{SCAN} a.npy")


def test_the_cache_changes_only_how_often_md_files_are_read(md_files, top, monkeypatch):
    reads, chunks = [], MDTransformer._feature_chunks
    monkeypatch.setattr(MDTransformer, "_feature_chunks", lambda *a: reads.append(1) or chunks(*a))
    found = {}
    for megabytes, n_reads in ((250, 3), (0, 6)):
        reads.clear()
        line = f"--features distances --tica 2 --states 9 --stride 2 --cache {megabytes} --top"
        found[megabytes] = read(line, top, *md_files)
        assert len(reads) == n_reads
    np.testing.assert_equal(found[250].dtrajs, found[0].dtrajs)
    for megabytes, data in found.items():
        data.write(f"saved-{megabytes}")  # with the frame at the centre of each state
    saved = [dict(np.load(f"saved-{megabytes}/msm-revfix-dataset.npz")) for megabytes in found]
    np.testing.assert_equal(*saved)


def test_the_cache_keeps_to_its_budget(md_files, top, monkeypatch):
    reads, chunks = [], MDTransformer._feature_chunks
    monkeypatch.setattr(MDTransformer, "_feature_chunks", lambda *a: reads.append(1) or chunks(*a))
    read("--features distances --states 2 --cache 3 --top", top, *md_files, *md_files)
    assert len(reads) == 6 + 2  # each file's features take 0.54 MB, and the first four fit


def test_workers_and_the_cache_change_no_label(tmp_path, monkeypatch):
    for folder, content in (("first", TEXTS["csv"].replace("-", "")), ("second", TEXTS["csv"])):
        (tmp_path / folder).mkdir()
        monkeypatch.chdir(tmp_path / folder)
        Path("cv").write_text(content)
        found = [
            read(f"cv --states 8 --tica none --cache {size}", n_jobs=2).dtrajs for size in (0, 9)
        ]
    np.testing.assert_equal(found, [LABELS, LABELS])


def test_without_a_lag_tica_gets_one(md_files, top):
    data = read("--tica 2 --states 5 --top", top, md_files[0], lag=None)
    assert data.notes == ["TICA's lag is 10, as no lag is given. --tica-lag changes it."]
    expected = read("--tica 2 --states 5 --top", top, md_files[0], lag=10)
    np.testing.assert_equal(data.dtrajs, expected.dtrajs)


@pytest.mark.parametrize(("time", "warns"), [("2ps", 0), ("2000 fs", 0), ("2 ns", 1), ("2 tau", 0)])
def test_the_frame_time_is_checked_in_known_units(command, md_trajectories, top, time, warns):
    md_trajectories[0][:400:2].save("a.xtc")
    result = command.run(f"{SCAN} a.xtc --states 3 --stride 2 --frame-time '{time}' --top", top)
    assert result.exit_code == 0 and result.stderr.count("time stamps say 2 ps in a.xtc") == warns


@pytest.mark.filterwarnings("ignore:No contact")
def test_contacts_with_another_group(md_files, top):
    groups = {"selection": "resid 0", "other": "resid 2"}
    line = "--features contacts --select 'resid 0' --other 'resid 2' --states 4 --tica none --top"
    features = mr.ContactFeatures(**groups, top=top).fit_transform(md_files[:1])
    expected = mr.KMeansStates(4, random_state=0).fit_transform(features)
    np.testing.assert_equal(read(line, top, md_files[0]).dtrajs, expected)


def test_rmsd_has_a_plane_of_superposed_structures(md_trajectories, top):
    still = md_trajectories[0][:300]
    turned = still[:]
    turned.xyz = turned.xyz @ Rotation.random(300, rng=0).as_matrix()
    spreads = []
    for run in (still, turned):
        run.save("a.dcd")
        found = read("a.dcd --features rmsd --states 3 --top", top)._record.clustering
        spreads.append(found.plane.points.std(axis=0))
    assert found.sample is None
    np.testing.assert_allclose(*spreads, rtol=1e-3)


def test_a_state_file_may_end_like_an_md_file(command, md_trajectories):
    Path("states.trj").write_text("0\n1\n1\n0\n")
    assert read("states.trj").dtrajs[0].tolist() == [0, 1, 1, 0]
    md_trajectories[0][:3].save("run.crd")
    assert "--top" in command.error(f"{SCAN} run.crd")


@pytest.mark.filterwarnings("ignore::msm_revfix.KineticsWarning")
def test_nearest_is_unweighted_by_default(command, blocks):
    counts = mr.count_transitions(blocks[1], 1).toarray()
    np.save("counts.npy", counts)
    command.json("nearest counts.npy --out p.npy")
    expected = mr.nearest_reversible(counts / counts.sum(axis=1, keepdims=True)).transition_matrix
    np.testing.assert_allclose(np.load("p.npy"), expected, atol=1e-7)


def test_the_flags_for_parts_and_contacts_are_the_librarys_keywords(md_trajectories, top):
    run = md_trajectories[0][:200]
    run[:90].save("a.xtc")
    run[89:].save("b.xtc")
    run[5:].save("whole.xtc")
    line = "a.xtc b.xtc --join --skip 5 --states 4 --select 'resid 0' --cutoff 0.3"
    options = {"selection": "resid 0", "cutoff": 0.3, "n_states": 4}
    data = read(f"{line} --ligand 'resid 2' --unbound-distance 0.33 --top", top)
    expected = mr.Dataset.from_md(
        "whole.xtc", top, ligand="resid 2", unbound_distance=0.33, **options
    )
    np.testing.assert_equal(data.dtrajs, expected.dtrajs)
    assert len(np.unique(data.dtrajs[0])) == 4
    data = read("whole.xtc --states 4 --features dihedrals,distances --top", top)
    assert len(data._record.clustering.sample.names) == 4 + 45
