"""Observables on a grid, and how far the grid can be trusted with each.

The mean is the sum of phi(x_j) m_j over the points' masses m_j. Its error has a floor that no finer
grid would show: the mass beyond a box's ends, and the aliasing of a corner or a jump.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ergostep.formula.expression import JUMPS, Expr, corners, symbols_of
from ergostep.model.sde import Model
from ergostep.reference.grid import Grid
from ergostep.reference.operator import on_grid, require_finite

_FINE_POINTS = 2**20
# Below this share of its peak, a density may be rounding alone.
_NOISE = 1e-12


@dataclass(frozen=True)
class Centred:
    """An entry or a row for each function."""

    mean: np.ndarray
    deviations: np.ndarray
    spread: np.ndarray
    mean_floor: np.ndarray
    """An error that a finer grid would not show, as a share of the spread."""
    variance_floor: np.ndarray
    """The same, as a share of the variance."""


def centre(
    grid: Grid, mass: np.ndarray, values: np.ndarray, aliasing: np.ndarray | float = 0.0
) -> Centred:
    """A large offset costs no digits. `aliasing` is the share of each row sampled wrongly."""
    offset = values[:, np.argmax(mass)]
    mean = offset + (values - offset[:, None]) @ mass
    deviations, bulk = values - mean[:, None], mass > _NOISE * mass.max()
    with np.errstate(over="ignore", invalid="ignore"):
        first, second = (np.abs(deviations[:, bulk]) ** n @ mass[bulk] for n in (1, 2))
        # Capped, since an observable with a mean need not have a variance.
        spread = np.minimum(np.sqrt(second), 10 * first) + 1e-5 * np.abs(mean) + 1e-100
        sizes = np.abs(deviations) / spread[:, None]
        # The density at a box's ends is what was cut off, or rounding. Either may be anywhere.
        floor = _end_mass(grid, mass)
        floors = [
            (aliasing * sizes[:, bulk].max(axis=1) ** n + floor * np.mean(sizes**n, axis=1))
            for n in (1, 2)
        ]
    return Centred(mean, deviations, spread, *floors)


def _end_mass(grid: Grid, mass: np.ndarray) -> float:
    """What a box would hold if its marginal density were everywhere as at its ends."""
    total = 0.0
    for i, axis in enumerate(grid.axes):
        if not axis.periodic:
            marginal = (
                np.moveaxis(mass.reshape(grid.shape), i, 0).reshape(axis.size, -1).sum(axis=1)
            )
            total += axis.size * float(np.abs(marginal[[1, 2, -2, -1]]).max())
    return total


def observe(model: Model, functions: Sequence[Expr], grid: Grid, mass: np.ndarray) -> Centred:
    """A function with corners or jumps is replaced by its projection on the grid's waves.

    Its values at the grid's points would converge slowly, and could miss a narrow bin altogether.
    """
    values, aliasing = on_grid(model, list(functions), grid), np.zeros(len(functions))
    for k, function in enumerate(functions):
        if found := corners([function]):
            values[k], cell = _project(model, function, grid)
            # A jump is misplaced by up to a fine cell. A corner costs the square of that.
            share = cell * mass.max() * grid.size
            aliasing[k] = share if any(expr.op in JUMPS for expr in found) else share**2
    return centre(grid, mass, values, aliasing)


@lru_cache(maxsize=256)
def _project(model: Model, function: Expr, grid: Grid) -> tuple[np.ndarray, float]:
    """The projection, and the share of an axis between the points that it was sampled at."""
    used, rough = symbols_of([function]), symbols_of(corners([function]))
    plain = math.prod(
        a.size for a, x in zip(grid.axes, model.state, strict=True) if x in used - rough
    )
    count = max(2 ** int(math.log2(_FINE_POINTS / plain) / len(rough)), 2 * max(grid.shape))
    lines = [
        axis.low + axis.length * np.arange(count) / count
        if x in rough
        else axis.points[: None if x in used else 1]
        for axis, x in zip(grid.axes, model.state, strict=True)
    ]
    mesh = np.meshgrid(*lines, indexing="ij", sparse=True)
    (values,) = require_finite(model.at([function], mesh))
    for i, (axis, x) in enumerate(zip(grid.axes, model.state, strict=True)):
        if x in rough:
            values = np.fft.irfft(np.fft.rfft(values, axis=i), axis.size, i) * axis.size / count
    return np.broadcast_to(values, grid.shape).ravel(), 1 / count


def widths(grid: Grid, mass: np.ndarray) -> np.ndarray:
    """The length on which things vary along each axis, so that rates do not depend on units."""
    spread = centre(grid, mass, grid.points).spread
    return np.array(
        [
            a.length / (2 * np.pi) if a.periodic else s
            for a, s in zip(grid.axes, spread, strict=True)
        ]
    )
