"""Runs the docs: every Python block, and every msm-revfix line of an `sh` block."""

import re
import shlex
import shutil
from glob import glob
from pathlib import Path

import pytest
from click.testing import CliRunner

from msm_revfix.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```(python|sh)\n(.*?)^```", re.S | re.M)


def text(page):
    return page.read_text("utf-8")


@pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(text(p))], ids=lambda p: p.name)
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
