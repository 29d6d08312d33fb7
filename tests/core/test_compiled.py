import logging
import runpy
import sys

import numba
import pytest

from msm_revfix.core import compiled

SOURCE = """
from msm_revfix.core.compiled import compiled

@compiled()
def double(x):
    return 2 * x
"""


@pytest.fixture
def new_process(tmp_path, monkeypatch, caplog):
    """Defines a loop as a new process would, with the cache that earlier calls have left."""
    (tmp_path / "loop.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    caplog.set_level(logging.INFO, "msm_revfix")

    def define():
        monkeypatch.setattr(compiled._notice, "given", False)
        caplog.clear()
        return runpy.run_module("loop", run_name=__name__)["double"]

    return define


def test_compiling_is_announced_once_and_loading_is_not(new_process, caplog):
    double = new_process()
    assert numba.njit(lambda: 1)() == 1 and not caplog.messages  # not one of our loops
    assert (double(1), double(1.5)) == (2, 3)
    (message,) = caplog.messages
    assert "only once" in message
    assert new_process()(1) == 2 and not caplog.messages


def test_without_a_cache_folder_it_says_so(new_process, caplog, monkeypatch):
    def without_cache(function, cache=False, **options):
        if cache:
            raise RuntimeError("no locator available")
        return numba.njit(function, **options)

    monkeypatch.setattr(compiled, "njit", without_cache)
    assert new_process()(1) == 2
    assert "every process" in caplog.messages[0]


@pytest.mark.parametrize("change", [("x + 1", "x + 22"), ("SIZE = 1", "SIZE = 22")])
def test_a_loop_is_compiled_again_when_what_it_imports_has_changed(tmp_path, monkeypatch, change):
    start = "from msm_revfix.core.compiled import compiled\n"
    inner = f"{start}SIZE = 1\n@compiled()\ndef inner(x):\n    return x + 1\n"
    outer = "from inner import SIZE, inner\n@compiled()\ndef outer():\n    return inner(SIZE)\n"
    (tmp_path / "outer.py").write_text(start + outer)
    monkeypatch.syspath_prepend(tmp_path)
    for source, expected in ((inner, 2), (inner.replace(*change), 23)):
        (tmp_path / "inner.py").write_text(source)
        assert runpy.run_module("outer", run_name=__name__)["outer"]() == expected
        del sys.modules["inner"]
