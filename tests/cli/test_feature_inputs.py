"""What GROMACS and PLUMED write beside plain series of features."""

from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from tests.cli.test_inputs import LABELS, RUNS, read, text
from tests.observed import feature_names

ONE_RUN = [mr.KMeansStates(8, random_state=0).fit_transform(RUNS[0])]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("line", ["{x} {y}", "{x} {y} ALA-2"])
def test_an_x_axis_that_is_no_time_is_a_feature(line):
    Path("t.xvg").write_text(text(line, '@ xaxis  label "Phi"\n@ yaxis  label "Psi"\n', "&\n"))
    data = read("t.xvg --states 8 --tica none")
    assert feature_names(data) == ["Phi", "Psi"]
    np.testing.assert_equal(data.dtrajs, LABELS)


def test_projections_on_eigenvectors_are_features_of_one_run():
    sets = [
        f'@ with g{k}\n@ yaxis  label "vec {k + 1}"\n'
        + "".join(f"{2 * f} {value}\n" for f, value in enumerate(column))
        for k, column in enumerate(RUNS[0].T)
    ]
    Path("proj.xvg").write_text("&\n".join(sets) + "&\n")
    data = read("proj.xvg --states 8 --tica none")
    assert feature_names(data) == ["vec 1", "vec 2"]
    np.testing.assert_equal(data.dtrajs, ONE_RUN)
    Path("proj.xvg").write_text("&\n".join(sets) + "800 0.5\n")
    with pytest.raises(ValueError, match="different times"):
        read("proj.xvg --features columns")


def test_a_bias_is_no_feature_and_gets_a_warning():
    header = "#! FIELDS time x y metad.bias metad.rct\n"
    Path("COLVAR").write_text(text("{t} {x} {y} {y} {x}", header, header))
    data = read("COLVAR --states 8 --tica none")
    np.testing.assert_equal(data.dtrajs, LABELS)
    assert len(data.warnings) == 1 and "biased system" in data.warnings[0]


@pytest.mark.parametrize("start", [0, 200])
@pytest.mark.parametrize("step", [1, 5])
def test_a_restart_with_another_stride_gets_a_warning(start, step):
    with open("COLVAR", "w") as file:
        for time in (np.arange(200), start + step * np.arange(200)):
            np.savetxt(file, np.c_[time, RUNS[0][:200]], header="FIELDS time x y", comments="#! ")
    warnings = read("COLVAR --states 8 --tica none").warnings
    assert ["is 1 in COLVAR, but 5" in text for text in warnings] == [True] * (step == 5)
