"""LLVM vectors with Python's operators, so that vector maths reads as formulas.

Nothing here has a fast-math flag, and multiply-adds are fused only where `fma` is written. So a
lane's result does not depend on the width of the vector, or on the other lanes.
"""

from dataclasses import dataclass
from typing import Any

from llvmlite import ir

FLOAT, INTEGER, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
_INDEX = ir.IntType(32)


def declare(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    module = builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


@dataclass(frozen=True)
class Vec:
    """Floats, unsigned 64-bit integers or a mask. Each operation emits one instruction."""

    builder: Any
    value: Any

    @classmethod
    def splat(cls, builder: Any, scalar: Any, width: int) -> "Vec":
        empty = ir.VectorType(scalar.type, width)(ir.Undefined)
        first = builder.insert_element(empty, scalar, _INDEX(0))
        return cls(
            builder, builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, width)(None))
        )

    @property
    def width(self) -> int:
        return self.value.type.count

    @property
    def is_float(self) -> bool:
        return self.value.type.element == FLOAT

    def like(self, other: "Vec | float") -> "Vec":
        if isinstance(other, Vec):
            return other
        return Vec.splat(self.builder, self.value.type.element(other), self.width)

    def emit(self, instruction: str, *others: "Vec | float") -> "Vec":
        operands = [self.value, *(self.like(other).value for other in others)]
        return Vec(self.builder, getattr(self.builder, instruction)(*operands))

    def intrinsic(self, name: str, *others: "Vec | float") -> "Vec":
        operands = [self.value, *(self.like(other).value for other in others)]
        kind = self.value.type
        suffix = f"v{self.width}{'f64' if self.is_float else 'i64'}"
        function = declare(self.builder, f"llvm.{name}.{suffix}", kind, [kind] * len(operands))
        return Vec(self.builder, self.builder.call(function, operands))

    def compare(self, relation: str, other: "Vec | float") -> "Vec":
        test = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_unsigned
        return Vec(self.builder, test(relation, self.value, self.like(other).value))

    def __add__(self, other: "Vec | float") -> "Vec":
        return self.emit("fadd" if self.is_float else "add", other)

    def __sub__(self, other: "Vec | float") -> "Vec":
        return self.emit("fsub" if self.is_float else "sub", other)

    def __mul__(self, other: "Vec | float") -> "Vec":
        return self.emit("fmul", other)

    def __truediv__(self, other: "Vec | float") -> "Vec":
        return self.emit("fdiv", other)

    def __neg__(self) -> "Vec":
        return self.emit("fneg")

    def __abs__(self) -> "Vec":
        return self.intrinsic("fabs")

    def __and__(self, other: "Vec | int") -> "Vec":
        return self.emit("and_", other)

    def __or__(self, other: "Vec | int") -> "Vec":
        return self.emit("or_", other)

    def __xor__(self, other: "Vec | int") -> "Vec":
        return self.emit("xor", other)

    def __invert__(self) -> "Vec":
        return self ^ 1

    def __lshift__(self, count: int) -> "Vec":
        return self.emit("shl", count)

    def __rshift__(self, count: int) -> "Vec":
        return self.emit("lshr", count)

    def __lt__(self, other: "Vec | float") -> "Vec":
        return self.compare("<", other)

    def __le__(self, other: "Vec | float") -> "Vec":
        return self.compare("<=", other)

    def __gt__(self, other: "Vec | float") -> "Vec":
        return self.compare(">", other)

    def fma(self, factor: "Vec | float", addend: "Vec | float") -> "Vec":
        """self * factor + addend, rounded once."""
        return self.intrinsic("fma", factor, addend)

    def where(self, mask: "Vec", other: "Vec | float") -> "Vec":
        """self where `mask` holds, and `other` elsewhere."""
        return Vec(
            self.builder, self.builder.select(mask.value, self.value, self.like(other).value)
        )

    def reinterpret(self) -> "Vec":
        """The bits of floats as integers, or the reverse."""
        kind = ir.VectorType(INTEGER if self.is_float else FLOAT, self.width)
        return Vec(self.builder, self.builder.bitcast(self.value, kind))

    def any(self) -> Any:
        packed = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", packed, packed.type(0))

    def joined(self, other: "Vec") -> "Vec":
        """Twice as wide."""
        return self._picked(other, range(2 * self.width))

    def part(self, first: int, width: int) -> "Vec":
        return self._picked(self, range(first, first + width))

    def _picked(self, other: "Vec", lanes: range) -> "Vec":
        mask = ir.VectorType(_INDEX, len(lanes))(list(lanes))
        return Vec(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))


def _address(builder: Any, data: Any, offset: Any, width: int) -> Any:
    element = data.type.pointee
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(element, width).as_pointer())


def load(builder: Any, data: Any, offset: Any, width: int) -> Vec:
    return Vec(builder, builder.load(_address(builder, data, offset, width), align=8))


def store(data: Any, offset: Any, vec: Vec) -> None:
    vec.builder.store(vec.value, _address(vec.builder, data, offset, vec.width), align=8)
