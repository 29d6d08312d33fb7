import re
import subprocess
import sys
from pathlib import Path

import pytest

import msm_revfix

PACKAGE = Path(msm_revfix.__file__).parent
MAY_IMPORT = {
    "trajectories": set(),
    "chains": set(),
    "nearest": {"chains"},
    "msm": {"chains", "nearest"},
    "validation": {"chains", "msm"},
}


def test_importing_loads_nothing_heavy():
    code = "import sys, msm_revfix; print({'mdtraj', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", msm_revfix.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(msm_revfix, name).__doc__


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down_the_layers(layer):
    source = "".join(path.read_text("utf-8") for path in (PACKAGE / layer).glob("*.py"))
    assert set(re.findall(r"from msm_revfix\.(\w+)", source)) <= MAY_IMPORT[layer] | {layer}
