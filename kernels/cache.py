"""Keeping compiled kernels on disk, under names that change with the sources they came from.

Numba watches only a function's own file, and its cache outlives an upgrade, so on its own it would
go on running the old version of a leaf or a constant from another file.
"""

import contextlib
import functools
import hashlib
import re
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm

from .internals import TRUSTED, find

_FOLDER = Path(__file__).parent
_IMPORT = re.compile(rb"^[ \t]*(?:from|import) (?:\([^)]*\)|.)*", re.MULTILINE)


@functools.cache
def _source(module: str) -> bytes:
    return (_FOLDER / f"{module}.py").read_bytes()


@functools.cache
def _imported(module: str) -> set[str]:
    """The kernel modules that are named in the import statements of `module`."""
    words = re.findall(r"\w+", b" ".join(_IMPORT.findall(_source(module))).decode())
    return {word for word in words if (_FOLDER / f"{word}.py").is_file()}


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of `module` and of every kernel module that it imports, however indirectly."""
    used = {"__init__", module}
    while unseen := {name for user in used for name in _imported(user)} - used:
        used |= unseen
    return hashlib.sha256(b"\0".join(map(_source, sorted(used)))).hexdigest()[:16]


class _LeanResults(find("numba.core.caching:CompileResultCacheImpl", object)):  # type: ignore[misc]
    """Beside its machine code, a kernel's file holds its LLVM module, for callers that inline it.

    Parsing that takes a third of the time of loading. So it waits until such a caller comes, and
    Numba gets a module that only names the entry point.
    """

    def rebuild(self, context: Any, saved: Any) -> Any:
        (name, kind, (code, module)), function, *rest = saved
        entry = f'define void @"{function.llvm_cpython_wrapper_name}"() {{ ret void }}'
        library = name, kind, (code, llvm.parse_assembly(entry).as_bitcode())
        result = super().rebuild(context, (library, function, *rest))
        result.library._get_module_for_linking = functools.partial(llvm.parse_bitcode, module)
        return result


class _OptionalCache(find("numba.core.caching:FunctionCache", object)):  # type: ignore[misc]
    """A full disk or another user's file costs a compilation, not the solve."""

    _impl_class = _LeanResults

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import and register all that its compiler knows, which takes longer
        # than a large solve. Machine code needs only the memory manager.
        find("numba.core.runtime:rtsys").initialize(context)
        with contextlib.suppress(OSError):
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any, variant: str) -> None:
    """Cache what `dispatcher` compiles, if its sources can be read and some folder written.

    Numba does not key on options either, so `variant` tells apart the builds of one function.
    """
    function = dispatcher.py_func
    with contextlib.suppress(OSError, RuntimeError):  # Numba's error when no folder is writable
        fingerprint = _fingerprint(function.__module__.rpartition(".")[2])
        name = f"{function.__name__}_{variant}_{fingerprint}"
        function.__qualname__ = name if TRUSTED else f"{name}_stock"
        if TRUSTED:
            dispatcher._cache = _OptionalCache(function)
        else:
            getattr(dispatcher, "enable_caching", lambda: None)()
