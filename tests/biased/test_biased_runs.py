import re

import numpy as np
import pytest

import msm_revfix as mr
from tests.biased.systems import KT, harmonic_windows, write_colvar, write_windows

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")
CENTRES = np.arange(-1, 1.1, 0.4).round(1)
WINDOWS = harmonic_windows(CENTRES)


def in_kt(windows, **options):
    return mr.BiasedRuns.from_windows(windows, bias_unit="kT", **options)


def weights(runs):
    return np.concatenate(runs.weights)


def same_weights(runs, windows=WINDOWS):
    return np.allclose(weights(runs), weights(in_kt(windows)), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("unit", "kt"), [("kJ/mol", KT), ("kcal/mol", KT / 4.184)])
def test_force_constants_are_in_the_unit_given(tmp_path, unit, kt):
    path = write_windows(tmp_path, [(x, c, k * kt) for x, c, k in WINDOWS])
    assert same_weights(mr.BiasedRuns.from_windows(path, bias_unit=unit, temperature=300))


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: "\ufeff# made by hand\n\n" + text.replace("\n", "  # ok\r\n"),
        lambda text: "file,centre,k\n" + text.replace(" ", ","),
        lambda text: text.replace(" ", ";").replace(".", ",").replace(",dat", ".dat"),
        lambda text: text.replace(" ", "\t", 5).replace("w", ".\\w"),
        lambda text: text.replace(" \n", " 3\n", 2),
    ],
)
def test_metadata_as_people_save_them(tmp_path, respell):
    path = write_windows(tmp_path, WINDOWS)
    path.write_bytes(respell(path.read_text()).encode())
    assert same_weights(in_kt(path))


def test_names_may_have_blanks_and_start_from_the_current_folder(tmp_path, monkeypatch):
    text = write_windows(tmp_path, WINDOWS).read_text()
    (tmp_path / "w1.dat").rename(tmp_path / "window 1")
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists" / "all").write_text(text.replace("w1.dat", "window 1"))
    monkeypatch.chdir(tmp_path)
    assert same_weights(in_kt("lists/all"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("w2.dat", "w9.dat", "line 3 names 'w9.dat'"),
        ("-1.0 25.0", "-1.0", "line 1 is"),
        ("-0.6 25.0", "-0.6 0 25 25", "line 2 has 4 numbers"),
        ("-0.6 25.0", "25.0 -0.6", "negative force constant"),
        ("-0.6 25.0", "nan 25.0", "not finite"),
    ],
)
def test_faulty_metadata_are_refused(tmp_path, old, new, message):
    path = write_windows(tmp_path, WINDOWS)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(mr.InputError, match=message):
        in_kt(path)


def test_the_unit_and_the_temperature_are_never_guessed():
    with pytest.raises(mr.OptionError, match="bias_unit"):
        mr.BiasedRuns.from_windows(WINDOWS, temperature=300)
    with pytest.raises(mr.OptionError, match="temperature"):
        mr.BiasedRuns.from_windows(WINDOWS, bias_unit="kJ/mol")


def test_four_numbers_with_an_energy_column_are_one_coordinate_and_a_temperature(tmp_path):
    energy = np.random.default_rng(0).normal(-5000, 30, 400)
    windows = [(np.c_[x, energy], c, k * KT) for x, c, k in WINDOWS]
    path = write_windows(tmp_path, windows, "2 300")
    assert same_weights(mr.BiasedRuns.from_windows(path, bias_unit="kJ/mol"))
    with pytest.raises(mr.InputError, match="300 K"):
        mr.BiasedRuns.from_windows(path, bias_unit="kJ/mol", temperature=310)
    path.write_text(path.read_text().replace(" 300", " 320", 1))
    with pytest.raises(mr.InputError, match="from 300 to 320 K"):
        mr.BiasedRuns.from_windows(path, bias_unit="kJ/mol")


def test_four_positive_numbers_are_two_coordinates_if_the_frames_follow_them(tmp_path):
    rng = np.random.default_rng(0)
    centres = [(x, y) for x in (1.0, 1.3) for y in (2.0, 2.3)]
    windows = [(rng.normal(c, 0.2, (200, 2)), c, (25, 25)) for c in centres]
    runs = in_kt(write_windows(tmp_path, windows))
    assert "column 2 and column 3" in runs.description
    assert same_weights(runs, windows)


def test_the_restrained_column_is_found_among_others(tmp_path):
    other = np.random.default_rng(0).uniform(-3, 3, 400)
    windows = [
        (write_colvar(tmp_path / f"c{n}", phi=other, d=x, r_bias=x * np.nan), c, k)
        for n, (x, c, k) in enumerate(WINDOWS)
    ]
    runs = in_kt(windows, columns="phi")
    assert "windows on d," in runs.description
    assert same_weights(runs)
    assert mr.free_energy_profile(runs).names == ["phi"]


def test_series_without_a_header_take_the_names_asked_for(tmp_path):
    runs = in_kt(write_windows(tmp_path, WINDOWS), columns="phi", periodic="phi=2pi")
    assert (runs.names, runs.periods.tolist()) == (["phi"], [2 * np.pi])


def test_angles_in_degrees_with_constants_per_radian_across_the_seam():
    degrees = [(np.degrees(x) % 360 - 180, np.degrees(c) + 180, k) for x, c, k in WINDOWS]
    assert same_weights(in_kt(degrees, per_radian=True))
    with pytest.warns(mr.InputWarning, match="per square radian"):
        in_kt(degrees, periodic=True)
    with pytest.raises(mr.InputError, match=r"wraps around.*periodic"):
        in_kt([(x, c, k * np.radians(1) ** 2) for x, c, k in degrees])
    with pytest.raises(mr.InputError, match="none stays near their centres"):
        in_kt([(x, 10 * c, k) for x, c, k in WINDOWS])
    with pytest.warns(mr.InputWarning, match="far from its centre"):
        in_kt([(x, 10 * c, k) for x, c, k in WINDOWS], restrained=1)


