"""--delay, --lag auto, --unassigned, --objective and --error-bars."""

import re
from pathlib import Path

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
    found = command.json(f"fit {coarse} --lag 2 --frame-time 2ps --delay 0 --out plain")
    assert found["timescales_high"][0] < 0.7 * 2 * hidden.slowest
    assert check(found, "Lag")["level"] == "fail"
    assert " ".join(c["text"] for c in found["checks"]).count("--delay auto") == 1
    found = command.json(f"fit {coarse} --lag 2 --frame-time 2ps --out cured")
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
    found = command.json(f"fit {coarse} --out o")
    assert re.match(r"Chose --lag \d+ --delay", found["notes"][0]) and found["lag"] <= 10
    assert found["timescales"][0] == pytest.approx(hidden.slowest, rel=0.15)
    without = command.json(f"fit {coarse} --lag auto --delay 0 --out p")
    assert without["lag"] > found["lag"] and mr.load("p/model.npz").settings["delay"] == 0


def test_auto_says_when_no_lag_has_converged(command, hidden):
    np.savez("short.npz", *(run[:12] // 2 for run in hidden.runs))
    result = command.run("fit short.npz --lag auto --delay 0 --out o")
    assert result.exit_code == 0 and "converge at no lag" in result.stderr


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


@pytest.mark.parametrize("delay", ["auto", "0"])
def test_fit_timescales_and_the_lag_check_agree(command, coarse, delay):
    chosen = command.json(f"fit {coarse} --delay {delay} --bootstrap 0 --out o")
    line = f"timescales {coarse} --lags 1,2,5,10,20,50,100,200,500 --delay {delay} --bootstrap 0"
    assert command.json(line)["suggested_lag"] == chosen["lag"]
    assert check(chosen, "Lag")["level"] == "pass"


def test_a_long_lag_that_inflates_the_passage_time_is_a_caution(command):
    rng = np.random.default_rng(0)
    np.save("s.npy", np.cumsum(rng.random(200_000) < 0.004) % 2 * 2 + (rng.random(200_000) < 0.25))
    found = command.json("fit s.npy --lag 50 --source 1 --target 3 --out o")
    assert check(found, "Passage")["level"] == "caution"
    assert "shorter lag" in check(found, "Passage")["text"]
    assert found["paths"]["counted"]["low"] < 254 < found["paths"]["counted"]["high"]
    paths = command.json("fit s.npy --source 1 --target 3 --out p")["paths"]
    assert paths["mfpt_low"] < 254 < paths["mfpt_high"]
    again = command.json("paths p --source 1 --target 3")
    for key in ("mfpt_low", "mfpt_high", "rate_low", "rate_high"):
        assert again[key] == pytest.approx(paths[key])


def test_paths_serves_a_folder_of_the_last_release(command):
    found = command.json(f"paths {Path(__file__).parents[1] / 'data' / 'results-v2'}")
    assert found["mfpt"] == pytest.approx(46.144027) and found["time_unit"] == "ps"
    assert found["mfpt_low"] < found["mfpt"] < found["mfpt_high"]


def test_a_bias_is_a_caution_that_names_its_column(command, dtrajs):
    rows = np.c_[np.arange(4000), dtrajs[0] + 0.25, dtrajs[0] / 7]
    np.savetxt("COLVAR", rows, header="#! FIELDS time x opes.bias", comments="")
    found = check(command.json("fit COLVAR --states 6 --lag 2 --bootstrap 0 --out o"), "Input")
    assert found["level"] == "caution" and "opes.bias" in found["text"]
