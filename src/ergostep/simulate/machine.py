"""A kernel's machine code: compiled by Numba, cached on disk, and loaded without Numba.

Importing Numba and reading its own cache take over a second, which every job would pay. Its
cache also misses edits to imported functions, and raises on a truncated file.
"""

import ctypes
import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ergostep.files import atomic, digest, locked

_ENTRY = "advance"
_SIGNATURE = (
    "void(CPointer(f8), CPointer(u8), CPointer(f8), CPointer(f8), CPointer(f8), CPointer(i8), "
    "i8, f8, f8)"
)
_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6, ctypes.c_int64, *[ctypes.c_double] * 2)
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


def optimised_module(source: str, width: int) -> Any:
    import numba

    # The source is generated from a graph of operations, and holds no text of the user's.
    names: dict[str, Any] = {"WIDTH": width, "__name__": "kernel"}
    exec(compile(source, "<kernel>", "exec"), names)
    function = numba.cfunc(_SIGNATURE, error_model="numpy")(names[_ENTRY])
    module = llvm.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = _ENTRY
    return module


def assembly(source: str, width: int) -> str:
    return _target().emit_assembly(optimised_module(source, width))


@cache
def load(source: str, width: int, folder: Path) -> Callable[..., None]:
    """From the cache in `folder`, if it is there and whole. Damaged code must never run."""
    path = folder / f"{width}-{digest(processor(), llvmlite.__version__)}.o"
    code = _read(path)
    if code is None:
        # One job compiles while the others wait.
        with locked(path.with_suffix(".lock")):
            code = _read(path)
            if code is None:
                code = _target().emit_object(optimised_module(source, width))
                with atomic(path) as scratch:
                    scratch.write_bytes(code + _checksum(code))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function: Any = _PROTOTYPE(engine.get_function_address(_ENTRY))
    function.engine = engine  # The code lives as long as its engine.
    return function


def _checksum(code: bytes) -> bytes:
    return hashlib.blake2b(code, digest_size=_CHECKSUM_BYTES).digest()


def _read(path: Path) -> bytes | None:
    stored = path.read_bytes() if path.exists() else b""
    code = stored[:-_CHECKSUM_BYTES]
    return code if stored[-_CHECKSUM_BYTES:] == _checksum(code) else None
