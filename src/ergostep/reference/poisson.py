"""The stationary law of an SDE, and the Poisson equation, on a grid.

With the generator L and its adjoint L* (Mattingly, Stuart and Tretyakov 2010, section 4):

    L* rho = 0,        mean = mu(phi) = the integral of phi rho,
    L psi = phi - mean,        mu(psi) = 0,
    asymptotic variance = -2 mu((phi - mean) psi) = -2 (phi - mean) . u,   L* u = (phi - mean) rho,
    gap = the least -Re(lambda) over the eigenvalues of L other than 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ergostep.formula.expression import Expr
from ergostep.limits import GRID_DIMENSION
from ergostep.model.sde import Model
from ergostep.reference.grid import Grid
from ergostep.reference.locate import first_grid
from ergostep.reference.observables import observe, widths
from ergostep.reference.operator import generator, on_grid
from ergostep.reference.refine import GridSolution, describe, finer, refine
from ergostep.reference.solution import Solution
from ergostep.reference.solvers import Singular, Solver, affordable, solver_for
from ergostep.status import Cause, Unavailable

_CANDIDATES = 40


@dataclass(frozen=True)
class FourierSolution(Solution):
    grid: Grid
    mass: np.ndarray
    """The stationary probability of each grid point."""
    psi: np.ndarray

    def density_at(self, points: np.ndarray) -> np.ndarray:
        """`points` is indexed [coordinate, point]."""
        inside = [
            axis.periodic | ((axis.low < x) & (x < axis.low + axis.length))
            for axis, x in zip(self.grid.axes, points, strict=True)
        ]
        density = self.grid.interpolate(self.mass, points) / self.grid.cell
        return np.where(np.all(inside, axis=0), np.maximum(density, 0.0), 0.0)

    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        """For function i. On a line, psi is sound only where the density is not negligible."""
        sound = self.density_at(points) * self.grid.cell > 1e-9 * self.mass.max()
        on_torus = all(axis.periodic for axis in self.grid.axes)
        return np.where(sound | on_torus, self.grid.interpolate(self.psi[i], points), np.nan)

    def plot_lines(self, count: int) -> list[np.ndarray]:
        lines = []
        for i, axis in enumerate(self.grid.axes):
            low, high = axis.low, axis.low + axis.length
            if not axis.periodic:
                profile = self.grid.profile(self.mass.reshape(self.grid.shape), i)
                low, high = axis.points[profile > 1e-4][[0, -1]]
            lines.append(np.linspace(low, high, count))
        return lines


def working_grid(model: Model, functions: Sequence[Expr], roughness: float = 1e-4) -> Grid:
    """A cheap grid on which the stationary density is roughly right, to start refining from."""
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
        raise Unavailable(Cause.TOO_COSTLY, f"the model needs a grid finer than {describe(grid)}")
    while affordable(grid):
        mass = solver_for(generator(model, grid)).mass
        next_grid = finer(grid, [mass], lambda g: finer(g, [], affordable) is not None)
        if next_grid is None or grid.roughness(mass) < roughness:
            _require_confined(grid, mass)
            break
        grid = next_grid
    return grid


def _require_confined(grid: Grid, mass: np.ndarray) -> None:
    for i in range(len(grid.axes)):
        if max(grid.edges(mass, i)) > max(1e-2, 3 * grid.tail(mass, i)):
            raise Unavailable(
                Cause.UNRESOLVED, "the density does not decay within any affordable box"
            )


def solve_poisson(
    model: Model, functions: Sequence[Expr], tolerance: float = 1e-10
) -> FourierSolution:
    """Raises Unavailable, with the reason, where no reference can be had."""
    count = len(functions)
    if model.dimension == GRID_DIMENSION:
        tolerance = max(tolerance, 3e-9)

    def solve(grid: Grid) -> GridSolution[tuple[Solver, np.ndarray]]:
        solver = solver_for(generator(model, grid))
        found = observe(model, functions, grid, solver.mass)
        centred, spread = found.deviations, found.spread
        # Through the adjoint, whose solution vanishes at the ends of a box as psi does not.
        responses = [solver.solve(phi * solver.mass, adjoint=True) for phi in centred]
        variance = np.array([-2 * phi @ u for phi, u in zip(centred, responses, strict=True)])
        rates, typical = _slowest_rates(model, solver)
        values = np.array([*found.mean, *variance, *rates])
        variance_scale = np.abs(variance) + 1e-3 * spread**2 / typical
        scales = np.array([*spread, *variance_scale, *(np.fmax(rates, 0) + 1e-3 * typical)])
        floors = np.array([*found.mean_floor, *found.variance_floor, 0, 0])
        return GridSolution(
            grid, values, scales, floors, [solver.mass, *responses], (solver, centred)
        )

    solution, error = refine(working_grid(model, functions), solve, affordable, tolerance)
    solver, centred = solution.detail
    (gap, nearest), (gap_error, nearest_error) = solution.values[-2:], error[-2:]
    if nearest <= nearest_error and nearest < 0.5 * solution.scales[-1]:
        raise Singular
    if nearest > 0:
        # Rounding moves mass between wells as if it were a rate of exchange.
        error = error + 2e-16 * abs(solver.shift) / nearest * solution.scales
    if solution.grid.roughness(solver.mass) > 0.05:
        raise Unavailable(
            Cause.UNRESOLVED,
            f"the stationary density is too sharp for {describe(solution.grid)}, or does not exist",
        )
    values = solution.trusted(error)
    psi = np.array([psi_of(model, solver, phi) for phi in centred]).reshape(centred.shape)
    return FourierSolution(
        grid=solution.grid,
        mass=solver.mass,
        psi=psi,
        mean=values[:count],
        mean_error=error[:count] + 4e-16 * np.abs(solution.values[:count]),
        asymptotic_variance=values[count:-2],
        variance_error=error[count:-2],
        spectral_gap=float(gap) if gap_error < 0.1 * gap else np.nan,
        gap_error=float(gap_error),
    )


def psi_of(model: Model, solver: Solver, centred: np.ndarray) -> np.ndarray:
    """On a line, psi jumps where the box's ends meet, and so rings throughout.

    That is filtered out, at the order which best keeps the equation where the mass lies.
    """
    psi = solver.solve(centred, adjoint=False)
    if not model.on_torus:
        operator = generator(model, solver.grid)
        psi = min(
            (solver.grid.smooth(psi, order) for order in (4, 6, 8, 12)),
            key=lambda trial: np.abs(operator.apply(trial) - centred) @ np.abs(solver.mass),
        )
    return psi - psi @ solver.mass


def _slowest_rates(model: Model, solver: Solver) -> tuple[np.ndarray, float]:
    """The gap and the eigenvalue nearest zero, and a typical rate to judge them against.

    They differ for a mode that rotates: one that never decays still leaves the measure unique.
    """
    grid, weights = solver.grid, np.abs(solver.mass)
    lengths = widths(grid, solver.mass)
    frequency = float(
        np.sum(np.sqrt(on_grid(model, list(model.drift), grid) ** 2 @ weights) / lengths)
    )
    diagonal = [(i, a) for (i, j), a in model.covariance.items() if i == j]
    rate = (
        frequency
        + sum(on_grid(model, [a], grid)[0] @ weights / lengths[i] ** 2 for i, a in diagonal) / 2
    )
    rate = rate or 1.0
    values, vectors = solver.slow_modes(frequency + 0.1 * rate)
    # Truncation makes modes of its own, which live at the scale of the grid.
    allowed = max(0.1, 10 * grid.roughness(solver.mass))
    slowest = np.lexsort((np.abs(values), np.round(-values.real / rate, 11)))[:_CANDIDATES]
    for i in slowest:
        if model.period and abs(values[i].real) < 1e-6 * abs(values[i]):
            continue  # The clock's own modes, which never decay and carry no memory.
        if grid.roughness(vectors[:, i].real + vectors[:, i].imag) < allowed:
            return np.array([max(0.0, -values[i].real), abs(values[i])]), rate
    return np.full(2, np.nan), rate
