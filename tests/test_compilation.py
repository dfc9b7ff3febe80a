"""The cache of compiled kernels, each case in an interpreter of its own."""

import re
import shutil

import pytest

from .support import ROOT, python

SOURCES = {
    "constant": "STEP = 1.0\n",
    "leaves": """
from .constant import (
    STEP,
)
from .jit import leaf

@leaf
def bump(x):
    return x + STEP
""",
    "caller": """
from numba import prange
from . import leaves
from .jit import parallel_kernel

@parallel_kernel
def bump_all(values):
    for i in prange(len(values)):
        values[i] = leaves.bump(values[i])
""",
}
BUMP = """
import numpy as np
from kernels.caller import bump_all
from kernels.jit import serial_twin

for kernel in (bump_all, serial_twin(bump_all)):
    values = np.zeros(1)
    kernel(values)
    print(values[0], "cached" if kernel.stats.cache_hits else "compiled")
"""


@pytest.fixture
def kernels(tmp_path):
    """A copy of the kernels, plus one that reaches a constant through a leaf in another file."""
    folder = tmp_path / "kernels"
    shutil.copytree(ROOT / "kernels", folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def bump(kernels, prelude="", **environment):
    environment = {"PYTHONPATH": "", "NUMBA_CACHE_DIR": ""} | environment
    result = python("-B", "-c", prelude + BUMP, cwd=kernels.parent, **environment)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_the_cache_follows_the_files_that_a_kernel_imports(kernels):
    assert bump(kernels) == ["1.0 compiled"] * 2
    (kernels / "simplex.py").write_text("")
    assert bump(kernels) == ["1.0 cached"] * 2
    (kernels / "constant.py").write_text("STEP = 2.0\n")
    assert bump(kernels) == ["2.0 compiled"] * 2


def test_kernels_run_where_no_cache_can_be_made(kernels):
    # A file in place of a folder stops root too.
    blocked = kernels / "__pycache__"
    blocked.touch()
    assert bump(kernels, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["1.0 compiled"] * 2


def test_kernels_run_when_the_disk_is_full(kernels):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert bump(kernels, limit) == ["1.0 compiled"] * 2


def test_no_kernel_escapes_the_cache_key():
    escapes = re.compile(r"cache=True|^\s*(from \.\.|(from|import) fastmfg)", re.MULTILINE)
    paths = (ROOT / "kernels").glob("*.py")
    assert [path.name for path in paths if escapes.search(path.read_text("utf-8"))] == []
