"""What a scheme is: one step as expressions, and the vocabulary for writing it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ergostep.model.derivative import jacobian
from ergostep.model.expression import (
    ROOT_STEP,
    STEP,
    ZERO,
    Expr,
    substitute,
    symbol,
    symbols_of,
    total,
)
from ergostep.model.implicit import fixed_point
from ergostep.model.sde import Column, Model

# Order p needs the first 2p + 1 moments of the Gaussian.
_NOISE_ORDERS = {"two_point": 1, "three_point": 2}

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


@dataclass(frozen=True, eq=False)
class Step:
    """One step. The kernel, the transfer operator and the bias series all derive from it."""

    model: Model
    next_state: tuple[Expr, ...]
    observed: tuple[Expr, ...]
    """Where observables are evaluated: the state, unless the scheme has an output map."""
    draws: dict[Expr, str]
    """Each random variable, with its noise."""

    @property
    def has_output_map(self) -> bool:
        return self.observed != self.model.state

    def observe(self, functions: Sequence[Expr]) -> list[Expr]:
        return substitute(functions, dict(zip(self.model.state, self.observed, strict=True)))


class Stages:
    """What a scheme is written in: x, h, f, g, random variables and implicit solves."""

    h = STEP
    sqrt_h = ROOT_STEP

    def __init__(self, model: Model, noise: str) -> None:
        self.model = model
        self.x = vector(model.state)
        self.observed = self.x
        self._noise = noise
        self._draws: dict[Expr, str] = {}
        self._solves = 0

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
        count = len(self.model.diffusion) if count is None else count
        fresh = [symbol(f"xi{len(self._draws) + k}") for k in range(count)]
        self._draws |= dict.fromkeys(fresh, noise or self._noise)
        return vector(fresh)

    def dW(self) -> Vector:
        return self.draw() * self.sqrt_h

    def solve(self, image: Callable[[Vector], Vector], guess: Vector) -> Vector:
        """The y near `guess` with y = image(y)."""
        self._solves += 1
        y = vector(symbol(f"y{self._solves}_{i}") for i in range(len(guess)))
        return vector(fixed_point(list(y), list(image(y)), list(guess)))

    def finish(self, next_state: Vector) -> Step:
        used = symbols_of([*next_state, *self.observed])
        draws = {xi: noise for xi, noise in self._draws.items() if xi in used}
        return Step(self.model, tuple(next_state), tuple(self.observed), draws)


class NotApplicable(ValueError):
    """The mathematical reason why a scheme cannot be used on a model."""


@dataclass(frozen=True)
class Scheme:
    name: str
    stages: Callable[[Stages], Vector]
    """Returns the next state. Raises NotApplicable if the model does not suit."""
    order: int | None
    """The order of the stationary bias with Gaussian noise, if it is declared."""
    cost: str = ""
    needs: str = "any model"
    even: bool = False
    """Whether the bias has even powers of the step only, with Gaussian noise."""
    reaches_order: Callable[[Model], bool] = lambda model: True
    """Whether `order` holds on a model. Where it does not, the order is 1."""

    def declared_order(self, model: Model, noise: str) -> int | None:
        if self.order is None:
            return None
        return (
            min(self.order, _NOISE_ORDERS.get(noise, self.order))
            if self.reaches_order(model)
            else 1
        )

    def step(self, model: Model, noise: str) -> Step:
        stages = Stages(model, noise)
        return stages.finish(self.stages(stages))
