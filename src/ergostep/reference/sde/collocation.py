"""The Poisson equation by collocation: on a Fourier grid, or with Chebyshev's nodes between walls.

Beside walls, a line or a half-line gets false ones so far out that no mass is near them.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ergostep.diagnostics.wells import find_wells
from ergostep.formula.expression import ZERO, Expr
from ergostep.model.hormander import check_hormander
from ergostep.model.sde import Model
from ergostep.reference.bases.basis import Basis, ProductBasis, finite_at
from ergostep.reference.bases.chebyshev import Chebyshev
from ergostep.reference.bases.fourier import Fourier, Grid
from ergostep.reference.bases.start import box_of, stretched, working_grid
from ergostep.reference.bases.stationary import (
    Dense,
    Iterative,
    Singular,
    Stationary,
    affordable,
    stationary_on,
)
from ergostep.reference.gap import Search, slow_modes, slowest_mode
from ergostep.reference.refine import Attempt, Level, converge, finer_levels
from ergostep.reference.sde.solution import BasisSolution, Solution, named
from ergostep.reference.thresholds import LAST_BITS, LEAST_DENSITY, NEUTRAL_DECAY, ROUGHLY_RESOLVED
from ergostep.status import Cause, Unavailable

# Tolerances, by hand. GMRES leaves more rounding than a factorisation does.
_TOLERANCE = 1e-10
_ITERATIVE_TOLERANCE = 3e-9
_WALL_TOLERANCE = 1e-9
# On a grid the gap is given to one digit or more, which is enough for a burn-in.
_TRUSTED_GAP_ERROR = 0.1
# Rates and variances near zero are judged against this share of a typical one. By hand.
_LEAST_SCALE = 1e-3
# A mode with a larger roughness lives at the scale of the grid, and is of its making. By hand.
_FALSE_MODE = 0.1
# A well of this weight must have two nodes within this many of its spreads. By hand.
_REAL_WELL = 1e-9
_WELL_REACH = 3
_WALL_SIZES = {1: (24, 36, 54, 80, 120, 180, 270, 400), 2: (14, 20, 28, 38, 50)}
_WALL_SEARCH = Search(8, 1e-11)


def solve_poisson(model: Model, functions: Sequence[Expr]) -> Solution:
    """On a Fourier grid. Raises Unavailable, with the reason, where no reference can be had."""
    try:
        return _on_grid(model, functions)
    except Singular:
        # Noise in every direction makes the measure unique, and a box can make false null vectors.
        if model.on_torus and check_hormander(model).depth != 0:
            raise Unavailable(Cause.NOT_ERGODIC) from None
        raise


def _on_grid(model: Model, functions: Sequence[Expr]) -> Solution:
    def prepare(grid: Grid) -> Attempt:
        return Attempt(0 if affordable(grid) else math.inf, partial(_level, model, functions, grid))

    levels = finer_levels(working_grid(model, functions), prepare)
    level, errors = converge(levels, _TOLERANCE if model.dimension < 3 else _ITERATIVE_TOLERANCE)
    law, centred = level.detail
    grid = level.basis
    gap, nearest = level.values[-2:]
    gap_error, nearest_error = errors[-2:]
    if nearest <= nearest_error and nearest < 0.5 * level.scales[-1]:
        raise Singular
    if nearest > 0:
        # Rounding moves mass between wells as if it were a rate of exchange.
        errors += LAST_BITS / 2 * abs(law.shift) / nearest * level.scales
    if grid.roughness(law.density) > ROUGHLY_RESOLVED:
        raise Unavailable(
            Cause.UNRESOLVED,
            f"the stationary density is too sharp for {grid} points, or does not exist",
        )
    values = level.trusted(errors)
    values[-2] = gap if gap_error < _TRUSTED_GAP_ERROR * gap else np.nan
    errors[-2] = gap_error
    errors[: len(functions)] += LAST_BITS * np.abs(level.values[: len(functions)])
    psi = np.array([psi_of(model, law, phi) for phi in centred]).reshape(centred.shape)
    peak = law.density.max() * grid.size / math.prod(axis.length for axis in grid.axes)
    least = -math.inf if model.on_torus else LEAST_DENSITY * peak
    return BasisSolution(grid, law.density, psi, least, **named(values[:-1], errors[:-1]))


def _level(model: Model, functions: Sequence[Expr], grid: Grid) -> Level:
    """Its values end with the gap, and then the size of that mode's eigenvalue.

    They differ for a mode that rotates: one that never decays still leaves the measure unique.
    """
    law = stationary_on(grid, model)
    observed = grid.observe(model, functions, law.density)
    variance, responses = law.asymptotic_variances(observed)
    eigenvalue, typical_rate = _slowest_eigenvalue(model, law)
    rates = np.array([np.maximum(0.0, -eigenvalue.real), abs(eigenvalue)])
    variance_scale = np.abs(variance) + _LEAST_SCALE * observed.scale**2 / typical_rate
    rate_scale = np.nan_to_num(rates) + _LEAST_SCALE * typical_rate
    return Level(
        np.concatenate([observed.mean, variance, rates]),
        np.concatenate([observed.scale, variance_scale, rate_scale]),
        np.append(observed.floors, [0, 0]),
        grid,
        [law.density, *responses],
        (law, observed.centred),
    )


def _slowest_eigenvalue(model: Model, law: Dense | Iterative) -> tuple[complex, float]:
    """With a typical rate to judge it against."""
    grid = law.basis
    weights = np.abs(law.density)
    lengths = grid.widths(law.density)
    speeds = np.sqrt(finite_at(model, model.drift, grid.points) ** 2 @ weights)
    frequency = float(np.sum(speeds / lengths))
    diffusion = np.sum(finite_at(model, model.variances, grid.points) @ weights / lengths**2)
    rate = frequency + diffusion / 2 or 1.0
    allowed = max(_FALSE_MODE, 10 * grid.roughness(law.density))

    def is_genuine(value: complex, vector: np.ndarray) -> bool:
        if model.period and abs(value.real) < NEUTRAL_DECAY * abs(value):
            return False
        return grid.roughness(vector.real + vector.imag) < allowed

    return slowest_mode(law.slow_modes(frequency + 0.1 * rate), is_genuine, rate)[0], rate


def psi_of(model: Model, law: Stationary, centred: np.ndarray) -> np.ndarray:
    """On a line, psi jumps where the ends of a Fourier box meet, and so rings throughout.

    That is filtered out, at the order which best keeps the equation where the mass lies.
    """
    psi = law.solve(centred, adjoint=False)
    grid = law.basis
    if isinstance(grid, Grid) and not model.on_torus:
        terms = grid.generator(model)
        psi = min(
            (grid.smooth(psi, order) for order in (4, 6, 8, 12)),
            key=lambda trial: np.abs(grid.apply(terms, trial) - centred) @ np.abs(law.density),
        )
    return psi - psi @ law.density


@np.errstate(all="ignore")
def solve_between_walls(model: Model, functions: Sequence[Expr]) -> Solution:
    if any(s.has_walls and a is ZERO for s, a in zip(model.spaces, model.variances, strict=True)):
        raise Unavailable(
            Cause.UNRESOLVED, "the grid needs noise in each coordinate that has a wall"
        )
    ends = box_of(model)

    def is_genuine(value: complex, vector: np.ndarray) -> bool:
        return -value.real > (NEUTRAL_DECAY * abs(value) if model.period else 0.0)

    def solve(index: int, size: int) -> Level:
        box = stretched(model, ends, 1 + 0.03 * index)
        basis = ProductBasis(tuple(_axis(model, i, box, size) for i in range(model.dimension)))
        law = Dense(basis.matrix(basis.generator(model)))
        observed = basis.observe(model, functions, law.density)
        variance, _ = law.asymptotic_variances(observed)
        start = np.random.default_rng(0).normal(size=basis.size)
        spectrum = slow_modes(partial(law.solve, adjoint=False), start, _WALL_SEARCH)
        gap = -slowest_mode(spectrum, is_genuine)[0].real
        return Level(
            np.array([*observed.mean, *variance, gap]),
            np.array([*observed.scale, *(np.abs(variance) + 1e-200), gap]),
            basis=basis,
            detail=(law, observed, box),
        )

    levels = (solve(index, size) for index, size in enumerate(_WALL_SIZES[model.dimension]))
    level, errors = converge(levels, _WALL_TOLERANCE)
    law, observed, box = level.detail
    _require_wells_resolved(model, level.basis)
    psi = np.array([psi_of(model, law, phi) for phi in observed.centred])
    volume = np.prod([s.period or w for s, w in zip(model.spaces, box[1] - box[0], strict=True)])
    least = -math.inf if np.isfinite(model.walls).all() else LEAST_DENSITY / volume
    values = level.trusted(errors)
    # Every level misplaces a jump alike. This bound on that is too loose to make a value null.
    errors[:-1] += observed.floors.ravel() * level.scales[:-1]
    return BasisSolution(level.basis, law.density, psi, least, **named(values, errors))


def _axis(model: Model, i: int, box: np.ndarray, size: int) -> Basis:
    if period := model.spaces[i].period:
        return Fourier(0.0, period, size // 2, periodic=True)
    low, high = box[:, i]
    points = model.sample(16)
    typical = model.at([model.variances[i]], points).max()
    noisy_ends = []
    for end, x in ((-1, low), (1, high)):
        points[i] = x
        if model.at([model.variances[i]], points).max() > 1e-12 * typical:
            noisy_ends.append(end)
    return Chebyshev(low, high, size, tuple(noisy_ends), tuple(np.isfinite(model.walls[:, i])))


def _require_wells_resolved(model: Model, basis: ProductBasis) -> None:
    """The nodes crowd at a wall, so a well beside one needs no test."""
    for well in (well for well in find_wells(model) if well.weight > _REAL_WELL):
        for axis, x, spread in zip(basis.axes, well.position, well.spreads, strict=False):
            if isinstance(axis, Fourier):
                distance = axis.length / axis.size  # The most to the second nearest node.
            else:
                distance = min(np.sort(np.abs(axis.nodes - x))[1], x - axis.low, axis.high - x)
            if distance > _WELL_REACH * spread:
                raise Unavailable(Cause.UNRESOLVED, "a well is narrower than the grid's spacing")
