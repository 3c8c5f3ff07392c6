"""Refining a grid until two resolutions agree, and the error that is then left.

For an analytic function, the Fourier coefficient at wavenumber K falls as exp(-a K) (Trefethen,
Spectral Methods in MATLAB, 2000, chapter 4). So if the `tail`, the relative size of the highest
modes, is to fall to a target, the number of modes must grow by the factor

    log(target) / log(tail).                                                                    (1)

That is kept between 1.3 and 2 in one dimension, and between 1.08 and 1.5 in more. On a line the box
grows too, and first, until the density at its `edges` is negligible. With the values v_n on the
n-th grid, and the changes d_n = |v_n - v_(n-1)|, refinement stops when

    d_n <= (tolerance + floor) * scale                                                          (2)

for every value, provided that the grid before was roughly resolved. `scale` is the value's natural
size. `floor` is the part of its relative error that no finer grid would show, and counts once the
density is resolved. It also stops when the grid before was resolved to rounding, or when no finer
one is affordable; after a long last stride, d_n is then taken against a slightly coarser grid.
With the worst value choosing the line for all, the error is estimated as

    e = d_n                          if d_n <= d_(n-1) / 20 (spectral convergence) or n = 2,
    e = 3 max(d_n, d_(n-1) / 2)      otherwise, since the changes to come then add up,          (3)
    error = e + (max(rounding, edge) + floor) * scale.                                          (4)
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ergostep.reference.grid import Axis, Grid
from ergostep.status import Cause, Unavailable

Detail = TypeVar("Detail")

# Means converge faster than the fields that they come from.
_TAIL, _EDGE = 1e-10, 1e-13
_ROUNDING = 2e-14


@dataclass(frozen=True)
class GridSolution(Generic[Detail]):
    """A solution on one grid."""

    grid: Grid
    values: np.ndarray
    scales: np.ndarray
    """The size against which each value's error is judged."""
    floors: np.ndarray
    """Each value's error that refinement would not show, as a share of its scale."""
    fields: list[np.ndarray]
    """Densities that the grid must resolve, the stationary one first."""
    detail: Detail

    def trusted(self, errors: np.ndarray, share: float = 1e-3) -> np.ndarray:
        """The values, with NaN for those whose error is more than this share of their scale."""
        return np.where(errors < share * self.scales, self.values, np.nan)


def refine(
    grid: Grid,
    solve: Callable[[Grid], GridSolution[Detail]],
    affordable: Callable[[Grid], bool],
    tolerance: float | np.ndarray,
) -> tuple[GridSolution[Detail], np.ndarray]:
    """The solution on the finest grid reached, and the error (4) of each of its values."""
    wanted = grid
    while not affordable(grid) or finer(grid, [], affordable) is None:
        grid = _coarser(grid)
        if grid.size < wanted.size / 4 or min(a.modes - a.stride for a in grid.axes) < 4:
            raise Unavailable(
                Cause.TOO_COSTLY, f"the model needs a grid finer than {describe(wanted)}"
            )
    solution, d = solve(grid), []
    while (next_grid := finer(solution.grid, solution.fields, affordable)) is not None:
        previous, solution = solution, solve(next_grid)
        d.append(np.abs(solution.values - previous.values))
        roughness = max(map(previous.grid.roughness, previous.fields))
        settled = solution.grid.roughness(solution.fields[0]) < 100 * _EDGE
        agreed = np.all(d[-1] <= (tolerance + settled * solution.floors) * solution.scales)
        if (agreed and roughness < 0.05) or roughness < 1e-13:
            break
    else:
        # After a long last stride, the change is the coarser grid's error and not this one's.
        if max(map(solution.grid.roughness, solution.fields)) < roughness / 1000:
            d = [np.abs(solution.values - solve(_coarser(solution.grid)).values)]
    e = d[-1]
    if len(d) > 1:
        slow = _worst(e / solution.scales) > _worst(d[-2] / solution.scales) / 20
        e = 3 * np.maximum(e, d[-2] / 2) if slow else e
    edge = max(max(solution.grid.edges(solution.fields[0], i)) for i in range(len(grid.axes)))
    return solution, e + (max(_ROUNDING, edge) + solution.floors) * solution.scales


