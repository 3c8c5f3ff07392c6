"""The Ito SDE and its generator (Mattingly, Stuart and Tretyakov 2010, section 2):

dX = f(X) dt + g(X) dW,        L phi = f . grad phi + a : hess phi / 2,        a = g g^T.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ergostep.formula.derivative import along, jacobian
from ergostep.formula.evaluate import evaluate, rounding
from ergostep.formula.expression import ZERO, Expr, corners, symbol, symbols_of, total, walk
from ergostep.model.space import Coordinate
from ergostep.model.units import Units, natural_units

Column = dict[int, Expr]
"""A vector field, as its entries that are not zero."""


_SATURATING = ("tanh", "erf", "atan", "exp", "expm1")


def state_symbol(position: int) -> Expr:
    """Named by position, so that renaming a coordinate changes no kernel."""
    return symbol(f"x{position}")


@dataclass(frozen=True, eq=False)
class Model:
    coordinates: tuple[Coordinate, ...]
    drift: tuple[Expr, ...]
    diffusion: tuple[Column, ...]
    """The columns of g, one for each Wiener process."""
    energy: Expr | None = field(default=None, kw_only=True)
    """beta V, where the model was given by a potential V."""

    @cached_property
    def units(self) -> Units:
        return natural_units(self)

    @property
    def positions(self) -> int:
        """How many of the coordinates come before the momenta."""
        return self.dimension

    @property
    def forces(self) -> tuple[Expr, ...]:
        """What pushes each position."""
        return self.drift

    @cached_property
    def variances(self) -> list[Expr]:
        """The diagonal of a."""
        squares: list[list[Expr]] = [[] for _ in self.coordinates]
        for column in self.diffusion:
            for i, entry in column.items():
                squares[i].append(entry * entry)
        return [total(row) for row in squares]

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def on_torus(self) -> bool:
        return all(coordinate.space.period for coordinate in self.coordinates)

    @property
    def start(self) -> tuple[float, ...]:
        return tuple(coordinate.start for coordinate in self.coordinates)

    @cached_property
    def state(self) -> tuple[Expr, ...]:
        return tuple(state_symbol(i) for i in range(self.dimension))

    @property
    def diffusion_entries(self) -> list[Expr]:
        return [entry for column in self.diffusion for entry in column.values()]

    @cached_property
    def covariance(self) -> dict[tuple[int, int], Expr]:
        """The entries of a = g g^T that are not zero."""
        a: dict[tuple[int, int], Expr] = {}
        for column in self.diffusion:
            for i, left in column.items():
                for j, right in column.items():
                    a[i, j] = a.get((i, j), ZERO) + left * right
        return a

    def along(self, functions: Sequence[Expr], direction: Column) -> list[Expr]:
        return along(functions, {self.state[i]: speed for i, speed in direction.items()})

    def generator(self, functions: Sequence[Expr]) -> list[Expr]:
        """L phi = f . grad phi + a : hess phi / 2, for each function phi."""
        results = []
        for gradient in jacobian(functions, self.state):
            terms = [self.drift[i] * slope for i, slope in gradient.items()]
            for i, row in zip(gradient, jacobian(list(gradient.values()), self.state), strict=True):
                terms += [self.covariance.get((i, j), ZERO) * e / 2 for j, e in row.items()]
            results.append(total(terms))
        return results

    def ito_correction(self) -> list[Expr]:
        """The Ito drift less the Stratonovich drift: the sum of (g_k . grad) g_k / 2."""
        correction = [ZERO] * self.dimension
        for column in self.diffusion:
            for i, change in zip(column, self.along(list(column.values()), column), strict=True):
                correction[i] += change / 2
        return correction

    def at(self, functions: Sequence[Expr], points: Any) -> np.ndarray:
        """The functions at `points`, which has one array for each coordinate."""
        return evaluate(functions, dict(zip(self.state, points, strict=True)))

    def describe(self, point: np.ndarray, within: Sequence[Expr] = ()) -> str:
        """A point's first coordinates, or the first of those that `within` use."""
        used = symbols_of(within or self.state)
        pairs = zip(self.state, self.coordinates, point, strict=False)
        shown = [f"{c.name} = {value + 0:.4g}" for x, c, value in pairs if x in used]
        return ", ".join(shown[:4]) + ", ..." * (len(shown) > 4)

    def sample(self, count: int, lengths: np.ndarray | None = None) -> np.ndarray:
        """Fixed scattered points: over each circle, and within 3 lengths of the start on a line."""
        shares = np.random.default_rng(0).random((self.dimension, count))
        lengths = self.units.lengths if lengths is None else lengths
        rows = zip(self.coordinates, shares, lengths, strict=True)
        return np.array([c.space.scatter(u, c.start, length) for c, u, length in rows])

    def is_constant(self, functions: Sequence[Expr]) -> bool:
        """Whether the functions are constant as formulas, as sin(x)^2 + cos(x)^2 is.

        An analytic function that is constant near the start is so everywhere. One that only
        seems so has a corner, a part that has saturated, or a slope that is more than rounding.
        """
        varying = [function for function in functions if not function.uniform]
        if not varying or corners(varying):
            return not varying
        points = dict(zip(self.state, self.sample(512), strict=True))
        values = evaluate(varying, points)
        if not np.all(np.ptp(values, axis=1) <= 4e-15 * np.abs(values).max(axis=1)):
            return False
        inner = [e for e in walk(varying) if e.op in _SATURATING and not e.uniform]
        parts = evaluate(inner, points)
        if not np.all(np.ptp(parts, axis=1) > 1e-6 * np.abs(parts).max(axis=1)):
            return False
        slopes = [slope for row in jacobian(varying, self.state) for slope in row.values()]
        return bool(np.all(np.abs(evaluate(slopes, points)) <= 64 * rounding(slopes, points)))


@dataclass(frozen=True, eq=False)
class Langevin(Model):
    """Langevin dynamics. The state is the positions, then their momenta."""

    force: tuple[Expr, ...]
    mass: float
    friction: float
    beta: float

    @property
    def positions(self) -> int:
        return len(self.force)

    @property
    def forces(self) -> tuple[Expr, ...]:
        return self.force
