"""Numba's compiler, without the work that kernels have no use for.

Numba optimises a function three times and makes machine code of it, and then does all that again in each
caller. Here a subroutine stays as LLVM's text, and a kernel is optimised once, with all that it calls.
"""

from copy import copy
from itertools import chain
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_NEEDLESS = {
    "closures": ("inline_closure_likes", "make_function_op_code_to_jit_function"),
    "expressions on whole arrays": ("nopython_rewrites",),
    "with blocks": ("ir_processing", "with_lifting"),
    "inlining by Numba": ("inline_inlinables", "inline_overloads"),
    "demands for literals": ("find_literally", "literal_unroll", "LiteralPropagation"),
    "references to drop": ("ir_legalization",),
}
"""What kernels do not have, and Numba's passes for it."""


class _KernelLibrary(JITCodeLibrary):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        self._linking_libraries = list(reversed(_callees(self, {})))  # the linker keeps what is called so far
        super().finalize()

    def serialize_using_object_code(self) -> tuple[str, str, tuple[bytes, bytes]]:
        """For the cache. Numba adds the bitcode, for callers to inline, and parses it at each load.

        No kernel calls another, so a module that just names the functions will do.
        """
        names = "\n".join(
            f'define void @"{each.name}"() {{ ret void }}' for each in self.get_defined_functions()
        )
        return self.name, "object", (self._get_compiled_object(), llvm.parse_assembly(names).as_bitcode())

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Packs are vectors already, and loops over them gain nothing by being unrolled."""
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _SubroutineLibrary(_KernelLibrary):
    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """With no machine code, there is none to tell of its Python globals."""
        codegen = copy(self._codegen)
        codegen.set_env = lambda name, environment: None
        return codegen


def _callees(library: _KernelLibrary, found: dict[Any, None]) -> dict[Any, None]:
    """Direct and indirect ones, each after all that it calls."""
    for callee in library._linking_libraries:
        if callee not in found and isinstance(callee, _SubroutineLibrary):
            _callees(callee, found)
        found[callee] = None
    return found


class KernelPipeline(Compiler):
    library_type: Any = _KernelLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library_type(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipelines, needless = super().define_pipelines(), set(chain(*_NEEDLESS.values()))
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0].name() not in needless]
            pipeline.finalize()
        return pipelines


class SubroutinePipeline(KernelPipeline):
    library_type = _SubroutineLibrary