def _worst(shares: np.ndarray) -> float:
    return float(np.fmax.reduce(shares, initial=0.0))


def describe(grid: Grid) -> str:
    return " x ".join(map(str, grid.shape)) + " points"


def finer(grid: Grid, fields: list[np.ndarray], affordable: Callable[[Grid], bool]) -> Grid | None:
    """A grid that is finer and wider on every axis, and most where `fields` need it."""
    # `gain` is the share of the growth (1) that is tried, beyond the least growth.
    for gain in (1.0, 0.5, 0.0):
        candidate = Grid(tuple(_grow(grid, i, fields, gain) for i in range(len(grid.axes))))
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


def _growth(size: float, target: float) -> float:
    """Equation (1)."""
    return math.log(target) / math.log(min(max(size, target), 0.5))


def _grow(grid: Grid, i: int, fields: list[np.ndarray], gain: float) -> Axis:
    axis, tails = grid.axes[i], [grid.tail(field, i) for field in fields] or [0.0]
    # The stationary density alone sizes a box. Its product with a growing function is mostly
    # rounding at the ends, and more so the wider the box.
    edges = grid.edges(fields[0], i) if fields else (0.0, 0.0)
    least, most = (0.3, 1.0) if len(grid.axes) == 1 else (0.08, 0.5)
    # A box that cuts the density makes a kink, whose tail more modes would not cure.
    cut = max(edges) > max(5 * tails[0], _EDGE)
    wanted = 0.0 if cut else gain * min(_growth(max(tails), _TAIL) - 1, most)
    modes = axis.modes + max(2, axis.stride, round(axis.modes * max(least, wanted)))
    if axis.periodic:
        return replace(axis, modes=modes)
    # Likewise, ripples from too few modes reach the ends, and a wider box would not cure them.
    shares = [
        0.015 * (edge > _EDGE or not fields)
        + gain * (edge > tails[0]) * min((_growth(edge, _EDGE) ** 0.3 - 1) / 2, 0.2)
        for edge in edges
    ]
    stretch = 1 + sum(shares)
    low = axis.low - shares[0] * axis.length
    modes = math.ceil(axis.modes * stretch * (1 + max(least / 2, wanted)))
    return replace(axis, low=low, length=axis.length * stretch, modes=modes)


class Level(NamedTuple):
    values: np.ndarray
    scales: np.ndarray
    tail: float = math.nan
    """The relative size of the highest modes, where that is known."""


def converged(
    levels: Iterable[Level], tolerance: np.ndarray | float, floors: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The last of ever finer values, NaN where unsure, and their errors.

    `floors` are the shares of the scales that refinement would not show. The last change is the
    error of the level before. Where the tail has plunged since, the error has too, though it is
    given thirty times the room.
    """
    history, allowed = list[Level](), tolerance + floors
    for level in levels:
        history.append(level)
        if len(history) < 2:
            continue
        changes, scales = np.abs(np.diff([h.values for h in history[-3:]], axis=0)), level.scales
        # Where convergence is slow, the changes still to come add up to more than the last one.
        fast = changes[-1] < np.fmax(changes[0] / 20, allowed * scales)
        errors = np.where(fast, changes[-1], 3 * np.maximum(changes[-1], np.nan_to_num(changes[0])))
        if (gain := 30 * level.tail / (history[-2].tail + 1e-300)) < 1:
            errors = np.maximum(gain * changes[-1], 0.03 * level.tail * scales)
        if (len(changes) > 1 or gain < 1) and not np.any(errors > allowed * scales):
            break
    if len(history) < 2:
        raise Unavailable(Cause.TOO_COSTLY, "the solve would take too long or too much memory")
    errors = errors + (1e-12 + floors) * scales
    return np.where(errors < 1e-3 * scales, level.values, np.nan), errors
