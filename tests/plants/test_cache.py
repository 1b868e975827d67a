"""Machine code on disk: damaged, shared between unlike machines, or with nowhere to go."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

from t4exp.plants import cache, compiling
from tests.support import ROOT

MODULE = """
from t4exp.plants.compiling import compiled

@compiled
def tripled(x):
    return 3 * x
"""


def fresh(factor=3):
    """The function as a new process would have it."""
    path = Path("jitted.py").resolve()
    if not path.exists() or f"{factor} * x" not in path.read_text():
        path.write_text(MODULE.replace("3 * x", f"{factor} * x"))
    sys.path.insert(0, str(path.parent))
    sys.modules.pop("jitted", None)
    sys.dont_write_bytecode, before = True, sys.dont_write_bytecode
    try:
        return __import__("jitted").tripled
    finally:
        sys.dont_write_bytecode = before


def is_from_cache(function):
    assert function(2) == 6
    return bool(function.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:500] + bytes(99) + b[599:]]
)
def test_a_damaged_file_is_compiled_again_and_replaced(folder, damage):
    assert not is_from_cache(fresh())
    (path,) = folder.rglob("*.nb*")
    path.write_bytes(damage(path.read_bytes()))
    assert [is_from_cache(fresh()), is_from_cache(fresh())] == [False, True]


def test_an_edited_function_is_compiled_again():
    assert fresh()(2) == 6
    assert fresh(factor=30)(2) == 60


def test_unlike_processors_write_unlike_files(folder):
    fresh()(2)
    (own,) = folder.rglob("*.nb*")
    content = own.read_bytes()
    other = os.environ | {"NUMBA_CPU_NAME": "generic", "PYTHONPATH": str(ROOT)}
    subprocess.run(
        [sys.executable, "-c", "import jitted; jitted.tripled(2)"], env=other, check=True
    )
    assert len(list(folder.rglob("*.nb*"))) == 2
    assert own.read_bytes() == content


def test_with_no_folder_to_write_in_it_compiles_and_says_how_to_keep_it(monkeypatch, capsys):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiling._announce.cache_clear()
    assert not is_from_cache(fresh())
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_failed_write_leaves_nothing(folder):
    (folder / "code").mkdir(parents=True)
    cache.keep(folder / "code", b"cannot replace a folder")
    assert [path.name for path in folder.iterdir()] == ["code"]
