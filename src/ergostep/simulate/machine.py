"""A kernel's machine code: compiled by Numba, cached on disk, and loaded without Numba.

Importing Numba and reading its own cache take over a second, which every job would pay. Its
cache also misses edits to imported functions, and raises on a truncated file.
"""

import ctypes
import hashlib
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ergostep.errors import RunError
from ergostep.files import atomic, digest, locked

_ENTRY = "advance"
_SIGNATURE = (
    "void(CPointer(f8), CPointer(u8), CPointer(f8), CPointer(f8), CPointer(f8), CPointer(i8), "
    "i8, f8, f8)"
)
# Numba's calling convention puts two pointers first, for a result and an exception.
_PROTOTYPE = ctypes.CFUNCTYPE(
    ctypes.c_int, *[ctypes.c_void_p] * 8, ctypes.c_int64, *[ctypes.c_double] * 2
)
_CONVENTION = 1
"""Raise it when the way to call a kernel changes, so that cached code is not used."""
_CHECKSUM_BYTES = 32


@cache
def processor() -> tuple[str, str]:
    """Its name and features. Numba's own variables override them, as they do for Numba."""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = "" if name == "generic" else llvm.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*processor(), opt=3, jit=True)


def _optimised_module(source: str, width: int) -> Any:
    import numba

    # The source is generated from a graph of operations, and holds no text of the user's.
    names: dict[str, Any] = {"WIDTH": width, "__name__": "kernel"}
    exec(compile(source, "<kernel>", "exec"), names)
    function = numba.cfunc(_SIGNATURE, error_model="numpy")(names[_ENTRY])
    module = llvm.parse_assembly(function.inspect_llvm())
    # The C wrapper needs symbols that only an imported Numba has, and one unresolved symbol
    # silently leaves others unlinked. So drop the wrapper, and call what it wraps.
    module.get_function(function.native_name).linkage = "internal"
    module.get_function(function.native_name.removeprefix("cfunc.")).name = _ENTRY
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(_target(), llvm.create_pipeline_tuning_options()))
    for needed in (f.name for f in module.functions if f.is_declaration):
        if not needed.startswith("llvm.") and not hasattr(ctypes.CDLL(None), needed):
            raise RunError(f"a kernel needs {needed}, which this system's C library lacks.")
    return module


@cache
def load(source: str, width: int, folder: Path) -> Callable[..., None]:
    """From the cache in `folder`, if it is there and whole. Damaged code must never run."""
    path = folder / f"{width}-{digest(processor(), llvmlite.__version__, _CONVENTION)}.o"
    code = _read(path)
    if code is None:
        # One job compiles while the others wait.
        with locked(path.with_suffix(".lock")):
            code = _read(path)
            if code is None:
                code = _target().emit_object(_optimised_module(source, width))
                with atomic(path) as scratch:
                    scratch.write_bytes(code + _checksum(code))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    unused = (ctypes.c_void_p * 1)(), (ctypes.c_void_p * 1)()
    function: Any = partial(_PROTOTYPE(engine.get_function_address(_ENTRY)), *unused)
    function.engine = engine  # The code lives as long as its engine.
    return function


def _checksum(code: bytes) -> bytes:
    return hashlib.blake2b(code, digest_size=_CHECKSUM_BYTES).digest()


def _read(path: Path) -> bytes | None:
    stored = path.read_bytes() if path.exists() else b""
    code = stored[:-_CHECKSUM_BYTES]
    return code if stored[-_CHECKSUM_BYTES:] == _checksum(code) else None
