"""The Ito SDE and its generator (Mattingly, Stuart and Tretyakov 2010, section 2):

dX = f(X) dt + g(X) dW,        L phi = f . grad phi + a : hess phi / 2,        a = g g^T.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ergostep.formula.derivative import along, jacobian
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import ZERO, Expr, symbol, total
from ergostep.model.space import Coordinate

Column = dict[int, Expr]
"""A vector field, as its entries that are not zero."""


def state_symbol(position: int) -> Expr:
    """Named by position, so that renaming a coordinate changes no kernel."""
    return symbol(f"x{position}")


@dataclass(frozen=True, eq=False)
class Model:
    coordinates: tuple[Coordinate, ...]
    drift: tuple[Expr, ...]
    diffusion: tuple[Column, ...]
    """The columns of g, one for each Wiener process."""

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

    def along(self, functions: Sequence[Expr], field: Column) -> list[Expr]:
        return along(functions, {self.state[i]: speed for i, speed in field.items()})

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

    def sample(self, count: int) -> np.ndarray:
        """Fixed scattered points: over each circle, and within 3 of the start on each line."""
        unit = np.random.default_rng(0).random((self.dimension, count))
        return np.array(
            [c.space.scatter(u, c.start) for c, u in zip(self.coordinates, unit, strict=True)]
        )

    def is_constant(self, functions: Sequence[Expr]) -> bool:
        """Whether the functions are constant to rounding, as sin(x)^2 + cos(x)^2 is."""
        values = self.at(functions, self.sample(512))
        return bool(np.all(np.ptp(values, axis=1) <= 4e-15 * np.abs(values).max(axis=1)))


@dataclass(frozen=True, eq=False)
class Langevin(Model):
    """Langevin dynamics. The state is the positions, then their momenta."""

    force: tuple[Expr, ...]
    mass: float
    friction: float
    beta: float
