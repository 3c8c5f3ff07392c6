"""A user's own scheme, from stages such as `Y = X + h*f(X) + g(X)*dW`.

A value is a scalar, a vector over the state, a vector over the Wiener processes, or a matrix
from those to the state. Operations between vectors go entry by entry.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ergostep.errors import suggest
from ergostep.formula.arithmetic import NAMED, Arithmetic, Definition, Frame
from ergostep.formula.expression import ZERO, Expr, wrap
from ergostep.formula.functions import FUNCTIONS
from ergostep.formula.parser import NAME, FormulaError, Term, names_in, normalise, parse
from ergostep.schemes.stages import Matrix, Stages, Vector, vector

_DRAW = re.compile(r"(dW|xi)([2-9]?)")
_ARITY = {"f": 1, "g": 1, "df": 2, "dg": 2}


class StageError(FormulaError):
    """A mistake in the stage at `index`, or in the output map if that is None."""

    def __init__(self, index: int | None, message: str) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class _Vector:
    entries: Vector
    over: str
    """Either "state" or "noise"."""


def _describe(value: Any) -> str:
    if isinstance(value, _Vector):
        return f"a {value.over} vector"
    return "a matrix" if isinstance(value, Matrix) else "a scalar"


class _Algebra(Arithmetic):
    def __init__(self, stages: Stages, names: Mapping[str, Any]) -> None:
        """`names` are the study's. Its coordinates are seen only through definitions."""
        self.stages, self.study = stages, Arithmetic(names)
        given = {k: v for k, v in names.items() if isinstance(v, float | np.ndarray | Definition)}
        super().__init__({**given, "X": _Vector(stages.x, "state"), "h": stages.h})

    def lookup(self, name: str) -> Any:
        if name not in self.names and (draw := _DRAW.fullmatch(name)):
            xi = self.stages.draw()
            self.names[f"xi{draw[2]}"] = _Vector(xi, "noise")
            self.names[f"dW{draw[2]}"] = _Vector(xi * self.stages.sqrt_h, "noise")
        if name in _ARITY and name not in self.names:
            raise FormulaError(f"'{name}' needs its argument, as in {name}(X).")
        if name not in self.names and name not in FUNCTIONS:
            raise FormulaError(f"'{name}' is an unknown name. {suggest(name, [*self.names, 'dW'])}")
        return super().lookup(name)

    def _entrywise(self, operation: Callable[..., Any], values: Sequence[Any]) -> Any:
        vectors = [value for value in values if isinstance(value, _Vector)]
        if any(isinstance(v, Matrix) for v in values) or len({v.over for v in vectors}) > 1:
            raise _mismatch(values)
        if not vectors:
            return operation(*values)
        shape = vectors[0].entries.shape
        columns = [
            v.entries if isinstance(v, _Vector) else np.full(shape, v, object) for v in values
        ]
        rows = zip(*columns, strict=True)
        return _Vector(vector(wrap(operation(*row)) for row in rows), vectors[0].over)

    def total(self, values: Sequence[Any]) -> Any:
        if not values or not all(isinstance(value, Matrix) for value in values):
            return self._entrywise(lambda *row: Arithmetic.total(self, row), values)
        columns = zip(*(matrix.columns for matrix in values), strict=True)
        sums = [{i: sum((c[i] for c in same), ZERO) for i in same[0]} for same in columns]
        return Matrix(values[0].height, sums)

    def multiply(self, left: Any, right: Any) -> Any:
        if isinstance(right, Matrix):
            left, right = right, left
        if not isinstance(left, Matrix):
            return self._entrywise(super().multiply, [left, right])
        if isinstance(right, _Vector) and right.over == "noise":
            return _Vector(left @ right.entries, "state")
        if isinstance(right, float | Expr):
            return left.with_entries(lambda entries: [entry * right for entry in entries])
        raise _mismatch([left, right])

    def divide(self, left: Any, right: Any) -> Any:
        if isinstance(left, Matrix):
            return self.multiply(left, self.divide(1.0, right))
        return self._entrywise(super().divide, [left, right])

    def operate(self, name: str, args: Sequence[Any]) -> Any:
        return self._entrywise(lambda *row: Arithmetic.operate(self, name, row), args)

    def expand(self, name: str, args: Sequence[Any], frame: Frame) -> Any:
        return self._entrywise(lambda *row: self.study.expand(name, row, frame), args)

    def as_expression(self, value: Any) -> Expr:
        if not isinstance(value, float | Expr):
            raise FormulaError(f"a long sum needs scalar terms, and these are {_describe(value)}.")
        return wrap(value)

    def call(self, name: str, args: Sequence[Any]) -> Any:
        if name not in _ARITY:
            return super().call(name, args)
        if len(args) != _ARITY[name]:
            raise FormulaError(
                "write f(Y), g(Y), or df(Y, V) and dg(Y, V) for their slopes along V."
            )
        s, (y, *direction) = (
            self.stages,
            [self.state_vector(arg, f"{name}'s argument") for arg in args],
        )

        def evaluate(functions: Sequence[Expr]) -> Vector:
            return s.slope(functions, y, direction[0]) if direction else s.at(functions, y)

        if name[-1] == "f":
            return _Vector(evaluate(s.model.drift), "state")
        return s.g(s.x).with_entries(evaluate)

    def state_vector(self, value: Any, role: str) -> Vector:
        if not isinstance(value, _Vector) or value.over != "state":
            raise FormulaError(f"{role} must be a state vector like X, and is {_describe(value)}.")
        return value.entries

    def assign(self, stage: str) -> Any:
        match = re.fullmatch(rf"\s*({NAME}'*)\s*=(.*)", normalise(stage), re.DOTALL)
        if not match:
            raise FormulaError("is not a stage. Write `name = formula`, as in Y = X + h*f(X).")
        name, term = match[1], parse(match[2])
        if name in self.names or name in _ARITY or _DRAW.fullmatch(name):
            raise FormulaError(f"'{name}' already has a value. Choose a new name, such as {name}'.")
        self.names[name] = self._solve(name, term) if name in names_in(term) else self(term)
        return self.names[name]

    def _solve(self, name: str, term: Term) -> _Vector:
        def image(y: Vector) -> Vector:
            self.names[name] = _Vector(y, "state")
            return self.state_vector(self(term), "an implicit stage")

        return _Vector(self.stages.solve(image, guess=self.stages.x), "state")


def _mismatch(values: Sequence[Any]) -> FormulaError:
    kinds = " with ".join(dict.fromkeys(map(_describe, values)))
    return FormulaError(f"cannot combine {kinds}. Noise enters the state as g(X)*dW.")


def is_entrywise(texts: Sequence[str]) -> bool:
    """Whether no stage is implicit or takes a slope. One that cannot be read is reported later."""
    for text in texts:
        name, _, formula = normalise(text).partition("=")
        with suppress(FormulaError):
            if {name.strip(), "df", "dg"} & names_in(parse(formula), NAMED):
                return False
    return True


def run_stages(
    texts: Sequence[str], observe: str | None, names: Mapping[str, Any], s: Stages
) -> Vector:
    """The last stage is the next state. A stage with its own name on the right is implicit."""
    algebra = _Algebra(s, names)
    index: int | None = None
    try:
        for index in range(len(texts)):
            value = algebra.assign(texts[index])
        next_state, index = algebra.state_vector(value, "the last stage"), None
        if observe:
            s.observed = algebra.state_vector(algebra(parse(observe)), "the observed point")
    except FormulaError as error:
        raise StageError(index, str(error)) from None
    return next_state
