"""Numba's compiler, cut down to the passes that a kernel needs. All our use of its insides is here.

A kernel has no arrays, closures or changes of type, so the passes for those find nothing. With
them, and the repeated typing of the same few operations, 1,200 lines take 5 s instead of 1.6 s.
"""

import gc
from collections.abc import Callable
from functools import cache, partial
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


class _LeanCompiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = PassManager("nopython")
        for compiler_pass in _PASSES:
            passes.add_pass(compiler_pass)
        passes.finalize()
        self.state.typingctx = _CachedTyping(self.state.typingctx)
        return [passes]


class _CachedTyping:
    """A typing context that resolves each call once."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._resolve = cache(partial(context.resolve_function_type, kws={}))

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
        return numba.cfunc(signature, error_model="numpy", pipeline_class=_LeanCompiler)(function)
    finally:
        if collecting:
            gc.enable()
