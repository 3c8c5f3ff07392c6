"""A generated kernel: its name, its cost and how many replicas it should hold."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from ergostep.files import digest
from ergostep.simulate import machine

WIDEST = 64
# What a kernel's numbers depend on besides its own source.
_RUNTIME = ("lanes", "maths", "rows", "streams", "vector")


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
        register = 8 if "+avx512f" in machine.processor()[1] else 4
        return min(register * self.registers, lanes_for(replicas))

    def compile(self, width: int, folder: Path) -> Callable[..., None]:
        """The kernel for `width` lanes, from the cache in `folder` if it is there and whole."""
        return machine.load(self.source, width, folder.resolve() / self.name)


def lanes_for(replicas: int) -> int:
    """The most lanes that this many replicas can use."""
    return min(WIDEST, max(4, 1 << (replicas - 1).bit_length()))
