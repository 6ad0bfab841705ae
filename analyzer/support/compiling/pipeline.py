"""numba's passes, without those that our kernels do not need. The machine code is as quick."""

from typing import Any

from numba.core import codegen, compiler, postproc
from numba.core.compiler_machinery import LoweringPass, PassManager, _pass_registry

from analyzer.support.compiling import shortcuts

_IDLE_PASSES = {
    "with_lifting",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "dump_parfor_diagnostics",
    "rewrite_semantic_constants",
    "dead_branch_prune",
}
_CLOSURE_PASSES = {"inline_closure_likes", "make_function_op_code_to_jit_function"}
_ARRAY_PASSES = {"nopython_rewrites", "ir_legalization"}
"""They fuse expressions of arrays, and mark where each array is freed."""


class _Library(codegen.JITCodeLibrary):
    counts_references = True

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # It unpacks the arguments, once a call, and is often the larger part.
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def add_linking_library(self, library: Any) -> None:
        for one in (library, *(library._linking_libraries if isinstance(library, _StepLibrary) else ())):
            if one not in self._linking_libraries:
                super().add_linking_library(one)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self.counts_references:  # A first round removes the counts that cancel, which hinder the second.
            self._run_passes(opt=1, loop_vectorize=False, slp_vectorize=False, cost="cheap")
        self._run_passes()

    def _run_passes(self, **options: Any) -> None:
        passes, builder = self._codegen._module_pass_manager(**options)
        passes.run(self._final_module, builder)


class _StepLibrary(_Library):
    def finalize(self) -> None:
        """The kernel that Python calls does that, with the steps of this step."""
        self._finalized = True


class _Passes(PassManager):
    def _runPass(self, index: int, one: Any, state: Any) -> None:
        """Without the events, timings and checks that serve those who work on numba."""
        one.analysis = self._analysis
        changed = one.run_initialization(state) | one.run_pass(state) | one.run_finalizer(state)
        if changed and _pass_registry.get(type(one)).mutates_CFG and not isinstance(one, LoweringPass):
            postproc.PostProcessor(state.func_ir).run()


class Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.flags.no_cfunc_wrapper = True
        kind = _StepLibrary if state.flags.no_compile else _Library
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.counts_references = state.flags.nrt
        state.library.enable_object_caching()
        nested = shortcuts.has_inner_functions(state.func_id.code)
        idle = _IDLE_PASSES.union(() if nested else _CLOSURE_PASSES, () if state.flags.nrt else _ARRAY_PASSES)
        usual, passes = compiler.DefaultPassBuilder.define_nopython_pipeline(state), _Passes("nopython")
        passes.passes = [one for one in usual.passes if one[0].name() not in idle]
        passes.finalize()
        return [passes]
