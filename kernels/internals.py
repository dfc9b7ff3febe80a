"""The one door to Numba's private names, which any release may move or change.

They make compilation faster and kernels leaner, but no result needs them. So they are used only in
releases that were tested, and only if they are all there. Otherwise Numba is left to itself.
"""

import pkgutil
import re
from typing import Any

import numba

#: The newest release of Numba that the whole test suite has passed on.
NEWEST_TESTED = (0, 68)

# What `pipeline`, `cache` and `jit` call, override or pass as options.
_NEEDED = (
    "numba.core.caching:CompileResultCacheImpl.rebuild",
    "numba.core.caching:FunctionCache._impl_class",
    "numba.core.caching:FunctionCache._load_overload",
    "numba.core.caching:FunctionCache.load_overload",
    "numba.core.caching:FunctionCache.save_overload",
    "numba.core.cgutils:alloca_once",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module",
    "numba.core.codegen:JITCodeLibrary._get_module_for_linking",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary._optimize_functions",
    "numba.core.codegen:JITCPUCodegen._library_class",
    "numba.core.codegen:JITCPUCodegen._module_pass_manager",
    "numba.core.codegen:JITCPUCodegen.set_env",
    "numba.core.compiler:Compiler.compile_extra",
    "numba.core.cpu:CPUContext.create_cpython_wrapper",
    "numba.core.cpu:CPUTargetOptions._nrt",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper",
    "numba.core.runtime:rtsys.initialize",
    "numba.np.arrayobj:populate_array",
)


def find(name: str, otherwise: Any = None) -> Any:
    """The object that "module:attribute" names, if this Numba has it."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return otherwise


_RELEASE = tuple(int(number) for number in re.findall(r"\d+", numba.__version__)[:2])
#: Whether the private names may be used.
TRUSTED = _RELEASE <= NEWEST_TESTED and all(find(name) is not None for name in _NEEDED)
