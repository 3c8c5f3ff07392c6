"""The values in a user's stages, and arithmetic on them.

A value is a scalar, a vector over the state, the positions or the Wiener processes, or a matrix
from the processes to the state. Operations go entry by entry, except a matrix times a vector of
draws.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ergostep.formula.arithmetic import Arithmetic, Definition, Frame
from ergostep.formula.expression import ZERO, Expr, wrap
from ergostep.formula.parser import FormulaError
from ergostep.model.sde import Langevin
from ergostep.schemes.stages import Matrix, Stages, Vector, vector

Over = Literal["state", "position", "noise"]


@dataclass(frozen=True)
class Typed:
    entries: Vector
    over: Over


def describe(value: Any) -> str:
    if isinstance(value, Typed):
        return f"a {value.over} vector"
    return "a matrix" if isinstance(value, Matrix) else "a scalar"


class Algebra(Arithmetic):
    def __init__(self, stages: Stages, names: Mapping[str, Any]) -> None:
        """`names` are the study's. Its coordinates are seen only through definitions."""
        self.stages, self.study = stages, Arithmetic(names)
        self.langevin = isinstance(stages.model, Langevin)
        self.rows = [i for column in stages.model.diffusion for i in column]
        self.diagonal = len(set(self.rows)) == len(self.rows) == len(stages.model.diffusion)
        given = {k: v for k, v in names.items() if isinstance(v, float | np.ndarray | Definition)}
        super().__init__({**given, "X": Typed(stages.x, "state"), "h": stages.h})

    def lengths(self, over: Over) -> list[int | None]:
        s = self.stages
        if over == "noise":
            return [s.x[next(iter(column))].length for column in s.model.diffusion]
        return [x.length for x in s.x[: len(s.model.forces) if over == "position" else None]]

    def converted(self, value: Any, over: Over) -> Vector | None:
        """Where each coordinate has its own noise, a draw and a diagonal are state vectors too."""
        s = self.stages
        if isinstance(value, Typed) and value.over == over:
            return value.entries
        if over != "state":
            return None
        if isinstance(value, Matrix) and (self.diagonal or len(value.columns) == 1):
            return value @ vector(wrap(1) for _ in value.columns)
        complete = self.diagonal and len(self.rows) == len(s.x[s.moving])
        if isinstance(value, Typed) and value.over == "noise" and complete:
            return Matrix(len(s.x), [{i: wrap(1)} for i in self.rows]) @ value.entries
        return None

    def entries(self, value: Any, over: Over, role: str) -> Vector:
        if (found := self.converted(value, over)) is None:
            like = {"state": "X", "position": "q", "noise": "xi"}[over]
            raise FormulaError(
                f"{role} must be a {over} vector like {like}, and is {describe(value)}."
            )
        return found

    def entrywise(self, operation: Callable[..., Any], values: Sequence[Any]) -> Any:
        arrays = [value for value in values if isinstance(value, Typed | Matrix)]
        if not arrays:
            return operation(*values)
        kinds = {value.over if isinstance(value, Typed) else "state" for value in arrays}
        over: Any = kinds.pop() if len(kinds) == 1 else "state"
        size = len(self.lengths(over))
        columns: list[Any] = [
            self.converted(v, over) if isinstance(v, Typed | Matrix) else [v] * size for v in values
        ]
        if any(column is None for column in columns):
            raise self._mismatch(values)
        return Typed(vector(wrap(operation(*row)) for row in zip(*columns, strict=True)), over)

    def total(self, values: Sequence[Any]) -> Any:
        if not values or not all(isinstance(value, Matrix) for value in values):
            return self.entrywise(lambda *row: Arithmetic.total(self, row), values)
        columns = zip(*(matrix.columns for matrix in values), strict=True)
        sums = [{i: sum((c[i] for c in same), ZERO) for i in same[0]} for same in columns]
        return Matrix(values[0].height, sums)

    def multiply(self, left: Any, right: Any) -> Any:
        if isinstance(right, Matrix):
            left, right = right, left
        if isinstance(left, Matrix) and isinstance(right, float | Expr):
            return left.with_entries(lambda entries: [entry * right for entry in entries])
        if isinstance(left, Matrix) and isinstance(right, Typed) and right.over != "state":
            # In Langevin dynamics, the noise of each position drives its momentum.
            own = [i - len(right.entries) for i in self.rows] if self.langevin else slice(None)
            return Typed(left @ right.entries[own], "state")
        return self.entrywise(super().multiply, [left, right])

    def divide(self, left: Any, right: Any) -> Any:
        if isinstance(left, Matrix):
            return self.multiply(left, self.divide(1.0, right))
        return self.entrywise(super().divide, [left, right])

    def operate(self, name: str, args: Sequence[Any]) -> Any:
        return self.entrywise(lambda *row: Arithmetic.operate(self, name, row), args)

    def expand(self, name: str, args: Sequence[Any], frame: Frame) -> Any:
        return self.entrywise(lambda *row: self.study.expand(name, row, frame), args)

    def as_expression(self, value: Any) -> Expr:
        if not isinstance(value, float | Expr):
            raise FormulaError(f"a long sum needs scalar terms, and these are {describe(value)}.")
        return wrap(value)

    def _mismatch(self, values: Sequence[Any]) -> FormulaError:
        kinds = " with ".join(dict.fromkeys(map(describe, values)))
        fix = "Write the step in q and p, or in X and g(X)*dW." if self.langevin else None
        return FormulaError(
            f"cannot combine {kinds}. {fix or 'Noise enters the state as g(X)*dW.'}"
        )
