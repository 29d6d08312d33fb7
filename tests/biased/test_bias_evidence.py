"""Readings of biased runs that the files' own numbers settle, or refute."""

from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from tests.biased.systems import KT, binned, harmonic_windows, write_colvar, write_windows
from tests.command import run_command

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")
ENGINES = Path(__file__).parents[1] / "data" / "engines"
WINDOWS = harmonic_windows(np.arange(-1, 1.1, 0.4).round(1))
NOISE = np.random.default_rng(0).normal(size=400)


def in_kt(windows, **options):
    return mr.BiasedRuns.from_windows(windows, bias_unit="kT", **options)


def in_kj(windows, **options):
    return mr.BiasedRuns.from_windows(windows, bias_unit="kJ/mol", temperature=300, **options)


def weights(runs):
    return np.concatenate(runs.weights)


def assert_as_plain(runs, windows=WINDOWS):
    assert weights(runs) == pytest.approx(weights(in_kt(windows)), rel=2e-3)


def printed(folder, columns, listed=1.0):
    """`columns(x, centre, energy)` of each window as a COLVAR, with constants in kJ/mol."""
    return [
        (
            write_colvar(folder / f"{c}", **columns(x, c, KT * k * (x - c) ** 2 / 2)),
            c,
            listed * KT * k,
        )
        for x, c, k in WINDOWS
    ]


def of_gromacs(pattern, k=200):
    return [(ENGINES / pattern.format(centre), centre, k) for centre in (0.3, 0.5, 0.7, 0.9)]


def assert_free_pair(runs):
    profile = mr.free_energy_profile(runs, bins=4, limits=(0.3, 1.0))
    exact = binned(lambda r: -2 * np.log(r), np.linspace(0.3, 1.0, 5))
    assert profile.free_energy / KT == pytest.approx(exact, abs=0.4)


def test_positions_and_forces_of_gromacs_give_the_same_profile():
    positions, forces = (in_kj(of_gromacs(f"pull{kind}-{{}}.xvg")) for kind in "xf")
    assert_free_pair(positions)
    assert weights(forces) == pytest.approx(weights(positions), rel=1e-3)


def test_the_width_and_the_wall_of_colvars_are_taken_from_its_energies():
    with pytest.warns(mr.InputWarning, match=r"1\.56 times the listed.*width"):
        runs = in_kj(of_gromacs("colvars-{}.traj", k=128))
    assert_free_pair(runs)
    assert runs.names == ["r"] and "wall E_harmonicwalls1 is removed" in runs.notes[-1]
    assert weights(runs) == pytest.approx(weights(in_kj(of_gromacs("colvars-{}.traj"))))


@pytest.mark.parametrize(("name", "cause"), [("average", "averages"), ("steered", "1 ref changes")])
def test_pull_files_that_are_no_windows_are_refused(name, cause):
    with pytest.raises(mr.InputError, match=cause):
        in_kj([(ENGINES / f"pullx-{name}.xvg", 0.5, 200)])


@pytest.mark.parametrize(
    ("name", "cause"), [("ratchet", "ratchet"), ("steered", "moving"), ("target", "MAXENT")]
)
def test_plumed_runs_out_of_equilibrium_are_refused(name, cause):
    with pytest.raises(mr.InputError, match=cause):
        mr.BiasedRuns.from_plumed(ENGINES / f"plumed-{name}.dat", temperature=300)


def test_the_spring_of_an_extended_lagrangian_is_no_bias():
    with pytest.warns(mr.InputWarning, match="effective frames"):
        runs = mr.BiasedRuns.from_plumed(path := ENGINES / "plumed-spring.dat", temperature=300)
    expected = np.exp(np.loadtxt(path)[:, 2] / KT)
    assert weights(runs) == pytest.approx(expected / expected.sum())


def test_colvars_needs_its_unit():
    with pytest.raises(mr.InputError, match="bias_unit"):
        mr.BiasedRuns.from_plumed(ENGINES / "colvars-0.5.traj", temperature=300)


@pytest.mark.parametrize(
    "columns",
    [
        lambda x, c, _: {"centre": c + 0 * x, "x": x},
        lambda x, c, _: {"force": 60 * (c - x), "x": x},
        lambda x, _, energy: {"twin": x + 0.01 * NOISE, "x": x, "r_bias": energy},
        lambda x, *_: {"dragged": x + 0.25 * NOISE, "x": x},
        lambda x, _, energy: {"x": x, "r_bias": energy / 4.184},
    ],
    ids=[
        "its centre",
        "its force",
        "a twin",
        "one that it drags along",
        "an energy in another unit",
    ],
)
def test_the_restrained_column_is_found_beside(tmp_path, columns):
    runs = in_kj(printed(tmp_path, columns))
    assert "windows on x," in runs.description
    assert_as_plain(runs)


