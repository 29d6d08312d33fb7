"""Runs the docs: every Python block, every msm-revfix line of an `sh` block."""

import json
import re
import runpy
import shlex
import shutil
from glob import glob
from pathlib import Path

import pytest
from click.testing import CliRunner

from msm_revfix.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOK = ROOT / "docs" / "trypsin.ipynb"
CODE = re.compile(r"^```(python|sh)\n(.*?)^```", re.S | re.M)


def text(page):
    return page.read_text("utf-8")


@pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(text(p))], ids=lambda p: p.stem)
def test_the_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    names, n_run = {}, 0
    for language, code in CODE.findall(text(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            n_run += 1
        for line in re.findall(r"^msm-revfix (.*)", code.replace("\\\n", ""), re.M):
            words = shlex.split(line, comments=True)
            words = [name for word in words for name in sorted(glob(word)) or [word]]
            result = CliRunner().invoke(app, words, catch_exceptions=False)
            assert result.exit_code == 0, result.output
            n_run += 1
    assert n_run


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text(target).lower()


def notebook_cells():
    return [cell for cell in json.loads(text(NOTEBOOK))["cells"] if cell["cell_type"] == "code"]


@pytest.mark.skipif(not NOTEBOOK.with_suffix("").is_dir(), reason="`make notebook` gets the data")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_notebook_runs_and_finds_what_its_text_says(tmp_path, monkeypatch):
    (tmp_path / "trypsin").symlink_to(NOTEBOOK.with_suffix(""))
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in notebook_cells():
        exec(compile("".join(cell["source"]), NOTEBOOK.name, "exec"), names)
    study = names["study"]
    assert study.verdict.level == "fail" and study.binding.n_unbindings == 0
    assert any("ASP171" in residues for residues in study.binding.contacts.values())


def test_the_notebooks_data_are_taken_from_a_local_copy(tmp_path):
    script = runpy.run_path(str(ROOT / "examples" / "get_trypsin.py"))
    for name in script["FILES"][:-1]:
        (tmp_path / name).write_text(name)
    with pytest.raises(OSError, match="b20"):
        script["fetch"](tmp_path / "got", tmp_path.as_uri())
    assert sorted(path.read_text() for path in (tmp_path / "got").iterdir()) == sorted(
        script["FILES"][:-1]
    )


def test_the_notebook_was_saved_with_its_outputs_and_no_warning():
    kinds = [[output["output_type"] for output in cell["outputs"]] for cell in notebook_cells()]
    assert kinds and all(kind == ["execute_result"] for kind in kinds)


def test_the_map_of_the_code_lists_every_package():
    listed = re.findall(r"^\| `(\w+)/` \|", text(ROOT / "CONTRIBUTING.md"), re.M)
    assert sorted(listed) == sorted(
        path.parent.name for path in ROOT.glob("msm_revfix/*/__init__.py")
    )
