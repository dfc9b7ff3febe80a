"""Numba's compiler, made to optimise each kernel and to turn it into machine code only once.

Left alone it does both for every *part* too: each leaf, the body of each parallel loop, and two
wrappers around that body. None of that code ever runs, since the kernel has its own copy.
"""

import gc
from typing import Any

from numba import config, types
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler


class _WorthSimplifying:
    """An LLVM module without its declarations and wrappers. Numba sets up passes for each."""

    def __init__(self, module: Any) -> None:
        self._module = module
        functions = () if module.name.endswith("wrapper") else module.functions
        self.functions = [function for function in functions if not function.is_declaration]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout
        super()._optimize_functions(_WorthSimplifying(module))


class _Part(_Library):
    """Code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        """The kernel's own optimisation covers it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Codegen(JITCPUCodegen):
    """A variant of the process's one code generator, which shares its memory and symbols."""

    def __init__(self, codegen: Any) -> None:
        self.__dict__.update(codegen.__dict__)


class _PartCodegen(_Codegen):
    _library_class = _Part

    def set_env(self, name: str, environment: Any) -> None:
        """A part has no memory in which to keep Python objects, and needs none."""


class _SerialCodegen(_Codegen):
    _library_class = _Library


class _ParallelCodegen(_SerialCodegen):
    def _module_pass_manager(self, **options: Any) -> Any:
        # Each function has had level 3 by itself. Once more, and a parallel loop would be
        # copied for every branch in the leaves.
        return super()._module_pass_manager(**{"opt": min(config.OPT, 2)} | options)


class PartCompiler(Compiler):
    """Compiles a function that only kernels call."""

    def __init__(self, typing: Any, target: Any, *rest: Any) -> None:
        def wrap(library: Any, function: Any, *arguments: Any, **options: Any) -> None:
            if not isinstance(library, _Part):
                # The caller keeps the arguments alive, so only a result needs reference counts.
                context = target.subtarget(enable_nrt=function.restype != types.none)
                context.create_cpython_wrapper(library, function, *arguments, **options)

        codegen = _PartCodegen(target.codegen())
        parts = target.subtarget(_internal_codegen=codegen, create_cpython_wrapper=wrap)
        super().__init__(typing, parts, *rest)


class KernelCompiler(PartCompiler):
    """All that Numba builds on the way is a part, except the kernel itself."""

    def __init__(self, typing: Any, target: Any, *rest: Any) -> None:
        super().__init__(typing, target, *rest)
        codegen = _ParallelCodegen if self.state.flags.auto_parallel.enabled else _SerialCodegen
        self.state.library = codegen(target.codegen()).create_library("kernel")
        self.state.library.enable_object_caching()

    def compile_extra(self, function: Any) -> Any:
        # The compiler makes so many objects that it pays to collect garbage only at the end.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()