def test_two_columns_that_follow_the_centres_need_a_choice(tmp_path):
    windows = printed(tmp_path, lambda x, *_: {"d": x + 0.15, "x": x})
    with pytest.raises(mr.InputError, match=r"d and x both follow.*restrained"):
        in_kj(windows)
    assert_as_plain(in_kj(windows, restrained="x"))
    with pytest.raises(mr.InputError, match="is the time"):
        in_kj(windows, restrained=1)


def test_a_small_energy_is_no_second_coordinate(tmp_path):
    windows = [(np.c_[x, 20 + 3 * NOISE], c, k) for x, c, k in WINDOWS]
    assert_as_plain(in_kt(write_windows(tmp_path, windows, "1 300")))


def test_three_coordinates_are_refused(tmp_path):
    windows = [(np.c_[x, 1 + NOISE / 5, 2 + NOISE / 5], (c, 1, 2), [k] * 3) for x, c, k in WINDOWS]
    with pytest.raises(mr.InputError, match="three coordinates"):
        in_kt(write_windows(tmp_path, windows))


@pytest.mark.parametrize(("listed", "cause"), [(0.5, "Amber"), (0.8, ""), (1 / 4.184, "kcal")])
def test_the_printed_energy_corrects_the_listed_constants(tmp_path, listed, cause):
    windows = printed(tmp_path, lambda x, _, energy: {"x": x, "r_bias": energy}, listed)
    with pytest.warns(mr.InputWarning, match=f"printed ones are used.*{cause}"):
        assert_as_plain(in_kj(windows))


def test_the_printed_energy_shows_a_mistyped_centre(tmp_path):
    windows = printed(tmp_path, lambda x, _, energy: {"x": x, "r_bias": energy})
    windows[3] = (windows[3][0], 0.25, windows[3][2])
    with pytest.raises(mr.InputError, match=r"0\.2, r\.bias is not k d"):
        in_kj(windows)


def test_a_wall_is_removed_only_if_it_is_on_the_restrained_coordinate(tmp_path):
    def wall(x):
        return 4 * np.maximum(x - 0.5, 0) ** 2

    runs = in_kj(printed(tmp_path, lambda x, _, u: {"x": x, "r_bias": u, "w_bias": KT * wall(x)}))
    expected = weights(in_kt(WINDOWS)) * np.exp(wall(np.concatenate([x for x, *_ in WINDOWS])))
    assert weights(runs) == pytest.approx(expected / expected.sum(), rel=2e-3)
    with pytest.warns(mr.InputWarning, match=r"also have w\.bias"):
        other = np.random.default_rng(1).normal
        windows = printed(tmp_path, lambda x, _, u: {"x": x, "w_bias": wall(other(size=400))})
        assert_as_plain(in_kj(windows))


@pytest.mark.parametrize("rows", [[0], [250], [5, 6, 300]])
def test_stray_frames_are_named_and_left_out(rows):
    series, centre, k = WINDOWS[-1]
    wrapped = series - 5 * np.isin(np.arange(400), rows)
    with pytest.warns(mr.InputWarning, match=f"Window 5 has .* at frame {rows[0]} "):
        runs = in_kt([*WINDOWS[:-1], (wrapped, centre, k)])
    assert_as_plain(runs, [*WINDOWS[:-1], (np.delete(series, rows), centre, k)])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("k,file,centre", "{k},{file},{c}"),
        (",Force constant (kT/nm^2),x0,note,filename", "7,{k},{c},fine,{file}"),
        ("T;kappa;path;center", "300;{k};{file};{c}"),
        ("# file k center", "{file} {k} {c}"),
    ],
)
def test_a_list_is_read_by_its_header(tmp_path, header, row):
    path = write_windows(tmp_path, WINDOWS)
    rows = [row.format(file=f"w{j}.dat", c=c, k=k) for j, (_, c, k) in enumerate(WINDOWS)]
    path.write_text("\n".join([header, *rows]))
    assert_as_plain(in_kt(path))


