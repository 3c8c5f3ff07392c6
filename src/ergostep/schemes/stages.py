"""The vocabulary in which a scheme is written: vectors of expressions, f, g and draws."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import (
    ROOT_STEP,
    STEP,
    ZERO,
    Expr,
    apply,
    lift_roots,
    substitute,
    symbol,
    symbols_of,
    total,
)
from ergostep.formula.implicit import fixed_point
from ergostep.formula.loops import spread
from ergostep.model.sde import Column, Langevin, Model
from ergostep.model.space import Segment, Space
from ergostep.schemes.chain import Chain

_UNLIKE = 1e4

Vector = np.ndarray
"""A one-dimensional array of expressions."""


def vector(entries: Iterable[Expr]) -> Vector:
    return np.array(list(entries), dtype=object)


@dataclass(frozen=True)
class Matrix:
    """A sparse matrix with a column for each Wiener process."""

    height: int
    columns: Sequence[Column]

    def __matmul__(self, weights: Vector) -> Vector:
        rows: list[list[Expr]] = [[] for _ in range(self.height)]
        for column, weight in zip(self.columns, weights, strict=True):
            for i, entry in column.items():
                rows[i].append(entry * weight)
        return vector(map(total, rows))

    def column(self, k: int) -> Vector:
        return vector(self.columns[k].get(i, ZERO) for i in range(self.height))

    def with_entries(self, change: Callable[[list[Expr]], Iterable[Expr]]) -> "Matrix":
        """The same pattern, with all entries passed through `change` at once."""
        entries = iter(change([entry for column in self.columns for entry in column.values()]))
        return Matrix(self.height, [{i: next(entries) for i in column} for column in self.columns])


class Stages:
    """What a scheme is written in: x, h, f, g, random variables and implicit solves."""

    h = STEP
    sqrt_h = ROOT_STEP

    def __init__(self, model: Model, noise: str, boundary: str = "reflect") -> None:
        self._given, self._boundary = model, boundary
        self.model = _seen_from_inside(model)
        self.x = vector(model.state)
        self.observed = self.x
        self._noise = noise
        self._draws: dict[Expr, str] = {}
        self._solves = 0
        self._inside: set[Expr] = set()

    def at(self, functions: Sequence[Expr], y: Vector) -> Vector:
        return vector(substitute(functions, dict(zip(self.x, y, strict=True))))

    def slope(self, functions: Sequence[Expr], y: Vector, direction: Vector) -> Vector:
        """The derivative of each function at y, along `direction`."""
        rows = jacobian(functions, self.model.state)
        entries = iter(self.at([entry for row in rows for entry in row.values()], y))
        return vector(total(next(entries) * direction[j] for j in row) for row in rows)

    def f(self, y: Vector) -> Vector:
        return self.at(self.model.drift, y)

    def g(self, y: Vector) -> Matrix:
        matrix = Matrix(len(self.x), self.model.diffusion)
        return matrix.with_entries(lambda entries: self.at(entries, y))

    def draw(self, count: int | None = None, noise: str | None = None) -> Vector:
        """Fresh variables of mean 0 and variance 1, by default one for each Wiener process."""
        lengths = [max(e.length or 0 for e in c.values()) or None for c in self.model.diffusion]
        lengths = lengths if count is None else [None] * count
        fresh = [symbol(f"xi{len(self._draws) + k}", n) for k, n in enumerate(lengths)]
        self._draws |= dict.fromkeys(fresh, noise or self._noise)
        return vector(fresh)

    def dW(self) -> Vector:
        return self.draw() * self.sqrt_h

    def solve(self, image: Callable[[Vector], Vector], guess: Vector) -> Vector:
        """The y near `guess` with y = image(y)."""
        self._solves += 1
        y = vector(symbol(f"y{self._solves}_{i}") for i in range(len(guess)))
        lengths = self._given.units.lengths
        if lengths.max() < _UNLIKE * lengths.min():
            return vector(fixed_point(list(y), list(image(y)), list(guess)))
        # Newton's tests add up the coordinates, so each is put in its own unit.
        units = 2.0 ** np.round(np.log2(lengths))
        return (
            vector(fixed_point(list(y), list(image(y * units) / units), list(guess / units)))
            * units
        )

    def confine(self, y: Vector) -> Vector:
        """y after the boundary rule. At a wall, a momentum turns round."""
        y, n = y.copy(), len(self.model.forces)
        for i, space in enumerate(self.model.spaces):
            if (
                isinstance(space, Segment)
                and self._boundary != "truncate"
                and y[i] not in self._inside
            ):
                inside, sense = space.reflected(y[i])
                if self._boundary == "project":
                    inside = space.nearest(y[i])
                    sense = 1 - 2 * apply("less", ZERO, apply("abs", inside - y[i]))
                if isinstance(self.model, Langevin):
                    y[n + i] *= sense
                y[i] = inside
                self._inside.add(inside)
        return y

    def finish(self, next_state: Vector) -> Chain:
        next_state = vector(map(spread, next_state, (x.length for x in self.x)))
        next_state = self.confine(next_state)
        if self._boundary == "truncate":
            self.observed = vector(map(_nearest, self.model.spaces, self.observed))
        elif any(a is not b for a, b in zip(self.observed, self.x, strict=True)):
            self.observed = self.confine(self.observed)
        used = symbols_of([*next_state, *self.observed])
        draws = {xi: noise for xi, noise in self._draws.items() if xi in used}
        return Chain(self._given, tuple(next_state), tuple(self.observed), draws)


def _nearest(space: Space, x: Expr) -> Expr:
    return space.nearest(x) if isinstance(space, Segment) else x


def _seen_from_inside(model: Model) -> Model:
    """Beyond a wall, where a stage may land, coefficients are those at the nearest point inside."""
    if not model.has_walls:
        return model
    nearest = dict(zip(model.state, map(_nearest, model.spaces, model.state), strict=True))
    return model.with_coefficients(lambda functions: substitute(lift_roots(functions), nearest))
