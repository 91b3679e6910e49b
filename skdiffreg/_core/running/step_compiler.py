"""A compiler for functions that only kernels call, which leaves the work to those kernels.

numba optimises each function's module and makes machine code of it, and does both again for the
copy in each caller. Sparing a step its own turn takes numba's internals, so a release that is
newer than those tried compiles steps in the usual way, which takes longer.
"""

from types import SimpleNamespace
from typing import Any

import numba

_NEWEST_TRIED = (0, 68)


def step_options() -> dict[str, Any]:
    """Return the option that selects this compiler, or none if this numba may not suit it."""
    if tuple(map(int, numba.__version__.split(".")[:2])) > _NEWEST_TRIED:
        return {}
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class LinkedOnly(JITCodeLibrary):
        """Code that is only ever copied into another library, and so has no address."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        @property
        def codegen(self) -> Any:
            """Numba's generator, but for storing Python objects beside machine code."""
            new_module = self._codegen._create_empty_module
            return SimpleNamespace(_create_empty_module=new_module, set_env=lambda *_: None)

    class StepCompiler(Compiler):
        def define_pipelines(self) -> Any:
            state, (pipeline,) = self.state, super().define_pipelines()
            state.library = LinkedOnly(state.targetctx.codegen(), state.func_id.func_qualname)
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ != "InlineClosureLikes"]
            return [pipeline]

    return {"pipeline_class": StepCompiler}