def test_a_header_pairs_two_centres_with_their_constants(tmp_path):
    windows = [(np.c_[x, 2 + NOISE / 3], (c, 2), (k, 9)) for x, c, k in WINDOWS]
    path = write_windows(tmp_path, windows)
    rows = [f"9,{c},w{j}.dat,2,{k}" for j, (_, c, k) in enumerate(WINDOWS)]
    path.write_text("\n".join(["ky,x0,file,y0,kx", *rows]))
    assert_as_plain(in_kt(path), windows)


X = np.random.default_rng(1).uniform(-1, 1, 1200)
BIAS = 3 * (1 - X**2)


def from_plumed(files, **options):
    return mr.BiasedRuns.from_plumed(files, temperature=300, **options)


def write_job(path, rows, time_format="%f", start=0, mode="a"):
    with open(path, mode) as file:
        table, header = np.c_[start + rows / 2, X[rows], BIAS[rows]], "#! FIELDS time x m.rbias"
        np.savetxt(file, table, [time_format, "%f", "%f"], header=header, comments="")
    return path


@pytest.mark.parametrize("in_one_file", [True, False])
def test_the_start_of_a_restarted_run_is_discarded_once(tmp_path, in_one_file):
    jobs = [np.arange(0, 401), np.arange(400, 801), np.arange(800, 1200)]
    files = [write_job(tmp_path / f"c{k * (not in_one_file)}", rows) for k, rows in enumerate(jobs)]
    (run,) = from_plumed(list(dict.fromkeys(files)), discard=0.4).coordinates
    assert run[:, 0] == pytest.approx(X[np.concatenate(jobs)[480:]], abs=1e-6)


def test_the_advice_on_a_rounded_time_works_in_both_commands(tmp_path):
    path = write_job(tmp_path / "COLVAR", np.arange(1200), "%g", start=99_900)
    np.save(tmp_path / "plain.npy", X[:, None])
    words = ["--temperature", 300, "--run-column", "none", "--json"]
    assert "--run-column none" in run_command("profile", path, *words[:2]).stderr
    assert '"n_frames": 1200' in run_command("profile", path, *words).stdout
    more = ["--states", 4, "--bootstrap", 0, "--out", tmp_path / "out"]
    assert (
        "m.rbias"
        in run_command("fit", tmp_path / "plain.npy", "--biased", path, *words, *more).stdout
    )


def test_a_bias_in_electronvolts(tmp_path):
    runs = from_plumed(write_colvar(tmp_path / "c", x=X, m_rbias=BIAS * 0.025852), bias_unit="eV")
    assert weights(runs) == pytest.approx(np.exp(BIAS) / np.exp(BIAS).sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"m_bias": BIAS + np.linspace(0, 9, 1200), "wall_bias": -0.1 * X**2}, r"m\.bias grows"),
        ({"pot_bias": 2 * BIAS, "opes_bias": -BIAS}, r"pot\.bias is removed too.*opes\.bias"),
        ({"r_bias": 4 * (X - np.resize([-0.5, 0.5], 1200)) ** 2}, "not one function"),
    ],
)
def test_a_bias_that_is_not_what_its_weights_assume_is_named(tmp_path, columns, message):
    with pytest.warns(mr.InputWarning, match=message):
        from_plumed(write_colvar(tmp_path / "c", x=X, **columns))


def test_a_fixed_bias_on_two_columns_that_were_not_chosen_is_no_fault(tmp_path):
    y, z = np.random.default_rng(2).uniform(-1, 1, (2, 1200))
    path = write_colvar(tmp_path / "c", x=X, y=y, z=z, r_bias=3 * (y - z) ** 2)
    assert from_plumed(path, columns="x").warnings == []


@pytest.mark.parametrize(
    ("scale", "period", "unit"), [(np.pi, 360, "radians"), (180, "2pi", "degrees")]
)
def test_a_period_in_the_wrong_unit_is_refused_or_named(scale, period, unit):
    angles = scale * np.linspace(-1, 1, 1200)
    for read in (
        lambda x: mr.Dataset.from_features(x, periodic={1: period}, n_states=3),
        lambda x: from_plumed(np.c_[x[::7], x[::7] * 0], bias=2, periodic={1: period}),
    ):
        with pytest.raises(mr.InputError, match=f"in {unit}"):
            read(np.r_[angles, angles[-1].repeat(7)])
    with pytest.warns(mr.InputWarning, match=f"in {unit}"):
        mr.Dataset.from_features(angles / 2, periodic={1: period}, n_states=3, tica=1)
