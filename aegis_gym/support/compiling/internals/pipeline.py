"""numba's pipeline, less the work that our kernels do not need.

If a later numba renames a method that is overridden here, it is not called, which only costs time.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags


class _QuickFlags(Flags):
    """numba looks its flags up in a dict for each array access, and rebuilds all their values."""

    def __hash__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _QuickFlags) and self._values == other._values


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Without the first of numba's two rounds, which serves its counting of references."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _HelperLibrary(JITCodeLibrary):
    """numba would optimise a helper and generate machine code for it, and then do both again for
    every caller above it. Here that is left to the kernel that inlines it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """numba writes to one variable of each function, so that alone is given to the machine."""
        whole: Any = self._final_module  # type: ignore[has-type]
        variables = (str(one) for one in whole.global_variables if "NumbaEnv" in one.name)
        empty = self._codegen._create_empty_module(self.name)
        self._finalize_dynamic_globals()
        self._final_module = binding.parse_assembly("\n".join([str(empty), *variables]))
        super()._finalize_final_module()
        self._variables, self._final_module = self._final_module, whole


class Pipeline(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state, collects = self.state, gc.isenabled()
        is_helper, state.flags = state.flags.no_cpython_wrapper, _QuickFlags(state.flags)
        library = _HelperLibrary if is_helper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        if not is_helper:
            state.library.enable_object_caching()
        gc.disable()  # Each collection would go through all that numba has built so far.
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()
