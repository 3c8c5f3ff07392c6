"""A generated kernel, and its compiled forms in a cache on disk."""

import ast
import hashlib
import importlib.util
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from ergostep.files import cannot_write, digest, locked, write_text

WIDEST = 64
# What a kernel's numbers depend on besides its own source. Numba's cache does not notice edits
# to imported functions, so they are part of the kernel's name.
_RUNTIME = ("lanes", "maths", "rows", "streams", "vector")
_SIGNATURE = "void(f8[:, ::1], u8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[::1], f8, f8)"


@cache
def _runtime_digest() -> str:
    """Of the code alone: a new comment or docstring must not discard finished simulations."""
    code = []
    for name in _RUNTIME:
        tree = ast.parse(Path(__file__).with_name(f"{name}.py").read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        code.append(ast.unparse(tree))
    return digest(code)


@dataclass(frozen=True)
class Kernel:
    source: str
    """Python source that lacks only a value for WIDTH."""
    dimension: int
    summands: int
    noise_rows: int
    cost: float
    """Roughly how many multiply-adds one step takes."""

    @cached_property
    def name(self) -> str:
        return digest(self.source, _runtime_digest())

    @property
    def seconds(self) -> float:
        """A rough time for one step of one replica, in a full batch on a recent processor."""
        return self.cost * 2e-11

    @property
    def registers(self) -> int:
        """How many registers of replicas to keep in flight.

        A small kernel is a short chain of dependent operations, and needs several to keep the
        processor busy. A large one has enough to do with one.
        """
        return 8 if self.cost < 120 else 4 if self.cost < 1500 else 1

    def width(self, replicas: int) -> int:
        """How many replicas to hold at once. It changes the speed, and never a result."""
        from numba.core.registry import cpu_target

        features = cpu_target.target_context.codegen().magic_tuple()[2]
        register = 8 if "+avx512f" in features else 4
        return min(register * self.registers, lanes_for(replicas))

    def compile(self, width: int, folder: Path) -> Callable[..., None]:
        """The kernel for `width` lanes, from the cache in `folder` if it is there and whole."""
        return _compile(self, width, folder.resolve() / self.name)


def lanes_for(replicas: int) -> int:
    """The most lanes that this many replicas can use."""
    return min(WIDEST, max(4, 1 << (replicas - 1).bit_length()))


@cache
def _compile(kernel: Kernel, width: int, folder: Path) -> Callable[..., None]:
    import numba

    path = folder / f"width{width}" / "kernel.py"
    checksum = path.with_name("checksum")
    source = kernel.source.replace("\nload, store,", f"\nWIDTH = {width}\nload, store,", 1)
    # One job compiles while the others wait. Damaged machine code could crash or, worse, run.
    with locked(folder / f"width{width}.lock"):
        before = _contents(path.parent)
        if not checksum.exists() or checksum.read_bytes() != before.encode():
            shutil.rmtree(path.parent, ignore_errors=True)
            write_text(path, source)
        advance = _import(path, f"ergostep_kernel_{kernel.name}_{width}").advance
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""
        try:
            compiled = numba.njit(_SIGNATURE, cache=True, error_model="numpy", nogil=True)(advance)
        except OSError as error:
            raise cannot_write(path.parent / "__pycache__", error) from error
        finally:
            numba.config.CACHE_DIR = usual
        if (after := _contents(path.parent)) != before:
            write_text(checksum, after)
    return compiled


def _contents(folder: Path) -> str:
    files = sorted([*folder.glob("kernel.py"), *folder.glob("__pycache__/*.nb[ci]")])
    return digest([(file.name, hashlib.blake2b(file.read_bytes()).digest()) for file in files])


def _import(path: Path, name: str) -> Any:
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Without a bytecode file, which the checksum would not cover.
    exec(spec.loader.source_to_code(path.read_bytes(), str(path)), module.__dict__)
    return module
