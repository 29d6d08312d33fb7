import csv
import json

import numpy as np
import pytest

import msm_revfix as mr
from tests.biased.systems import (
    KT,
    binned,
    correlated_normal,
    draw,
    harmonic_windows,
    write_colvar,
    write_windows,
)
from tests.command import run_command

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")


def in_kt(windows, **options):
    return mr.BiasedRuns.from_windows(windows, bias_unit="kT", **options)


def torsion(x):
    return 4 * np.cos(2 * x) + np.sin(x)


def torsion_windows(centres):
    rng, grid = np.random.default_rng(0), np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    biases = (30 * np.angle(np.exp(1j * (grid - c))) ** 2 for c in centres)
    pairs = zip(centres, biases, strict=True)
    return [(draw(torsion(grid) + bias, grid, 1000, rng), c, 60) for c, bias in pairs]


def test_the_command_gives_the_exact_profile_of_a_torsion(tmp_path):
    windows = torsion_windows(np.linspace(-np.pi, np.pi, 24, endpoint=False))
    path = write_windows(tmp_path, [(x, c, k * KT) for x, c, k in windows])
    words = "--bias-unit kJ/mol --temperature 300 --periodic all=2pi --bins 20 --json --out"
    words = ["profile", "--windows", str(path), *words.split(), str(tmp_path / "out")]
    found = json.loads(run_command(*words).stdout)
    edges = np.linspace(-np.pi, np.pi, 21)
    assert found["centres"] == pytest.approx((edges[1:] + edges[:-1]) / 2)
    assert found["free_energy"] == pytest.approx(KT * binned(torsion, edges), abs=0.35 * KT)
    assert (found["energy_unit"], found["warnings"]) == ("kJ/mol", [])
    with open(tmp_path / "out" / "profile.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["high (kJ/mol)"]) for row in rows] == found["free_energy_high"]
    assert "<svg" in (tmp_path / "out" / "profile.svg").read_text()
    assert "--force" in run_command(*words).stderr


def test_the_command_weights_a_plumed_run(tmp_path):
    x = draw(torsion(grid := np.linspace(-3, 3, 999)) / 5, grid, 8000, np.random.default_rng(0))
    path = write_colvar(tmp_path / "COLVAR", y=x % 1, phi=x, opes_bias=-0.8 * KT * torsion(x))
    words = "--columns phi --bias opes.bias --temperature 300 --limits -3:3 --bins 10"
    result = run_command("profile", str(path), *words.split())
    printed = [float(line.split()[1]) for line in result.stdout.splitlines()[2:12]]
    assert printed == pytest.approx(KT * binned(torsion, np.linspace(-3, 3, 11)), abs=0.25 * KT)
    assert "The bias is opes.bias" in result.stderr


@pytest.mark.parametrize("kind", ["windows", "plumed"])
def test_the_error_bars_match_the_scatter_of_correlated_runs(kind):
    values, margins = [], []
    for seed in range(40):
        if kind == "windows":
            runs = in_kt(harmonic_windows(np.arange(0, 1.7, 0.4), n=1000, memory=0.9, seed=seed))
        else:
            x = correlated_normal(np.random.default_rng(seed), 5000, 0.95)
            runs = mr.BiasedRuns.from_plumed(np.c_[x, -(x**2) / 2], bias=2, bias_unit="kT")
        profile = mr.free_energy_profile(runs, bins=2, limits=(0, 1.6))
        values.append(profile.free_energy[1])
        margins.append(profile.free_energy_high[1] - profile.free_energy[1])
    errors = np.array(values) - binned(np.square, np.array([0, 0.8, 1.6]))[1]
    assert np.mean(np.abs(errors) < margins) >= 0.85
    assert 1.6 < np.mean(margins) / np.sqrt(np.mean(errors**2)) < 3


def test_two_coordinates_keep_their_order(monkeypatch):
    rng, k = np.random.default_rng(0), np.array([16.0, 20.0])
    total = np.add(k, [1, 4])  # the free energy is x^2 / 2 + 2 y^2
    centres = [np.array([x, y]) for x in np.arange(-1, 1.1, 0.5) for y in np.arange(-1, 1.1, 0.4)]
    runs = in_kt([(rng.normal(c * k / total, total**-0.5, (500, 2)), c, k) for c in centres])
    profile = mr.free_energy_profile(runs, bins=(3, 5), limits=(-1, 1))
    exact = np.add.outer(
        binned(lambda x: x**2 / 2, np.linspace(-1, 1, 4)),
        binned(lambda y: 2 * y**2, np.linspace(-1, 1, 6)),
    )
    assert profile.free_energy == pytest.approx(exact, abs=0.25)
    assert profile.centres[1] == pytest.approx([-0.8, -0.4, 0, 0.4, 0.8])
    monkeypatch.setattr("msm_revfix.biased.reweighting._CHUNK", 500)
    in_parts = mr.free_energy_profile(runs, bins=(3, 5), limits=(-1, 1))
    assert in_parts.free_energy_high == pytest.approx(profile.free_energy_high)


def test_a_gap_is_located_and_leaves_the_far_side_unbounded():
    with pytest.warns(mr.InputWarning, match="A window is missing.*Window 2 and Window 3"):
        runs = in_kt(harmonic_windows([-0.4, 0, 0.4, 2.8, 3.2]))
    profile = mr.free_energy_profile(runs, bins=2, limits=(-1, 4))
    assert profile.missing_windows.tolist() == [[pytest.approx(1.6 * 25 / 27, abs=0.05)]]
    assert np.isinf(profile.free_energy_high).sum() == 1
    assert None in profile.to_dict()["free_energy_low"]


def test_a_gap_in_a_ring_is_named_though_the_windows_stay_linked():
    centres = np.linspace(-np.pi, np.pi, 24, endpoint=False)[2:-1]
    with pytest.warns(mr.InputWarning, match="A window is missing"):
        runs = in_kt(torsion_windows(centres), periodic=True)
    profile = mr.free_energy_profile(runs, bins=12)
    assert np.cos(profile.missing_windows).tolist() == [[pytest.approx(-1, abs=0.01)]]
    assert np.isfinite(profile.free_energy_high).all()


def test_windows_on_a_part_of_a_circle_have_no_gap_and_bins_only_there():
    runs = in_kt(torsion_windows(np.arange(2, 4.3, 0.25)), periodic="all=2pi")
    profile = mr.free_energy_profile(runs, bins=10)
    assert np.isfinite(profile.free_energy).all()
    assert np.ptp(profile.centres) < 3.5


def test_a_single_window_and_repeats_of_it():
    for centres in ([0.0], [0.0, 0.0, 0.0]):
        runs = in_kt(harmonic_windows(centres, k=2.0, n=3000))
        profile = mr.free_energy_profile(runs, bins=3, limits=(-1, 1))
        assert profile.free_energy == pytest.approx(
            binned(np.square, np.linspace(-1, 1, 4)), abs=0.15
        )


def test_a_gap_in_two_coordinates():
    rng = np.random.default_rng(0)
    centres = [(x, y) for x in (0, 0.4, 3, 3.4) for y in (0, 0.4)]
    with pytest.warns(mr.InputWarning, match="A window is missing"):
        runs = in_kt([(rng.normal(c, 0.2, (300, 2)), c, 25) for c in centres])
    profile = mr.free_energy_profile(runs)
    (place,) = profile.missing_windows
    assert place[0] == pytest.approx(1.7, abs=0.05)
    (mark,) = profile.plot().lines
    assert mark.get_xydata()[0] == pytest.approx(place)


@pytest.mark.parametrize(
    "options",
    [{"bins": 1}, {"bins": (5, 5)}, {"limits": (1, 0)}, {"limits": (8, 9)}, {"columns": "z"}],
)
def test_bad_bins_are_refused(options):
    with pytest.raises(mr.InputError) as raised:
        mr.free_energy_profile(in_kt(harmonic_windows([0, 0.4])), **options)
    assert [raised.value.argument] == list(options)
