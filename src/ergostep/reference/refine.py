"""Refining a grid until two resolutions agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ergostep.reference.grid import Axis, Grid

Detail = TypeVar("Detail")

# Means converge faster than the fields that they come from.
_TAIL, _EDGE = 1e-10, 1e-13
_ROUNDING = 2e-14


class Unavailable(ArithmeticError):
    """Why a value cannot be had. The message becomes a table's status."""


@dataclass(frozen=True)
class Level(Generic[Detail]):
    """A solution on one grid."""

    grid: Grid
    values: np.ndarray
    scales: np.ndarray
    """The size against which each value's error is judged."""
    doubts: np.ndarray
    """Each value's error that refinement would not show, as a share of its scale."""
    fields: list[np.ndarray]
    """Densities that the grid must resolve, the stationary one first."""
    detail: Detail

    def trusted(self, errors: np.ndarray, share: float = 1e-3) -> np.ndarray:
        """The values, with NaN for those whose error is more than this share of their scale."""
        return np.where(errors < share * self.scales, self.values, np.nan)


def refine(
    grid: Grid,
    solve: Callable[[Grid], Level[Detail]],
    affordable: Callable[[Grid], bool],
    tolerance: float | np.ndarray,
) -> tuple[Level[Detail], np.ndarray]:
    """The finest level reached, and an estimate of the error of each of its values."""
    wanted = grid
    while not affordable(grid) or finer(grid, [], affordable) is None:
        grid = _coarser(grid)
        if grid.size < wanted.size / 4 or min(a.modes - a.stride for a in grid.axes) < 4:
            raise Unavailable(f"too costly: the model needs a grid finer than {describe(wanted)}")
    level, changes = solve(grid), []
    while (next_grid := finer(level.grid, level.fields, affordable)) is not None:
        previous, level = level, solve(next_grid)
        changes.append(np.abs(level.values - previous.values))
        roughness = max(map(previous.grid.roughness, previous.fields))
        settled = level.grid.roughness(level.fields[0]) < 100 * _EDGE
        agreed = np.all(changes[-1] <= (tolerance + settled * level.doubts) * level.scales)
        if (agreed and roughness < 0.05) or roughness < 1e-13:
            break
    else:
        # After a long last stride, the change is the coarser grid's error and not this one's.
        if max(map(level.grid.roughness, level.fields)) < roughness / 1000:
            changes = [np.abs(level.values - solve(_coarser(level.grid)).values)]
    error = changes[-1]
    if len(changes) > 1:
        # Where convergence is slow, the changes still to come add up to more than the last one.
        slow = _worst(error / level.scales) > _worst(changes[-2] / level.scales) / 20
        error = 3 * np.maximum(error, changes[-2] / 2) if slow else error
    edge = max(max(level.grid.edges(level.fields[0], i)) for i in range(len(grid.axes)))
    return level, error + (max(_ROUNDING, edge) + level.doubts) * level.scales


def _worst(shares: np.ndarray) -> float:
    return float(np.fmax.reduce(shares, initial=0.0))


def describe(grid: Grid) -> str:
    return " x ".join(map(str, grid.shape)) + " points"


def finer(grid: Grid, fields: list[np.ndarray], affordable: Callable[[Grid], bool]) -> Grid | None:
    """A grid that is finer and wider on every axis, and most where `fields` need it."""
    for boldness in (1.0, 0.5, 0.0):
        candidate = Grid(tuple(_grow(grid, i, fields, boldness) for i in range(len(grid.axes))))
        if affordable(candidate):
            return candidate
    return None


def _coarser(grid: Grid) -> Grid:
    axes = []
    for axis in grid.axes:
        trim = 0.0 if axis.periodic else 0.02 * axis.length
        modes = axis.modes - max(2, axis.stride, axis.modes // 8)
        axes.append(replace(axis, low=axis.low + trim, length=axis.length - 2 * trim, modes=modes))
    return Grid(tuple(axes))


def _shortfall(size: float, target: float) -> float:
    """How many times more digits are needed."""
    return math.log(target) / math.log(min(max(size, target), 0.5))


def _grow(grid: Grid, i: int, fields: list[np.ndarray], boldness: float) -> Axis:
    axis, tails = grid.axes[i], [grid.tail(field, i) for field in fields] or [0.0]
    # The stationary density alone sizes a box. Its product with a growing function is mostly
    # rounding at the ends, and more so the wider the box.
    edges = grid.edges(fields[0], i) if fields else (0.0, 0.0)
    least, most = (0.3, 1.0) if len(grid.axes) == 1 else (0.08, 0.5)
    # A box that cuts the density makes a kink, whose tail more modes would not cure.
    cut = max(edges) > max(5 * tails[0], _EDGE)
    wanted = 0.0 if cut else boldness * min(_shortfall(max(tails), _TAIL) - 1, most)
    modes = axis.modes + max(2, axis.stride, round(axis.modes * max(least, wanted)))
    if axis.periodic:
        return replace(axis, modes=modes)
    # Likewise, ripples from too few modes reach the ends, and a wider box would not cure them.
    shares = [
        0.015 * (edge > _EDGE or not fields)
        + boldness * (edge > tails[0]) * min((_shortfall(edge, _EDGE) ** 0.3 - 1) / 2, 0.2)
        for edge in edges
    ]
    stretch = 1 + sum(shares)
    low = axis.low - shares[0] * axis.length
    modes = math.ceil(axis.modes * stretch * (1 + max(least / 2, wanted)))
    return replace(axis, low=low, length=axis.length * stretch, modes=modes)
