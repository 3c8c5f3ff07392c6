"""Numba's compiler, cut down to the passes that a kernel needs.

A kernel has no arrays, closures or changes of type, so the passes for those find nothing. They, and
the repeated typing of the same few operations, are most of the time that a long kernel takes.
"""

import gc
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    typed_passes.NopythonTypeInference,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Lean(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = PassManager("nopython")
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        self.state.typingctx = _Remembering(self.state.typingctx)
        return [passes]


class _Remembering:
    """A typing context that resolves each call once."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._resolve = cache(
            lambda function, args: context.resolve_function_type(function, args, {})
        )

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        if keywords:
            return self._context.resolve_function_type(function, args, keywords)
        return self._resolve(function, tuple(args))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def compiled(function: Callable[..., None], signature: str) -> Any:
    collecting = gc.isenabled()
    gc.disable()
    try:
        return numba.cfunc(signature, error_model="numpy", pipeline_class=_Lean)(function)
    finally:
        if collecting:
            gc.enable()
