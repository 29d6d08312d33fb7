import inspect
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.cli.app import app
from msm_revfix.cli.options import CHOICES, as_flag
from msm_revfix.kinetics.bootstrap.resampling import METHODS
from msm_revfix.msm.counts import COUNT_MODES
from msm_revfix.msm.settings import OBJECTIVES, UNASSIGNED
from msm_revfix.nearest.blocks import SOLVERS
from msm_revfix.nearest.pairs import SUPPORTS
from msm_revfix.states.streaming import CACHE_MEGABYTES
from tests.references import random_chain, slowest_timescales, solve_qp

A = random_chain(6)


@pytest.mark.parametrize("name", ["", "demo", "fit", "nearest", "timescales"])
def test_every_help_has_an_example(command, name):
    assert f"  msm-revfix {name}" in command.run(f"{name} --help").stdout.split("Example")[1]


def test_version(command):
    assert mr.__version__ in command.run("--version").stdout


def test_demo_finds_butanes_populations(command):
    found = command.json("demo")
    wells = np.exp(-2 * mr.butane_potential(np.linspace(0, 2 * np.pi, 900))).reshape(3, -1).sum(1)
    expected = sorted(wells / wells.sum())
    np.testing.assert_allclose(sorted(found["set_populations"]), expected, atol=0.03)
    mle = found["comparison"]["mle"]
    assert found["timescales"][:2] == pytest.approx(mle["timescales"][:2], rel=0.02)
    assert Path("msm-revfix-demo/report.html").exists()


def test_timescales_suggests_a_lag(command, truth):
    found = command.json("timescales states.npz --lags 1 2 4 --bootstrap 5 --out t.png")
    assert (found["lagtimes"], found["suggested_lag"]) == ([1, 2, 4], 1)
    assert found["timescales"][0][0] == pytest.approx(slowest_timescales(truth[0])[0], rel=0.1)
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_nearest_renormalises_rounded_rows_with_a_note(command):
    np.savetxt("a.txt", A, fmt="%.3f")
    assert "renormalised" in command.json("nearest a.txt --out p.npy")["notes"][0]
    np.testing.assert_allclose(
        np.load("p.npy"), solve_qp(A, mr.stationary_distribution(A)), atol=2e-3
    )
    assert "--force" in command.error("nearest a.txt --out p.npy")


def test_nearest_with_columns_that_sum_to_one(command):
    np.save("a.npy", A.T)
    np.savetxt("pi.txt", np.full(6, 1 / 6), fmt="%.4f")
    assert "columns sum to 1" in command.error("nearest a.npy --out p.npy")
    command.json("nearest a.npy --transpose --pi pi.txt --out p.npy")
    np.testing.assert_allclose(np.load("p.npy").T, solve_qp(A, np.full(6, 1 / 6)), atol=1e-6)


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
def test_nearest_keeps_every_state_and_label_of_counts(command):
    Path("c.csv").write_text(";a;b;c\na;3;1;0\nb;1;1;0\nc;0;0;0\n")
    assert command.json("nearest c.csv --out p.csv")["input"] == "counts"
    assert Path("p.csv").read_text().startswith(",a,b,c\na,")
    found = np.loadtxt("p.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    np.testing.assert_allclose(found, [[0.75, 0.25, 0], [0.5, 0.5, 0], [0, 0, 1]])


def test_nearest_does_not_guess_about_a_wrong_row(command):
    Path("a.txt").write_text("0.5 0.5\n0.3 0.5\n")
    assert "row 2 sums to 0.8" in command.error("nearest a.txt --out p.txt")
    assert "Cannot tell the format" in command.error("nearest a.txt --out p.xlsx")


def test_the_choices_and_defaults_are_the_librarys():
    owned = {"count_mode": COUNT_MODES, "method": METHODS, "objective": OBJECTIVES}
    assert owned | {"solver": SOLVERS, "support": SUPPORTS, "unassigned": UNASSIGNED} == CHOICES
    flags = {param.opts[0]: param.default for param in app.commands["fit"].params}
    assert flags["--cache"] == CACHE_MEGABYTES
    for function in (mr.run_study, mr.Dataset.from_md, mr.RiemannianReversibleMSM):
        for name, parameter in inspect.signature(function).parameters.items():
            given = flags.get(as_flag(name))
            is_own = function is mr.RiemannianReversibleMSM and name == "lagtime"
            if isinstance(given, int | str) and parameter.default is not None and not is_own:
                assert given == parameter.default, name


@pytest.mark.parametrize(
    ("argument", "flag"),
    [
        (("lagtime",), "--lag"),
        (("weights", None), "--weights none"),
        (("method", "refit"), "--error-bars refit"),
        (("check_kinetics", False), "--no-check-kinetics"),
        (("overwrite", True), "--force"),
        (("delay", 0), "--delay 0"),
    ],
)
def test_arguments_become_flags(argument, flag):
    assert as_flag(*argument) == flag
