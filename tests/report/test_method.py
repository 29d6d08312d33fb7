import json
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from tests.command import run_command
from tests.references import walk


def fit(folder, dtrajs, options):
    """The JSON and the page."""
    np.savez(folder / "in.npz", *dtrajs)
    words = ["fit", str(folder / "in.npz"), "--out", str(folder), "--json", *options.split()]
    result = run_command(*words)
    return json.loads(result.stdout), Path(folder, "report.html").read_text("utf-8")


@pytest.mark.parametrize("objective", ["frobenius", "likelihood"])
def test_the_delay_and_what_is_proven_are_stated(tmp_path, dtrajs, objective):
    halves = [labels // 6 for labels in dtrajs]
    options = f"--lag 2 --delay 4 --frame-time 3ps --bootstrap 0 --objective {objective}"
    found, page = fit(tmp_path, halves, options)
    plain = mr.RiemannianReversibleMSM(2).fit_fetch(halves).timescales(1)[0]
    corrected = mr.load(tmp_path / "model.npz").timescales(1)[0]
    (record,) = found["delay_correction"]
    assert [record["before"], record["after"]] == pytest.approx([3 * plain, 3 * corrected])
    assert found["timescales"][0] == pytest.approx(3 * corrected) and corrected > 1.1 * plain
    assert (
        f"12 ps corrected the timescale of process 1 by a factor of {corrected / plain:.2f}" in page
    )
    assert "before the delay correction" in page and found["distance"] > 1e-4
    proven = objective == "frobenius"
    assert found["error_bound_is_proven"] == proven == ("not a proof" not in page)


def test_a_negative_eigenvalue_is_no_slow_process(tmp_path):
    chain = np.kron([[0.97, 0.03], [0.03, 0.97]], [[0.01, 0.99], [0.99, 0.01]])
    found, page = fit(tmp_path, [walk(chain, 30000)], "--lag 1 --bootstrap 0")
    assert found["timescales"][0] == pytest.approx(-1 / np.log(0.94), rel=0.1)
    assert found["timescales"][1:] == [0, 0] and sorted(found["set_labels"]) == [[0, 1], [2, 3]]
    assert "process 2" not in page.lower() and "chosen by --weights auto" in page
