"""The figures that show the molecule and the runs, and the structure of a state."""

import csv

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.md.picture import _axes
from tests.command import run_command
from tests.md.systems import solvated_complex

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOUND = np.repeat([1, 0, 1, 0], [300, 100, 300, 100]).astype(bool)


def rows(folder, name):
    with open(folder / "figures" / f"{name}.csv") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def bending(tmp_path_factory):
    """A solvated complex in which residue 5 of chain B, which A has too, moves now and then."""
    run, folder = solvated_complex(len(BOUND)), tmp_path_factory.mktemp("complex")
    run.xyz[np.ix_(~BOUND, run.top.select("chainid 1 and resSeq 5"), [0])] += 0.1
    data = mr.Dataset.from_md(run, features="distances", n_states=6, frame_time="50 ps")
    study = mr.run_study(data, 1, n_sets=2, n_samples=0)
    study.write(folder)
    return study, folder


def test_the_residue_that_moves_is_marked_in_its_own_chain(bending):
    study, folder = bending
    for k in range(2):
        marks = {row["marked residue"]: int(row["index"]) for row in rows(folder, f"molecule-{k}")}
        assert marks == {"B:ALA5": 16}
    found = {
        row.pop("residue"): float(next(iter(row.values()))) for row in rows(folder, "residues")
    }
    assert len(found) == 27 and found["B:ALA5"] == max(found.values()) > 10 * found["A:ALA5"]
    assert "ATOM" in study.view().write_html()


def test_the_sets_change_along_the_run_where_the_molecule_does(bending):
    study, folder = bending
    changes = rows(folder, "runs")
    assert [float(row["from time (ps)"]) for row in changes] == [0, 15_000, 20_000, 35_000]
    figure = study.figures["runs"]
    figure.draw_without_rendering()
    assert figure.axes[0].get_xlabel() == "time (ns)"
    assert figure.axes[0].get_xticklabels()[-1].get_text() == "40"


def test_the_map_parts_sets_that_the_widest_features_do_not(tmp_path):
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.random(20_000) < 0.01) % 2
    features = rng.normal(0, [0.6, 0.6, 0.1, 0.1], (len(path), 4)) + np.outer(path, [0, 0, 1, 0])
    data = mr.Dataset.from_features(features, n_states=40)
    mr.run_study(data, 1, n_sets=2, n_samples=0).write(tmp_path)
    found = np.array([list(map(float, row.values())) for row in rows(tmp_path, "sets")])
    assert abs(np.corrcoef(found[:, 0], found[:, 2])[0, 1]) > 0.85


def test_a_molecule_is_never_drawn_as_its_mirror_image():
    for points in np.random.default_rng(0).normal(size=(10, 30, 3)):
        axes = _axes(points, points[0])
        assert axes @ axes.T == pytest.approx(np.eye(3)) and np.linalg.det(axes) > 0


def test_a_saved_structure_has_the_state_that_was_asked_for(md_files, top, tmp_path):
    data, out = mr.Dataset.from_md(md_files, top, n_states=20), tmp_path / "some.pdb"
    data.write(tmp_path / "data")
    run_command("structure", tmp_path / "data", 17, 3, "--out", out)
    assert data.assign(mdtraj.load(out))[0].tolist() == [17, 3]
    for path, state, cause in ((out, 1, "exists"), (out, 20, "0, 1"), ("x.gro", 1, ".pdb")):
        with pytest.raises(mr.InputError, match=cause):
            data.write_structures(path, state)
    with pytest.raises(mr.InputError, match="MD files"):
        mr.Dataset.from_states([0, 1]).write_structures(out, 0)


def test_the_help_of_fit_starts_with_a_few_options():
    first, *groups = run_command("fit", "--help").stdout.split("\n\nWhich frames")
    assert len(first.splitlines()) <= 24 and "--top" in first and "--solver" in groups[0]
