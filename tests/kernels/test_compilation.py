"""The cache of compiled kernels, and running without the compiler."""

import gc
import re
import shutil

import numpy as np
import pytest
from numba import prange

import fastmfg as mfg
from benchmarks.problems import base_box, line, network
from fastmfg.kernels.internals import TRUSTED
from fastmfg.kernels.jit import leaf, parallel_kernel
from tests.common import PAIR, ROOT, assert_same, python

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


def test_a_new_kernel_can_call_one_from_the_disk(kernels):
    bump(kernels)
    outer = """
from numba import njit
inner = serial_twin(bump_all)
njit(lambda x: inner(x))(values)
print(values[0], "cached" if inner.stats.cache_hits else "compiled")
"""
    result = python("-B", "-c", BUMP + outer, cwd=kernels.parent, PYTHONPATH="", NUMBA_CACHE_DIR="")
    assert result.stdout.splitlines()[-1] == "2.0 cached", result.stderr


def test_kernels_run_where_no_cache_can_be_made(kernels):
    # A file in place of a folder stops root too.
    blocked = kernels / "__pycache__"
    blocked.touch()
    assert bump(kernels, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["1.0 compiled"] * 2


@pytest.mark.skipif(not TRUSTED, reason="this Numba caches in its own way")
def test_kernels_run_when_the_disk_is_full(kernels):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert bump(kernels, limit) == ["1.0 compiled"] * 2


NEWER = "import numba; numba.__version__ = '0.999.0rc1'"
# Numba itself has these names already, and goes on working.
MOVED = """
import numba.core.ccallback, numba.core.codegen, numba.core.caching
del numba.core.codegen.JITCodeLibrary, numba.core.caching.FunctionCache
"""
IS_STOCK = "\nimport sys, kernels.jit; assert 'kernels.pipeline' not in sys.modules"


@pytest.mark.parametrize("change", [NEWER, MOVED], ids=["newer", "moved"])
def test_another_numba_compiles_and_caches_in_its_own_way(kernels, change):
    assert bump(kernels, change + IS_STOCK) == ["1.0 compiled"] * 2
    assert bump(kernels, change + IS_STOCK) == ["1.0 cached"] * 2


def test_the_import_survives_without_any_private_name():
    code = """
import importlib
base = importlib.import_module('numba.experimental.jitclass.base')
from numba.core import ccallback, compiler_lock, errors, typing
from numba.np import arrayobj
del base.JitClassType, ccallback.CFunc, compiler_lock.global_compiler_lock, arrayobj.populate_array
del errors.UnsupportedBytecodeError, typing.templates.builtin_registry
import fastmfg
assert not fastmfg.kernels.internals.TRUSTED
"""
    result = python("-c", code)
    assert result.returncode == 0, result.stderr


def test_a_newer_numba_gives_the_same_answer(tmp_path):
    code = f"""{NEWER}
import fastmfg as mfg
assert not mfg.kernels.internals.TRUSTED
mfg.solve(mfg.models.crowd_aversion(12), steps=4).save("found.npz")
"""
    result = python("-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
    assert result.returncode == 0, result.stderr
    expected = mfg.solve(mfg.models.crowd_aversion(12), steps=4)
    assert_same(mfg.load(tmp_path / "found.npz"), expected, 1e-10)


def test_no_kernel_escapes_the_cache_key():
    escapes = re.compile(r"cache=True|^\s*(from \.\.|(from|import) fastmfg)", re.MULTILINE)
    paths = (ROOT / "kernels").glob("*.py")
    assert [path.name for path in paths if escapes.search(path.read_text("utf-8"))] == []


@pytest.mark.skipif(not TRUSTED, reason="this Numba compiles in its own way")
def test_only_the_kernel_becomes_machine_code():
    @leaf
    def twice(x):
        return 2 * x

    @parallel_kernel
    def doubled(values):
        out = np.empty(len(values))
        for i in prange(len(values)):
            out[i] = twice(values[i])
        return out

    assert doubled(np.arange(3.0)).tolist() == [0, 2, 4] and gc.isenabled()
    (part,), (whole,) = twice.overloads.values(), doubled.overloads.values()
    is_defined = whole.library.codegen._engine.is_symbol_defined
    assert is_defined(whole.fndesc.llvm_func_name) and not is_defined(part.fndesc.llvm_func_name)


def crowded_pair(i, du, theta, t, params, rates, aggregates):
    rates[0] = max(-du[0], 0.0)
    return params[i, 0] * theta[i] + aggregates[0] - 0.5 * rates[0] ** 2


def small_solves():
    start = {"initial": lambda x: 2 + np.sin(2 * np.pi * x), "horizon": 1, "steps": 3}
    congested = mfg.GridGame(mfg.Grid(8), 0.1, coupling=np.sqrt, congestion=0.5, exponent=3)
    walled = mfg.Grid((5, 4), boundary="absorbing", mask=lambda x, y: x + y < 1.3)
    custom = mfg.CustomGame(
        PAIR, crowded_pair, params=[[1.0], [2.0]], aggregates=lambda theta, t, params: theta[:1]
    )
    return [
        mfg.solve(congested, **start),
        mfg.solve_planning(line("base", 8, 3), target=1, **start),
        mfg.solve(base_box((3, 19), 2)),
        mfg.solve(mfg.GridGame(walled, 0.2, potential=1), initial=1, horizon=1, steps=2),
        mfg.solve_stationary(network(12, 2)),
        mfg.solve(mfg.models.paradigm_shift(), horizon=0.5, steps=4, method="monotone"),
        mfg.solve(mfg.models.cybersecurity(), steps=4),
        mfg.solve(custom, initial=[0.2, 0.8], horizon=1, steps=4),
        mfg.solve_stationary(mfg.models.huggett(12)),
        mfg.solve(mfg.models.trade_crowding(8), steps=2),
    ]


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 adds uint64 and int to a float")
def test_every_kind_of_game_gives_the_same_answer_without_the_compiler(tmp_path):
    code = f"""
from {__name__} import small_solves
for n, solution in enumerate(small_solves()):
    solution.save(f"{{n}}.npz")
"""
    result = python("-W", "error::RuntimeWarning", "-c", code, cwd=tmp_path, NUMBA_DISABLE_JIT="1")
    assert result.returncode == 0, result.stderr
    for n, compiled in enumerate(small_solves()):
        assert_same(mfg.load(tmp_path / f"{n}.npz"), compiled, 1e-6)


@pytest.mark.skipif(not TRUSTED, reason="Numba loads kernels in its own way")
def test_kernels_from_the_disk_run_without_loading_the_compiler():
    code = (
        "import sys, fastmfg as mfg; from benchmarks.hard import translation\n"
        "print(translation(12, 8)().converged, 'numba.typed.typeddict' in sys.modules)"
    )
    python("-c", code)
    assert python("-c", code).stdout.split() == ["True", "False"]
