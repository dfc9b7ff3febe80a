"""The decorators and the scratch memory shared by all kernels."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from .cache import keep_on_disk
from .pipeline import KernelCompiler, PartCompiler

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Singles = NDArray[np.float32]
Ints = NDArray[np.integer[Any]]

#: Links or states handled at a time, so that a loop's temporaries stay in the first cache.
BLOCK = 512

#: Added to decaying recurrences, whose tails would otherwise turn into slow denormal numbers.
TINY = 1e-140

#: Under NUMBA_DISABLE_JIT kernels run as Python, and each intrinsic needs a Python twin.
INTERPRETED = bool(config.DISABLE_JIT)

# Never `nnan` or `ninf`: a NaN has to reach the convergence test.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}

# Leaves allocate nothing, so they can do without reference counts, whose atomic updates would
# make threads queue for every slice. Only kernels call them, so they need no Python wrapper.
_LEAF = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}


def _decorator(compiler: type, **options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        if INTERPRETED:
            return np.errstate(all="ignore")(function)  # compiled code gives inf and NaN in silence
        dispatcher = njit(pipeline_class=compiler, **_OPTIONS | options)(function)
        if compiler is KernelCompiler:  # a leaf has no machine code of its own to keep
            keep_on_disk(dispatcher, "parallel" if options.get("parallel") else "serial")
        return dispatcher

    return decorate


kernel = _decorator(KernelCompiler)
parallel_kernel = _decorator(KernelCompiler, parallel=True)
leaf = _decorator(PartCompiler, **_LEAF)
summing_leaf = _decorator(PartCompiler, **_LEAF, fastmath={"contract", "reassoc"})
inlined = njit(inline="always")


@functools.cache
def serial_twin(parallel: Any) -> Any:
    """A `parallel_kernel` compiled for one thread."""
    if INTERPRETED:
        return parallel
    source = parallel.py_func
    return kernel(FunctionType(source.__code__, source.__globals__, argdefs=source.__defaults__))


@intrinsic
def _stack_block(_context: Any) -> Any:
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        # Blocks exactly 4 KiB apart would look to the processor as if they overlapped.
        data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), size=BLOCK + 40)
        data.align = 64
        array = context.make_array(kind)(context, builder)
        length, stride = (context.get_constant(types.intp, n) for n in (BLOCK, 8))
        populate_array(array, data, [length], [stride], stride, None)
        return array._getvalue()

    return kind(), generate


#: Gives an uninitialised array of BLOCK doubles on the caller's stack.
stack_block = functools.partial(np.empty, BLOCK) if INTERPRETED else _stack_block
