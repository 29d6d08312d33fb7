from pathlib import Path

import pytest

import msm_revfix as mr

DATA = Path(__file__).parents[2] / "examples" / "data"
PDB, XTC = str(DATA / "alanine.pdb"), str(DATA / "alanine-1.xtc")


def test_a_damaged_trajectory_is_the_errors_file(tmp_path):
    (path := tmp_path / "cut.xtc").write_bytes(Path(XTC).read_bytes()[:1001])
    with pytest.raises(mr.InputError) as caught:
        mr.DihedralFeatures(top=PDB).fit_transform([XTC, path])
    assert caught.value.file == str(path)


@pytest.mark.parametrize("name", ["top.tpr", "top.top", "top.unknown", "top.pdb"])
def test_a_bad_topology_names_its_argument_as_the_user_knows_it(tmp_path, name):
    (path := tmp_path / name).write_text("nothing of use\n")
    with mr.argument_names("<{}>".format), pytest.raises(mr.InputError, match="as <top>") as caught:
        mr.DihedralFeatures(top=path).fit(XTC)
    assert (caught.value.argument, caught.value.file) == ("top", str(path))


@pytest.mark.parametrize("argument", ["selection", "other"])
def test_an_empty_selection_carries_its_facts(argument):
    with pytest.raises(mr.InputError) as caught:
        mr.ContactFeatures(top=PDB, **{argument: "name XX"}).fit(XTC)
    assert vars(caught.value) == {"argument": argument, "value": "name XX", "file": PDB}


def test_a_warning_lists_its_files(tmp_path):
    (path := tmp_path / "{joined}.xtc").write_bytes(2 * Path(XTC).read_bytes())
    with pytest.warns(mr.InputWarning, match="{joined}.*times repeat") as caught:
        mr.DihedralFeatures(top=PDB, stride=100).fit_transform([XTC, path])
    assert [warning.message.files for warning in caught] == [(str(path),)]
