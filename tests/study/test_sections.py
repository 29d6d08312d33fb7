import re
from pathlib import Path

import numpy as np

import msm_revfix as mr
from msm_revfix.study import runner


def test_the_analysis_in_the_guide_reaches_every_output(dtrajs, monkeypatch, tmp_path):
    guide, names = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1], names)
    monkeypatch.setattr(runner, "SECTIONS", [*runner.SECTIONS, names["RarestState"]])
    study = mr.run_study(dtrajs, 2, n_samples=20)
    study.write(tmp_path)
    rarest = min(study.model.populations().values())
    np.testing.assert_allclose(study.to_dict()["rarest_population"], rarest)
    assert study.verdict["Rarest"].level == "pass" and "rarest state" in str(study)
    assert "<h2>The rarest state" in (tmp_path / "report.html").read_text("utf-8")
    drawn = np.loadtxt(tmp_path / "figures" / "rarest.csv", skiprows=1)
    assert len(drawn) == 20 and drawn.min() < rarest < drawn.max() and "rarest" in study.figures
