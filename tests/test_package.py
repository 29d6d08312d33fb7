import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import msm_revfix

PACKAGE = Path(msm_revfix.__file__).parent
MAY_IMPORT = {
    "runtime": set(),
    "presentation": set(),
    "chains": {"runtime"},
    "trajectories": {"runtime", "chains"},
    "nearest": {"runtime", "chains"},
    "msm": {"runtime", "chains", "nearest"},
    "analysis": {"runtime", "presentation", "chains", "msm"},
    "validation": {"runtime", "presentation", "chains", "msm", "analysis"},
}


def test_importing_loads_nothing_heavy():
    code = "import sys, msm_revfix; print({'mdtraj', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", msm_revfix.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(msm_revfix, name).__doc__


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down_the_layers(layer):
    source = "".join(path.read_text("utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    assert set(re.findall(r"from msm_revfix\.(\w+)", source)) <= MAY_IMPORT[layer] | {layer}


def test_it_runs_where_no_folder_can_be_written(tmp_path):
    copy = tmp_path / "msm_revfix"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in copy.rglob("*.py")}:
        (folder / "__pycache__").touch()  # a file in its place stops even root
    (tmp_path / "home").touch()
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    code = (
        "import msm_revfix.cli.app, msm_revfix as mr;"
        "print(mr.__file__, mr.count_transitions([0, 1, 1, 0], 1).sum())"
    )
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path)
    assert output.decode().split() == [str(copy / "__init__.py"), "3.0"]
