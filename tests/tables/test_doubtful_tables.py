"""Repeated times, outliers, contacts that look like states, and files past the limits."""

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.core import streams
from msm_revfix.tables import text_layout, text_tables
from msm_revfix.tables.state_files import read_timed_states

_rng = np.random.default_rng(0)
STATES = np.cumsum(_rng.random((3, 1000)) < 0.03, axis=1) % 2
VALUES = (STATES + _rng.normal(0, 0.1, STATES.shape)).round(4)
STEPS = np.arange(1000)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(times, values, header="# time x", time_format="%.10g"):
    np.savetxt("t", np.c_[times, values], [time_format, "%.12g"], header=header, comments="")
    return "t"


@pytest.mark.parametrize("header", ["# time x", "#! FIELDS time x", ""])
@pytest.mark.parametrize("copies", [2, 1 + STEPS % 3], ids=["twice", "unevenly"])
@pytest.mark.parametrize("step", [1, 500])
def test_rows_written_twice_are_dropped(header, copies, step):
    rows = np.repeat(STEPS, copies)
    recomputed = 1e-8 * np.r_[0, np.diff(rows) == 0]
    found = mr.read_features(write(step * rows, VALUES[0, rows] + recomputed, header))
    np.testing.assert_equal(list(found), [VALUES[0, :, None]])
    assert f"dropped: {len(rows) - 1000:,}, the first" in " ".join(found.notes)
    states, times, *_ = read_timed_states(write(step * rows, STATES[0, rows], header), "2")
    np.testing.assert_equal([states, times], [[STATES[0]], [step * STEPS]])


def test_a_counter_of_rows_does_not_hide_rows_written_twice():
    rows = np.repeat(STEPS, 2)
    np.savetxt("t", np.c_[np.arange(2000), 5 * rows, VALUES[0, rows]], header="index step x")
    np.testing.assert_equal(list(mr.read_features("t")), [VALUES[0, :, None]])


@pytest.mark.parametrize("series", [STATES, VALUES], ids=["states", "features"])
@pytest.mark.parametrize("n_walkers", [2, 3])
@pytest.mark.parametrize("header", ["# time x", "#! FIELDS time x"])
def test_walkers_without_a_column_are_refused(series, n_walkers, header):
    path = write(np.repeat(STEPS, n_walkers), series[:n_walkers].T.ravel(), header)
    with pytest.raises(mr.InputError, match=f"{n_walkers} walkers that take turns.*run_column"):
        mr.read_features(path)
    assert len(mr.read_features(path, run_column="none")[0]) == 1000 * n_walkers


def test_walkers_that_write_in_disorder_are_refused():
    times = STEPS + np.random.default_rng(0).integers(-30, 30, 1000)
    with pytest.raises(mr.InputError, match="back and forth"):
        mr.read_features(write(times, VALUES[0], "#! FIELDS time x"))


@pytest.mark.parametrize("series", [STATES[0], VALUES[0]], ids=["states", "features"])
@pytest.mark.parametrize(
    ("times", "time_format"),
    [
        (STEPS / 4, "%.0f"),
        (STEPS / 25, "%.1f"),
        (1e6 + 2 * STEPS, "%g"),
        (998_100 + 2 * STEPS, "%g"),
    ],
    ids=["no decimals", "one decimal", "six digits", "six digits at the end"],
)
def test_rounded_times_lose_no_frame(series, times, time_format):
    found = mr.read_features(write(times, series, time_format=time_format))
    np.testing.assert_equal(list(found), [series[:, None]])
    assert "too few digits" in found.notes[0]


