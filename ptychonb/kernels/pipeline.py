"""Numba's compiler, without the work that kernels have no use for.

Numba optimises a function three times and makes machine code of it, and then does all that again in each
caller. Here a subroutine stays as LLVM's text, and a kernel is optimised once, with all that it calls.
"""

from copy import copy
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_NEEDLESS = ("inline_closure_likes", "nopython_rewrites")
"""Kernels have no closures, and no expressions on whole arrays."""


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Packs are vectors already, and loops over them gain nothing by being unrolled."""
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _SubroutineLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """With no machine code, there is none to tell of its Python globals."""
        codegen = copy(self._codegen)
        codegen.set_env = lambda name, environment: None
        return codegen


class KernelPipeline(Compiler):
    library_type: Any = _KernelLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library_type(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS]
            pipeline.finalize()
        return pipelines


class SubroutinePipeline(KernelPipeline):
    library_type = _SubroutineLibrary
