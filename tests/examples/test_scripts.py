import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from deeptime.markov.msm import MaximumLikelihoodMSM

import msm_revfix as mr
from tests.references import solve_qp

EXAMPLES = Path(__file__).parents[2] / "examples"


def rows(output):
    """The cells of every table row below its header."""
    bodies = re.findall(r"--- \|\n((?:\|.*\n)+)", output)
    return [line[2:-2].split(" | ") for body in bodies for line in body.splitlines()]


@pytest.fixture
def paper(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.syspath_prepend(EXAMPLES / "paper")
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(EXAMPLES / "paper" / f"{name}.py"))["main"]()
        assert len(list(tmp_path.glob("*.png"))) == 1
        return capsys.readouterr().out

    return run


def test_southern_women(paper):
    assert "0.311928\nrecurrent states: 9\ntransient rows untouched: True" in paper(
        "southern_women"
    )


def test_synthetic_families(paper):
    (excess,) = (row[1:] for row in rows(paper("synthetic")) if "excess" in row[0])
    assert max(map(float, excess)) < 1e-5


def test_butane(paper):
    medians = {row[0]: float(row[1]) for row in rows(paper("butane"))}
    assert medians["1"] < medians["200"] / 10


def test_banded_chain(paper):
    found = rows(paper("banded"))
    assert all(float(row[3]) < 1e-4 for row in found)
    assert int(found[-1][-1]) > 0


def test_noisy_stationary_vector(paper):
    found = np.array(rows(paper("noisy_pi")), dtype=float)
    assert np.all(np.diff(found[:, 1]) < 0) and np.all(found[:, -1] <= found[:, -2])


def test_own_cost_finds_deeptimes_estimate():
    names = runpy.run_path(str(EXAMPLES / "own_cost.py"))
    mle = MaximumLikelihoodMSM(stationary_distribution_constraint=names["pi"])
    expected = mle.fit_from_counts(names["counts"].astype(float)).fetch_model().transition_matrix
    np.testing.assert_allclose(names["P"], expected, atol=1e-6)


def test_repair_matrix():
    names = runpy.run_path(str(EXAMPLES / "repair_matrix.py"))
    expected = solve_qp(names["A"], names["result"].stationary_distribution)
    np.testing.assert_allclose(names["result"].transition_matrix, expected, atol=1e-6)


def test_butane_in_chunks_loses_no_pair():
    assert runpy.run_path(str(EXAMPLES / "butane_in_chunks.py"))["counts"].sum() == 200_000 - 5


@pytest.mark.skipif(sys.platform != "linux", reason="the memory gauge needs Linux")
def test_the_benchmarks_fill_every_table_of_the_docs():
    script = EXAMPLES / "benchmarks" / "run.py"
    output = subprocess.check_output([sys.executable, script, "--quick"], text=True)
    docs = "".join(page.read_text("utf-8") for page in EXAMPLES.parent.glob("docs/**/*.md"))
    marked = set(re.findall(r"<!-- (\S+) -->\n\|", docs))
    marked -= {"molecules", "molecules-systems", "real-molecules"}  # they need public data
    assert len(marked) > 10 and marked <= set(re.findall(r"^(\S+)\n\n\|", output, re.M))


def test_a_vampnet_finds_the_timescale_of_the_dihedrals(md_files, top, tmp_path, monkeypatch):
    pytest.importorskip("torch", reason="PyTorch is too large to install for one example")
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(EXAMPLES / "vampnet.py"))["study"].model.timescales(1)
    usual = mr.run_study(mr.Dataset.from_md(md_files, top)).model.timescales(1)
    assert found == pytest.approx(usual, rel=0.1)
    assert (tmp_path / "vampnet-results" / "set-0.pdb").exists()