@pytest.mark.parametrize(("factor", "cause"), [(0.5, "without the half"), (4.184, "kJ/mol")])
def test_wrong_force_constants_are_told_from_the_frames(factor, cause):
    with pytest.warns(mr.InputWarning, match=f"contradicts their force constants.*{cause}"):
        in_kt([(x, c, k * factor) for x, c, k in WINDOWS])


def test_the_curvature_of_the_free_energy_is_not_taken_for_a_wrong_constant():
    assert in_kt(harmonic_windows(np.arange(-4, 5), k=1.0)).warnings == []  # three times narrower


def test_one_mistyped_constant_is_named():
    windows = [(x, c, k / (10 if c == 0.2 else 1)) for x, c, k in WINDOWS]
    with pytest.warns(mr.InputWarning, match="Window 3: the frames spread far less"):
        in_kt(windows)


@pytest.mark.parametrize("name", ["metad_bias", "m_rbias", "opes_bias"])
def test_another_bias_in_the_windows_is_warned_of(tmp_path, name):
    windows = [(write_colvar(tmp_path / f"w{c}", x=x, **{name: x**2}), c, k) for x, c, k in WINDOWS]
    with pytest.warns(mr.InputWarning, match="Only the windows' restraints are removed"):
        in_kt(windows)


def test_a_start_that_has_not_settled_is_found_and_can_be_discarded():
    late = [(x + 0.25 * (np.arange(len(x)) < 60), c, k) for x, c, k in WINDOWS]
    with pytest.warns(mr.InputWarning, match="had not settled"):
        in_kt(late)
    assert same_weights(in_kt(late, discard=0.25), [(x[100:], c, k) for x, c, k in WINDOWS])


X = np.random.default_rng(1).uniform(-1, 1, 600)
V, OFFSET, WALL = 3 * (1 - X**2), np.linspace(0, 20, 600), np.maximum(X - 0.8, 0) ** 2 * 50
RIPPLED = np.r_[-1e-4, (V + OFFSET)[1:]]  # as metadynamics on a grid can start


@pytest.mark.parametrize(
    ("columns", "formula", "bias"),
    [
        ({"m_bias": V + OFFSET, "m_rbias": V, "m_rct": OFFSET}, "m.rbias", V),
        ({"m_bias": V + OFFSET, "m_rct": OFFSET}, "m.bias - m.rct", V),
        ({"m_bias": RIPPLED, "m_rct": OFFSET}, "m.bias - m.rct", RIPPLED - OFFSET),
        ({"o_bias": V - 40, "o_rct": OFFSET}, "o.bias", V),
        (
            {"o_bias": V, "o_rct": X * np.nan, "o_zed": V, "wall_bias": WALL, "wall_force2": V},
            "o.bias + wall.bias",
            V + WALL,
        ),
    ],
)
def test_the_bias_columns_of_plumed(tmp_path, columns, formula, bias):
    runs = mr.BiasedRuns.from_plumed(write_colvar(tmp_path / "c", x=X, **columns), temperature=300)
    assert runs.notes[0].startswith(f"The bias is {formula}, in kJ/mol")
    assert runs.names == ["x"]
    assert weights(runs) == pytest.approx(np.exp(bias / KT) / np.exp(bias / KT).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("columns", "bias", "message"),
    [
        ({"m_bias": V + OFFSET, "m_rbias": V}, "m.bias", "raw bias.*m.rbias"),
        ({"m_bias": V + OFFSET / 4}, None, "grows throughout"),
        ({"m_bias": np.r_[-1e-4, (V + OFFSET / 4)[1:]]}, None, "grows throughout"),
        ({"o_bias": V, "wall_bias": WALL}, "o.bias", "leaves out wall.bias"),
        ({"pull_bias": V, "pull_x_cntr": X}, "pull.bias", "moving restraint"),
        ({"o_bias": 1000 * X}, None, "effective frames"),
    ],
)
def test_doubtful_weights_are_warned_of(tmp_path, columns, bias, message):
    path = write_colvar(tmp_path / "c", x=X, **columns)
    with pytest.warns(mr.InputWarning) as raised:
        runs = mr.BiasedRuns.from_plumed(path, bias=bias, temperature=300)
    assert [str(warning.message) for warning in raised] == runs.warnings
    assert re.search(message, runs.warnings[0])


@pytest.mark.parametrize("bias", ["m.bias,m.rbias", "o.bias,o.rct", "m.rct", "none"])
def test_columns_that_are_no_bias_are_refused(tmp_path, bias):
    columns = {"m_bias": V, "m_rbias": V, "m_rct": V, "o_bias": -V, "o_rct": V}
    with pytest.raises(mr.InputError) as raised:
        mr.BiasedRuns.from_plumed(
            write_colvar(tmp_path / "c", x=X, **columns), bias=bias, temperature=300
        )
    assert raised.value.argument == "bias"


def test_umbrella_windows_are_not_pooled_as_plumed_runs():
    runs = [np.c_[x, k / 2 * (x - c) ** 2] for x, c, k in WINDOWS]
    with pytest.warns(mr.InputWarning) as raised:
        mr.BiasedRuns.from_plumed(runs, bias=2, bias_unit="kT")
    assert "umbrella windows" in str(raised[0].message)
