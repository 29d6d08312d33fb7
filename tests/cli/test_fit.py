import csv
import re
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import msm_revfix as mr
from tests.references import slowest_timescales


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_state_files_give_the_librarys_model(command, dtrajs, truth):
    Path("extra.txt").write_text("20\n20\n20\n20\n30\n")
    found = command.json("fit states.npz extra.txt --lag 2 --frame-time 3ps --out o --bootstrap 20")
    model, expected = mr.load("o/model.npz"), mr.RiemannianReversibleMSM(2).fit_fetch(dtrajs)
    np.testing.assert_allclose(model.transition_matrix, expected.transition_matrix, 0, 1e-15)
    assert found["verdict"] == "pass"
    assert found["timescales"][0] == pytest.approx(3 * slowest_timescales(truth[0])[0], rel=0.1)
    table = rows("o/states.csv")
    assert {int(r["label"]): float(r["population"]) for r in table[:12]} == model.populations()
    assert [(r["label"], r["connected_set"]) for r in table[11:]] == [
        ("11", "0"),
        ("20", "1"),
        ("30", ""),
    ]


@pytest.mark.parametrize(
    "features", ["dihedrals", "distances --tica 2", "rmsd --select 'element C N O'"]
)
def test_md_files_to_structures(command, md_files, md_trajectories, top, features):
    line = (
        f"fit --lag 2 --stride 2 --states 30 --sets 2 --bootstrap 0 --out o --features {features}"
    )
    found = command.json(line, *md_files, "--top", top)
    assert found["timescales"][0] == pytest.approx(28, rel=0.2)  # in frames of the files
    with np.load("o/dtrajs.npz") as archive:
        labels = list(archive.values())
    assert list(map(len, labels)) == [1500] * 3
    structures = rows("o/structures.csv")
    assert len(structures) == 2
    for row in structures:
        number, frame = md_files.index(row["file"]), int(row["frame"])
        assert labels[number][frame // 2] == int(row["label"])
        written = mdtraj.load(f"o/{row['structure']}")
        original = md_trajectories[number].xyz[frame]  # the written one is superposed
        np.testing.assert_allclose(pdist(written.xyz[0]), pdist(original), atol=3e-4)


def test_the_command_makes_the_same_states_as_the_pipeline(command, md_files, top):
    line = "fit --lag 5 --states 20 --tica none --seed 4 --bootstrap 0 --out o --top"
    command.json(line, top, *md_files)
    features = mr.DihedralFeatures(top=top).fit_transform(md_files)
    with np.load("o/dtrajs.npz") as archive:
        expected = mr.KMeansStates(20, random_state=4).fit_transform(features)
        np.testing.assert_equal(list(archive.values()), expected)


def test_results_are_replaced_only_with_force(command):
    line = "fit states.npz --bootstrap 0 --out o --lag"
    command.json(line, "1")
    Path("o/notes.txt").write_text("mine")
    assert "--force" in command.error(line, "2")
    assert "no pair" in command.error(line, "99999", "--force")
    assert mr.load("o/model.npz").lagtime == 1
    command.json(line, "2", "--force")
    assert mr.load("o/model.npz").lagtime == 2
    names = {path.name for path in Path("o").iterdir()}
    assert names == {
        "msm-revfix-dataset.npz",
        "figures",
        "methods.md",
        "model.npz",
        "msm-revfix-files.txt",
        "notes.txt",
        "report.html",
        "states.csv",
    }


def test_wrong_kinetics_fail_the_verdict_until_cured(command, blocks):
    np.save("blocks.npy", blocks[1])
    result = command.run("fit blocks.npy --lag 1 --bootstrap 0 --weights none --out o")
    assert "--weights counts" in result.stderr and "Do not rely" in result.stdout
    cured = command.json("fit blocks.npy --lag 1 --bootstrap 20 --out p")
    assert cured["verdict"] == "pass"


@pytest.mark.parametrize("labels", [[0] * 9, [0, 1] * 30])
def test_a_degenerate_model_gets_a_report_that_says_so(command, labels):
    np.save("odd.npy", labels)
    assert command.json("fit odd.npy --lag 1 --bootstrap 5 --out o")["verdict"] == "fail"
    assert "Do not rely" in Path("o/report.html").read_text("utf-8")


def test_the_report_is_whole_and_keeps_text_as_text(command):
    Path("states.npz").rename("<i>&.npz")
    command.json("fit '<i>&.npz' --lag 1 --frame-time '2 p<u>$s' --bootstrap 5 --out o")
    page = Path("o/report.html").read_text("utf-8")
    assert "<i>" not in page and "<u>" not in page and "&lt;i&gt;&amp;.npz" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.*?)"', page))
    order = ["passes every", "Free energy", "Macrostates", "Pathways", "Implied timescales"]
    order += ["Chapman-Kolmogorov test", "Comparison with", "What was dropped", "Certificate"]
    assert re.search(".*".join(order), page, re.S)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.txt", "does not exist"),
        ("states.npz --tica 2", "Add --top"),
        ("states.npz --frame-time 2", "number and a unit"),
        ("states.npz --jobs 2 --scheduler x", "either --jobs"),
        ("states.npz --sets 2 --tol nan", "positive"),
        ("states.npz --top states.npz", "Cannot read a topology from states.npz"),
        ("states.npz --out states.npz/sub", "states.npz"),
    ],
)
def test_a_mistake_gives_one_message_and_no_output(command, arguments, cause):
    assert cause in command.error(f"fit --lag 1 --out o {arguments}")
    assert not Path("o").exists()


def test_an_md_file_without_its_topology(command, md_files):
    assert "--top" in command.error("fit --lag 1 --out o", md_files[0])
