"""--delay, --lag auto, --unassigned, --objective and --error-bars."""

import re

import numpy as np
import pytest

import msm_revfix as mr
from tests.references import slowest_timescales, walk


def check(found, name):
    return next(check for check in found["checks"] if check["name"] == name)


@pytest.fixture
def coarse(command, hidden):
    np.save("coarse.npy", walk(hidden.matrix, 200_000) // 10)
    return "coarse.npy"


def test_the_lag_check_names_a_delay_that_cures_the_model(command, coarse, hidden):
    found = command.json(f"fit {coarse} --lag 2 --frame-time 2ps --out plain")
    assert found["timescales_high"][0] < 0.7 * 2 * hidden.slowest
    assert check(found, "Lag")["level"] == "fail"
    assert not re.search(r"lag \d", " ".join(c["text"] for c in found["checks"]))
    (flag,) = re.findall(r"--delay \d+", check(found, "Lag")["text"])
    found = command.json(f"fit {coarse} --lag 2 --frame-time 2ps --out cured {flag}")
    assert found["verdict"] == "pass"
    assert found["timescales"][0] == pytest.approx(2 * hidden.slowest, rel=0.12)
    assert "before the delay correction" in check(found, "Optimum")["text"]
    assert 2 * mr.load("cured/model.npz").timescales(1)[0] == pytest.approx(found["timescales"][0])


def test_timescales_prints_both(command, coarse, hidden):
    found = command.json(f"timescales {coarse} --lags 2,5 --delay 5 --error-bars projected")
    assert found["methods"] == ["projected"] * 2
    assert found["plain"]["value"][0][0] < 0.7 * hidden.slowest
    assert found["timescales"][1][0] == pytest.approx(hidden.slowest, rel=0.12)


def test_auto_takes_the_first_lag_and_no_delay_on_a_markov_chain(command):
    result = command.run("fit states.npz --lag auto --out o")
    assert "Chose --lag 1 (1 frame)" in result.stderr


def test_auto_takes_a_delay_on_coarse_states(command, coarse, hidden):
    found = command.json(f"fit {coarse} --lag auto --out o")
    assert re.match(r"Chose --lag \d+ --delay", found["notes"][0]) and found["lag"] <= 10
    assert found["timescales"][0] == pytest.approx(hidden.slowest, rel=0.15)
    without = command.json(f"fit {coarse} --lag auto --delay 0 --out p")
    assert without["lag"] > found["lag"] and mr.load("p/model.npz").settings["delay"] == 0


def test_auto_says_when_no_lag_is_level(command, hidden):
    np.savez("short.npz", *(run[:12] // 2 for run in hidden.runs))
    result = command.run("fit short.npz --lag auto --delay 0 --out o")
    assert result.exit_code == 0 and "level at no lag" in result.stderr


def test_core_sets(command, dtrajs, truth):
    cores = np.array([0, 0, 1, 1, -1, -1, -1, -1, 2, 2, 3, 3])
    np.savez("cores.npz", *(cores[path] for path in dtrajs))
    found = command.json("fit cores.npz --lag 2 --bootstrap 0 --out o")
    assert found["verdict"] == "fail" and "--unassigned last" in check(found, "Kinetics")["text"]
    found = command.json("fit cores.npz --lag 2 --unassigned last --objective likelihood --out p")
    assert found["timescales"][0] == pytest.approx(slowest_timescales(truth[0])[0], rel=0.15)


def test_an_oscillation_is_no_slow_process(command):
    chain = np.kron([[0.97, 0.03], [0.03, 0.97]], [[0.01, 0.99], [0.99, 0.01]])
    np.save("flip.npy", walk(chain, 30_000))
    found = command.json("fit flip.npy --lag 1 --bootstrap 0 --out o")
    assert found["timescales"] == pytest.approx([-1 / np.log(0.94), 0, 0], rel=0.1)
    assert check(found, "Oscillation")["level"] == "caution"


@pytest.mark.parametrize(
    "flags", ["--lag soon", "--lag 0", "--lag 1 --n-slow 0", "--lag 1 --delay 9000"]
)
def test_a_bad_value_is_named(command, flags):
    assert flags.split()[-1] in command.error(f"fit states.npz --out o {flags}")


def test_auto_finds_a_slow_process_behind_noisy_labels(command):
    path = walk(np.array([[0.999, 0.001], [0.001, 0.999]]), 400_000)
    np.save("noisy.npy", path ^ (np.random.default_rng(0).random(len(path)) < 0.25))
    found = command.json("fit noisy.npy --lag auto --out o")
    assert found["timescales_low"][0] < 500 < found["timescales_high"][0] < 1500