@pytest.mark.parametrize(
    ("times", "rows"),
    [(500 * (STEPS // 2), STEPS), (STEPS // 4, STEPS // 2)],
    ids=["no last digit", "rounded and twice"],
)
def test_repeats_without_one_explanation_are_refused(times, rows):
    with pytest.raises(mr.InputError, match=r"time repeats, first at line 3.*run_column='none'"):
        mr.read_features(write(times, VALUES[0, rows]))


@pytest.mark.parametrize("far", [[1e4], [-300], [1e2, 1e5, 1e30]])
def test_an_outlier_is_named(far):
    values = VALUES.T.copy()
    np.save("sound.npy", values)
    values[700 : 700 + len(far), 1] = far
    np.save("bad.npy", values.astype(np.float32))
    np.savetxt("bad.txt", values, header="a b c")
    with pytest.warns(mr.InputWarning, match=r"bad.npy: frame 700 .* in column 2") as caught:
        mr.read_features(["sound.npy", "bad.npy"])
    assert caught[0].message.files == ("bad.npy",)
    with pytest.warns(mr.InputWarning, match=rf"frame 700 \(line 702\) has {far[0]:g} in b"):
        mr.read_features("bad.txt", stride=2)


def test_rare_states_and_heavy_tails_are_no_outliers():
    rng = np.random.default_rng(0)
    bound = rng.normal(3, 0.01, 1000)
    np.save("brief.npy", np.r_[bound, 9, 9.1])
    np.save("long.npy", np.r_[bound, bound + 6])
    np.save("tails.npy", np.c_[rng.lognormal(size=(5000, 50)), rng.random((5000, 50)) ** 2000])
    assert len(mr.read_features(["brief.npy", "long.npy"])) == 2
    assert mr.read_features("tails.npy")[0].shape == (5000, 100)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
def test_contacts_are_not_taken_for_trajectories(dtype):
    made = np.where(np.arange(165) % 9 == STATES[0, :100, None], 0.9, 0.03)
    contacts = (np.random.default_rng(0).random(made.shape) < made).astype(dtype)
    np.save("c.npy", contacts)
    with pytest.raises(mr.InputError, match=r"contacts.*read_features.*rows=True"):
        mr.read_dtrajs("c.npy")
    np.testing.assert_equal(list(mr.read_features("c.npy")), [contacts])
    np.testing.assert_equal(mr.read_dtrajs("c.npy", rows=True), list(contacts))
    with pytest.warns(UserWarning, match="frames of contacts"):
        mr.count_transitions(contacts, 1)


def test_runs_of_two_states_are_read_with_a_note():
    np.save("s.npy", runs := STATES.reshape(15, 200))
    with pytest.warns(mr.InputWarning, match="15 trajectories of two states"):
        np.testing.assert_equal(mr.read_dtrajs("s.npy"), list(runs))


@pytest.mark.parametrize("mark", [" ", ",", ", ", "\t", ";"])
def test_long_lines_are_read_in_pieces_and_held_to_the_limit(monkeypatch, tmp_path, mark):
    for module in (streams, text_layout, text_tables):
        monkeypatch.setattr(module, "LONG_LINE", 1200)
    monkeypatch.setattr(text_tables, "_PIECE_CHARACTERS", 100)
    runs = list(STATES * 10 + 3)
    lines = [mark.join(map(str, run)) + "\n" for run in runs]
    (tmp_path / "one").write_text(lines[0])
    (tmp_path / "three").write_text("".join(lines))
    np.testing.assert_equal(mr.read_dtrajs("one"), runs[:1])
    np.testing.assert_equal(mr.read_dtrajs("three", rows=True), runs)
    with pytest.raises(mr.InputError, match="limit of 5,000 columns"):
        mr.read_matrix("one")
    monkeypatch.setattr(streams, "MAX_TEXT_FRAMES", 2999)
    with pytest.raises(mr.InputError, match="limited to"):
        mr.read_dtrajs("three", rows=True)
    monkeypatch.setattr(streams, "MAX_TEXT_FRAMES", 300)
    with pytest.raises(mr.InputError, match="limited to 300 frames"):
        mr.read_features("one")


def test_narrow_labels_count_as_the_int32_that_they_become(monkeypatch):
    monkeypatch.setattr(streams, "MAX_BYTES", 10_000)
    np.save("s.npy", STATES.astype(np.int8))
    np.savez("s.npz", *STATES.astype(np.int8))
    for path in ("s.npy", "s.npz"):
        with pytest.raises(mr.InputError, match="past the limit"):
            mr.read_dtrajs(path)
