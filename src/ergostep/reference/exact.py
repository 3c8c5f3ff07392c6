"""A scheme's own stationary law, with no sampling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ergostep.model.expression import Expr, symbols_of
from ergostep.reference.grid import Grid
from ergostep.reference.observables import centre, observe
from ergostep.reference.refine import Level, Unavailable, refine
from ergostep.reference.solvers import Dense, affordable_matrix
from ergostep.reference.transfer import Transfer
from ergostep.schemes.step import Step

MAX_DIMENSION = 2
_SECONDS_A_MATRIX = 8.0


@dataclass(frozen=True)
class SchemeLaw:
    """An entry for each function. A value not resolved is NaN."""

    grid: Grid
    mean: np.ndarray
    mean_error: np.ndarray
    asymptotic_variance: np.ndarray
    variance_error: np.ndarray


def stationary(transfer: Transfer) -> Dense:
    """A solver for (P - I)/step, which tends to L."""
    matrix = transfer.matrix()
    matrix.flat[:: len(matrix) + 1] -= 1
    matrix /= transfer.size
    return Dense(transfer.grid, matrix)


def scheme_law(
    step: Step, size: float, functions: Sequence[Expr], start: Grid, tolerance: float = 3e-10
) -> SchemeLaw:
    """The asymptotic variance is size * the sum of E Y_0 Y_n, with Y the centred observable."""
    observed, count = step.observe(functions), len(functions)
    noisy = not symbols_of(observed).isdisjoint(step.draws)

    def solve(grid: Grid) -> Level[float]:
        transfer = Transfer(step, size, grid)
        solver = stationary(transfer)
        if step.has_output_map:
            found = centre(grid, solver.mass, transfer.expect(observed))
        else:
            found = observe(step.model, functions, grid, solver.mass)
        mean, centred, spread = found.mean, found.deviations, found.spread
        variance, responses = [], []
        for phi, m, y in zip(observed, mean, centred, strict=True):
            if noisy:  # The observation shares its draws with the move that follows it.
                deviation = phi - float(m)
                equal_time = transfer.expect([deviation * deviation])[0] @ solver.mass
                source = transfer.push(solver.mass, deviation)
            else:
                equal_time, source = -(y**2) @ solver.mass, y * solver.mass
            responses.append(solver.solve(source, adjoint=True))
            variance.append(size * equal_time - 2 * y @ responses[-1])
        scales = np.array([*spread, *(np.abs(variance) + size * spread**2)])
        fields = [solver.mass, *responses]
        # Rounding in P acts as a false rate of exchange, for as long as correlations last.
        rounding = 1e-15 * (1 + float(np.max(np.abs(variance) / spread**2))) / size
        doubts = np.array([*found.mean_doubt, *found.variance_doubt])
        return Level(grid, np.array([*mean, *variance]), scales, doubts, fields, rounding)

    def affordable(grid: Grid) -> bool:
        return affordable_matrix(grid) and Transfer(step, size, grid).work < _SECONDS_A_MATRIX

    level, error = refine(start, solve, affordable, tolerance)
    error = error + level.detail * level.scales
    mass = level.fields[0]
    if any(max(level.grid.edges(mass, i)) > 1e-3 for i in range(len(start.axes))):
        raise Unavailable(
            "unresolved: the scheme's law does not decay within any affordable box, so it may "
            "diverge at this step"
        )
    values = level.trusted(error)
    error[:count] += 4e-16 * np.abs(level.values[:count])
    return SchemeLaw(level.grid, values[:count], error[:count], values[count:], error[count:])
