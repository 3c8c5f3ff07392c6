"""Differential operators on a grid, with a coefficient c_alpha for each multi-index alpha:

A u = the sum of c_alpha d^alpha u,        A* rho = the sum of (-d)^alpha (c_alpha rho).
"""

from dataclasses import dataclass

import numpy as np

from ergostep.formula.expression import ZERO, Expr
from ergostep.model.sde import Model
from ergostep.reference.grid import Grid, Orders, derivative_matrix
from ergostep.status import Cause, Unavailable


def orders_of(dimension: int, *axes: int) -> Orders:
    return tuple(axes.count(i) for i in range(dimension))


@dataclass(frozen=True)
class Operator:
    """The sum of coefficient * derivative over `terms`."""

    grid: Grid
    terms: dict[Orders, np.ndarray]

    def apply(self, function: np.ndarray) -> np.ndarray:
        parts = (c * self.grid.differentiate(function, orders) for orders, c in self.terms.items())
        return sum(parts, np.zeros(self.grid.size))

    def adjoint(self, density: np.ndarray) -> np.ndarray:
        parts = (
            (-1) ** sum(orders) * self.grid.differentiate(c * density, orders)
            for orders, c in self.terms.items()
        )
        return sum(parts, np.zeros(self.grid.size))

    def matrix(self) -> np.ndarray:
        matrix = np.zeros((self.grid.size, self.grid.size))
        for orders, coefficient in self.terms.items():
            factors = map(derivative_matrix, self.grid.axes, orders)
            term = np.ones((1, 1))
            for factor in factors:
                term = np.kron(term, factor)
            term *= coefficient[:, None]
            matrix += term
        return matrix


def generator_terms(model: Model) -> dict[Orders, Expr]:
    """The coefficient of each derivative in L."""
    d = model.dimension
    terms = {orders_of(d, i): f for i, f in enumerate(model.drift) if f is not ZERO}
    for (i, j), a in model.covariance.items():
        if i <= j:
            terms[orders_of(d, i, j)] = a / 2 if i == j else a
    return terms


def generator(model: Model, grid: Grid) -> Operator:
    terms = generator_terms(model)
    return Operator(grid, dict(zip(terms, on_grid(model, [*terms.values()], grid), strict=True)))


def on_grid(model: Model, functions: list[Expr], grid: Grid) -> np.ndarray:
    return require_finite(model.at(functions, grid.points))


def require_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise Unavailable(Cause.NOT_FINITE)
    return values
