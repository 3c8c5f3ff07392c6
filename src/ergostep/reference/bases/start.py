"""The bases from which solvers start to refine, and the box for those that do not adapt."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ergostep.diagnostics.landscape import landscape_of
from ergostep.diagnostics.wells import find_wells
from ergostep.formula.expression import Expr, symbols_of
from ergostep.formula.unroll import degree
from ergostep.limits import GRID_DIMENSION
from ergostep.model.sde import Langevin, Model
from ergostep.reference.bases.basis import GAINS
from ergostep.reference.bases.fourier import Grid
from ergostep.reference.bases.locate import NEGLIGIBLE_WELL, first_grid
from ergostep.reference.bases.modes import Modes
from ergostep.reference.bases.series import HermiteFunctions, HermitePolynomials, Series, Waves
from ergostep.reference.bases.stationary import affordable, stationary_on
from ergostep.status import Cause, Unavailable

# A density with this share of its peak at the end of the widest box does not decay. By hand.
_UNCONFINED = 1e-2
# The rise in kT at which a false wall stands. Derived: exp(-36) is one ulp.
_WALL_HEIGHT = 36


def working_grid(model: Model, functions: Sequence[Expr], roughness: float = 1e-4) -> Grid:
    """A cheap grid on which the stationary density is roughly right."""
    if model.dimension > GRID_DIMENSION:
        raise Unavailable(
            Cause.TOO_MANY_DIMENSIONS,
            f"a grid serves up to {GRID_DIMENSION}, and the model has {model.dimension}",
        )
    if model.has_walls:
        raise Unavailable(Cause.UNRESOLVED, "a Fourier grid has no walls")
    if not model.diffusion:
        raise Unavailable(Cause.NO_NOISE)
    grid = first_grid(model, functions)
    if not affordable(Grid(tuple(replace(a, modes=a.modes // 4) for a in grid.axes))):
        raise grid.too_costly()
    while affordable(grid):
        mass = stationary_on(grid, model).density
        candidates = [grid.finer([mass], gain) for gain in GAINS]
        finer = next((other for other in candidates if other.can_grow(affordable)), None)
        if finer is None or grid.roughness(mass) < roughness:
            _require_confined(grid, mass)
            break
        grid = finer
    return grid


def _require_confined(grid: Grid, mass: np.ndarray) -> None:
    for i in range(len(grid.axes)):
        if max(grid.edges(mass, i)) > max(_UNCONFINED, 3 * grid.tail(mass, i)):
            raise Unavailable(
                Cause.UNRESOLVED, "the density does not decay within any affordable box"
            )


def first_modes(model: Model, functions: Sequence[Expr], *, polynomials: bool = False) -> Modes:
    """Polynomials can serve a coordinate that enters the drift linearly, as a momentum does."""
    axes: list[Series] = []
    grid = first_grid(model, functions, simulated=not model.gibbs)
    for i, (box, x) in enumerate(zip(grid.axes, model.state, strict=True)):
        half = box.length / 2
        linear = degree(model.drift, dict.fromkeys(model.state, 0) | {x: 1}) <= 1
        linear = linear and x not in symbols_of(model.diffusion_entries) and not model.gibbs
        if box.periodic:
            axes.append(Waves(box.size, 0.0, half / np.pi))
        elif isinstance(model, Langevin) and i >= model.positions:
            spread = math.sqrt(model.momentum_variances[i - model.positions])
            gaussian = HermiteFunctions(12, 0.0, spread / 2**0.5)
            axes.append(HermitePolynomials(12, 0.0, spread) if polynomials else gaussian)
        elif linear and polynomials:
            axes.append(HermitePolynomials(8, box.low + half, half / 4.3))
        else:
            size = 2 * max(16, math.ceil(0.8 * box.modes))
            axes.append(HermiteFunctions(size, box.low + half, half / math.sqrt(4 * size)))
    return Modes(tuple(axes))


def box_of(model: Model) -> np.ndarray:
    """The walls, with false ones where the density has fallen to rounding: [side, coordinate]."""
    land = landscape_of(model)
    ends = model.walls.copy()
    centres = [well.centre for well in find_wells(model) if well.weight > NEGLIGIBLE_WELL]
    radii = np.append(0, 2.0 ** np.arange(-10, 40, 0.125))
    for side, i in np.argwhere(np.isinf(ends[:, : land.count]) & ~land.on_circle):
        sense = 1.0 if side else -1.0
        direction = sense * np.eye(land.count)[:, [i]]
        reaches = []
        for centre in centres or [land.start[:, 0]]:
            origin = centre[:, None] + 1e-3 * direction
            rise = land.rise(origin, direction, radii)[0] if land.has_energy else radii**2 / 2
            high = rise - np.fmin.accumulate(np.where(radii > 0.1, rise, np.inf)) > _WALL_HEIGHT
            reaches.append(sense * centre[i] + (radii[np.argmax(high)] if high.any() else 1e3))
        ends[side, i] = sense * max(reaches) * land.lengths[i, 0]
    return ends


def stretched(model: Model, ends: np.ndarray, factor: float) -> np.ndarray:
    """False walls move from level to level, so that their effect shows in the error."""
    width = np.nan_to_num(ends[1] - ends[0], posinf=0)
    return np.where(np.isinf(model.walls), ends + (factor - 1) * width * [[-1], [1]], ends)
