"""A numba pipeline for functions that only ever run inlined in a kernel.

numba would optimise each such function and generate machine code for it, and then do both again for
every caller above it. Here that is left to the kernel, which halves the time of a first run. If a
later numba renames the two methods below, they are simply not called, and compiling is slower.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _SourceLibrary(JITCodeLibrary):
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


class InlinedOnly(Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _SourceLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)
