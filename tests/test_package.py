import ast
import doctest
import inspect
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import msm_revfix

PACKAGE = Path(msm_revfix.__file__).parent
# Each package may import those before it.
LAYOUT = "core tables report nearest msm simulation md states dataset kinetics "
LAYOUT = (LAYOUT + "biased binding observables adaptive study comparison cli").split()


def test_importing_loads_nothing_heavy():
    code = "import sys, msm_revfix; print({'mdtraj', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", msm_revfix.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(msm_revfix, name).__doc__


def imports_of(package):
    """Each module or name of ours that a package imports, at any depth of its code."""
    trees = [ast.parse(path.read_text("utf-8")) for path in (PACKAGE / package).rglob("*.py")]
    names = set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0)
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names |= {prefix + alias.name for alias in node.names}
    return {name.split(".")[1] for name in names if name.startswith("msm_revfix.")}


def test_the_layout_names_every_package():
    assert sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")) == sorted(LAYOUT)


@pytest.mark.parametrize("package", LAYOUT)
def test_imports_point_only_up_the_layout(package):
    assert imports_of(package) <= {*LAYOUT[: LAYOUT.index(package) + 1], "__version__"}


@pytest.mark.parametrize("subject", ["biased", "binding", "observables", "adaptive"])
def test_only_the_study_knows_of_a_subject(subject):
    assert {package for package in LAYOUT if subject in imports_of(package)} <= {subject, "study"}


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions and those for type checking count too."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in imports for alias in node.names}
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        graph[module] = names | {node.module for node in imports}
    assert "msm_revfix.core.messages" in graph["msm_revfix.study.dataset"]
    TopologicalSorter(graph).prepare()


def test_the_command_uses_only_public_names():
    assert imports_of("cli") == {"cli"}
    for path in (PACKAGE / "cli").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr != "__version__":
                assert not node.attr.startswith("_"), path.name
                is_ours = getattr(node.value, "id", "") == "mr"
                assert not is_ours or node.attr in msm_revfix.__all__, path.name


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from msm_revfix.cli.app import app; app(['fit', '-h'], standalone_mode=False);"
        "print({'numpy', 'scipy', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", msm_revfix.__all__)
def test_the_examples_of_every_public_docstring_run(name, tmp_path, monkeypatch):
    shutil.copytree(PACKAGE.parent / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    public, names = getattr(msm_revfix, name), {"np": np, "mr": msm_revfix}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(public, name, globs=names):
        runner.run(test)
    assert not runner.failures
    assert runner.tries or inspect.isclass(public)  # results have theirs where they are made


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
