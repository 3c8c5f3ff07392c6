"""A scheme's own stationary law, with no sampling.

With the transfer operator P, the centred observable Y and (P - I)/h, which tends to L:

    P* rho_h = rho_h,        mean = the integral of phi rho_h,
    asymptotic variance = h * the sum over all n of E Y_0 Y_n = -h E Y^2 - 2 Y . u,
    where (P - I)* u / h = Y rho_h.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ergostep.formula.expression import Expr, symbols_of
from ergostep.reference.grid import Grid
from ergostep.reference.observables import centre, observe
from ergostep.reference.refine import GridSolution, refine
from ergostep.reference.solvers import Dense, affordable_matrix
from ergostep.reference.transfer import Transfer
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

MAX_DIMENSION = 2
_SECONDS_A_MATRIX = 8.0


@dataclass(frozen=True)
class SchemeLaw:
    """An entry for each function. A value not resolved is NaN."""

    mean: np.ndarray
    mean_error: np.ndarray
    asymptotic_variance: np.ndarray
    variance_error: np.ndarray


def stationary(transfer: Transfer, *others: Transfer) -> Dense:
    """A solver for (P - I)/step, which tends to L. P is the sum of these branches."""
    matrix = transfer.matrix()
    for other in others:
        matrix += other.matrix()
    matrix.flat[:: len(matrix) + 1] -= 1
    matrix /= transfer.h
    return Dense(transfer.grid, matrix)


def scheme_law(
    chain: Chain, h: float, functions: Sequence[Expr], start: Grid, tolerance: float = 3e-10
) -> SchemeLaw:
    chain.require_no_memory()
    if chain.coins and chain.has_output_map:
        raise Unavailable(Cause.TOO_COSTLY, "the scheme has both random choices and an output map")
    # The corner of min(1, r) is integrated over, so convergence is slow.
    tolerance = max(tolerance, 2e-4 * bool(chain.coins))
    observed, count = chain.observe(functions), len(functions)
    noisy = not symbols_of(observed).isdisjoint(chain.draws)

    def transfers(grid: Grid) -> list[Transfer]:
        return [Transfer(branch, h, grid, weight) for weight, branch in chain.branches]

    def solve(grid: Grid) -> GridSolution[float]:
        transfer, *others = transfers(grid)
        solver = stationary(transfer, *others)
        if chain.has_output_map:
            found = centre(grid, solver.mass, transfer.expect(observed))
        else:
            found = observe(chain.model, functions, grid, solver.mass)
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
            variance.append(h * equal_time - 2 * y @ responses[-1])
        scales = np.array([*spread, *(np.abs(variance) + h * spread**2)])
        fields = [solver.mass, *responses]
        # Rounding in P acts as a false rate of exchange, for as long as correlations last.
        memory = 1 / chain.model.units.rate + float(np.max(np.abs(variance) / spread**2))
        rounding = 1e-15 * memory / h
        floors = np.array([*found.mean_floor, *found.variance_floor])
        return GridSolution(grid, np.array([*mean, *variance]), scales, floors, fields, rounding)

    def affordable(grid: Grid) -> bool:
        return affordable_matrix(grid) and sum(t.work for t in transfers(grid)) < _SECONDS_A_MATRIX

    solution, error = refine(start, solve, affordable, tolerance)
    error = error + solution.detail * solution.scales
    mass = solution.fields[0]
    if any(max(solution.grid.edges(mass, i)) > 1e-3 for i in range(len(start.axes))):
        raise Unavailable(
            Cause.UNRESOLVED,
            "the scheme's law does not decay within any affordable box, so it may "
            "diverge at this step",
        )
    values = solution.trusted(error)
    error[:count] += 4e-16 * np.abs(solution.values[:count])
    return SchemeLaw(values[:count], error[:count], values[count:], error[count:])
