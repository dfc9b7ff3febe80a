"""Compiler options and scratch memory shared by all kernels."""

from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Singles = NDArray[np.float32]
Ints = NDArray[np.integer[Any]]

#: Links or states handled at a time, so that a loop's temporaries stay in the first cache.
BLOCK = 512

#: Added to decaying recurrences, whose tails would otherwise turn into slow denormal numbers.
TINY = 1e-140

# Never `nnan` or `ninf`: a NaN has to reach the convergence test.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

# Leaves allocate nothing, so they can do without reference counts, whose atomic updates would
# make threads queue for every slice. Only kernels call them, so they need no Python wrapper.
_LEAF = {
    "cache": True,
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
}
leaf = njit(**_LEAF, **OPTIONS)
summing_leaf = njit(**_LEAF, **{**OPTIONS, "fastmath": {"contract", "reassoc"}})


@intrinsic
def stack_block(_context: Any) -> Any:
    """An uninitialised array of BLOCK doubles on the caller's stack."""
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
