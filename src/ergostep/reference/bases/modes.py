"""Products of series, which grow, move and stretch until they hold a law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ergostep.formula.expression import Expr, corners, symbols_of
from ergostep.model.sde import Model
from ergostep.reference.bases.basis import (
    Observed,
    ProductBasis,
    Terms,
    Truncation,
    finite_at,
    has_jump,
    mesh,
)
from ergostep.reference.bases.series import DENSE_SIZE, Series
from ergostep.reference.thresholds import scale_of_mean

# The share of its scale by which `observe` may misplace a function's jump, or its corner. By hand.
_JUMP_FLOOR = 4e-4
_CORNER_FLOOR = 1e-6
# A density with a larger tail says too little of its shape to fit the series to. By hand.
_SHAPELESS = 0.1


@dataclass(frozen=True)
class Modes(ProductBasis):
    axes: tuple[Series, ...]
    target_tail: float = 1e-8
    """The tail that `finer` aims at. By hand."""

    @cached_property
    def g(self) -> np.ndarray:
        return mesh([axis.g for axis in self.axes]).prod(axis=0)

    @cached_property
    def one(self) -> np.ndarray:
        """The coefficients of the function 1. A density's integral is its product with these."""
        return self.from_nodes(self.g)

    @property
    def typical_points(self) -> np.ndarray:
        """Scattered over the middle of each axis, where the mass is."""
        middles = (axis.nodes[axis.size // 4 : -axis.size // 4] for axis in self.axes)
        strides = zip(middles, self.shape, (1, 7), strict=False)
        return np.array([x[np.arange(64) * stride % (size // 2)] for x, size, stride in strides])

    def from_nodes(self, values: np.ndarray) -> np.ndarray:
        return _transform(values, [axis.V for axis in self.axes])

    def to_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        return _transform(coefficients, [axis.V.T for axis in self.axes])

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return self.from_nodes(values * self.g[:, None])

    def masses(self, density: np.ndarray) -> np.ndarray:
        return self.to_nodes(density) * self.g

    def density_of(self, masses: np.ndarray) -> np.ndarray:
        return self.from_nodes((masses / self.g).T).T

    def adjoint(self, terms: Terms, density: np.ndarray) -> np.ndarray:
        total = np.zeros(self.size)
        for orders, c in terms.items():
            derivatives = [a.derivative_power(n).T for a, n in zip(self.axes, orders, strict=True)]
            total += _transform(self.from_nodes(c * self.to_nodes(density)), derivatives)
        return total

    def widths(self, density: np.ndarray) -> np.ndarray:
        return np.array([axis.scale for axis in self.axes])

    def observe(self, model: Model, functions: Sequence[Expr], density: np.ndarray) -> Observed:
        rows = [self._observe(model, phi, density) for phi in functions]
        mean, variance, centred, sources = map(np.array, zip(*rows, strict=True))
        scale = scale_of_mean(np.sqrt(np.abs(variance)), mean)
        return Observed(mean, variance, scale, centred, sources, np.zeros((2, len(functions))))

    def _observe(self, model: Model, phi: Expr, density: np.ndarray) -> tuple[Any, ...]:
        """Along a coordinate in which phi has a corner, many equal cells replace the nodes."""
        rough = symbols_of(corners([phi]))
        count = {1: 2**15, 2: 2**10}.get(len(rough), 2**7)
        rules = []
        for axis, x in zip(self.axes, model.state, strict=True):
            if x in rough:
                line, half_cell = np.linspace(*axis.span, 2 * count + 1, retstep=True)
                middles = line[1::2]
                cell_masses = axis.trials(middles).T * (2 * half_cell)
                rules.append((middles, np.ones(count), cell_masses, axis.tests(middles).T))
            else:
                rules.append((axis.nodes, axis.g, axis.V, axis.V))
        lines, g, trials, tests = zip(*rules, strict=True)
        (values,) = finite_at(model, [phi], mesh(lines))
        weights = mesh(g).prod(axis=0)
        rho = _transform(density, [matrix.T for matrix in trials])
        mass = rho * weights
        offset = values[np.argmax(mass)]
        mean = offset + (values - offset) @ mass / mass.sum()
        deviations = values - mean
        centred = _transform(deviations * weights, trials)
        return mean, deviations**2 @ mass, centred, _transform(deviations * rho, tests)

    def corner_floors(self, functions: Sequence[Expr]) -> np.ndarray:
        floors = [_JUMP_FLOOR if has_jump(phi) else _CORNER_FLOOR for phi in functions]
        return np.where([bool(corners([phi])) for phi in functions], floors, 0.0)

    def tail(self, field: np.ndarray, i: int) -> float:
        """The relative size of the highest coefficients along axis i."""
        highest = self.along(field, i)[-max(4, self.shape[i] // 12) :]
        return float(np.abs(highest).max() / (np.abs(field).max() or 1.0))

    def loss(self, field: np.ndarray) -> float:
        """The relative size of a field where it leaves the basis."""
        return max(self.tail(field, i) for i in range(len(self.axes)))

    def truncation(self, fields: Sequence[np.ndarray]) -> Truncation:
        return Truncation(tail=max(map(self.loss, fields)), bounds_error=True)

    def finer(self, fields: Sequence[np.ndarray], gain: float) -> "Modes | None":
        """Each axis grows as a Fourier axis does, and is fitted to the density."""
        density = fields[0]
        mass = self.masses(density)
        loss = self.loss(density)
        axes = []
        for i, axis in enumerate(self.axes):
            tail = np.clip(max(self.tail(field, i) for field in fields), self.target_tail, 0.1)
            wanted = math.log(self.target_tail) / math.log(tail) - 1
            most = 1.0 if axis.largest_size > DENSE_SIZE else 0.6
            size = axis.size + max(2, round(axis.size * max(0.1, gain * min(wanted, most))))
            if loss < _SHAPELESS:
                accuracy = float(np.clip(4 * loss, 1e-9, 0.2))
                axis = axis.fitted(self.along(density, i), self.along(mass, i).sum(1), accuracy)
            axes.append(axis.resized(size))
        if any(axis.size > axis.largest_size for axis in axes):
            return None
        return replace(self, axes=tuple(axes))


def _transform(values: np.ndarray, matrices: Sequence[Any]) -> np.ndarray:
    """A matrix along each axis of a flat product. Any further axes of `values` come last."""
    further = values.shape[1:]
    done = 1
    for matrix in matrices:
        values = np.matmul(matrix, values.reshape(done, matrix.shape[1], -1))
        done *= len(matrix)
    return values.reshape(done, *further)
