"""The Talay-Tubaro coefficients of the bias, by perturbing the stationary density.

With P = I + h (A_0 + h A_1 + ...), the scheme's density is rho_0 + h rho_1 + ..., where

    A_0* rho_k = -(A_1* rho_(k-1) + ... + A_k* rho_0).

For a consistent scheme, A_0 is L. If the mean of phi at the observed point is
phi_0 + h phi_1 + ..., the coefficient of h^k in the bias is the sum over j of phi_(k-j) . rho_j.
For k = 1 this is the constant of Mattingly, Stuart and Tretyakov (2010, section 5.3).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ergostep.formula.expression import STEP, Expr, apply, corners, switches, symbols_of, walk, work
from ergostep.model.smoothness import has_kink
from ergostep.reference.grid import Grid
from ergostep.reference.local import expand_step, node_count, require_series
from ergostep.reference.observables import observe, widths
from ergostep.reference.operator import Operator
from ergostep.reference.refine import GridSolution, refine
from ergostep.reference.solvers import Dense, affordable_matrix
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

# Grid points times nodes. Past the first, a fourth power is not worth its time.
_WORK_FOR_FOUR, _MOST_WORK = 2e5, 3e6


@dataclass(frozen=True)
class Expansion:
    """Indexed [power, function]. Power 0 is the scheme's limit as the step goes to 0."""

    coefficients: np.ndarray
    """NaN where not resolved."""
    errors: np.ndarray


def bias_expansion(chain: Chain, functions: Sequence[Expr], start: Grid) -> Expansion:
    require_series(chain)
    powers = 4 if node_count(chain, 10) * start.size < _WORK_FOR_FOUR else 3
    highest, model, units = 2 * powers + 2, chain.model, chain.model.units
    if has_kink(model, [*model.drift, *model.diffusion_entries], start.points):
        # Point by point, the expansion would miss what happens at the kink.
        raise Unavailable(
            Cause.NO_EXPANSION,
            "a coefficient has a kink, so the bias is no power series in the step",
        )

    # The scheme's own corners, as in a norm, leave the first two powers.
    own = set(switches(chain.next_state)) - set(switches([*model.drift, *model.diffusion_entries]))
    own = {e for e in own if symbols_of([e]) <= set(model.state) and STEP not in walk([e])}
    cornered = has_kink(model, [apply("abs", e) for e in own], start.points) if own else False
    if cornered:
        powers, highest = 2, 6

    def solve(grid: Grid) -> GridSolution[None]:
        local = expand_step(chain, functions, grid.points, highest)
        sizes = [
            max((np.abs(c).max() / np.prod(units.lengths**o) for o, c in terms.items()), default=0)
            / units.rate ** (n / 2)
            for n, terms in enumerate(local.operators)
        ]
        if any(sizes[n] > 1e-9 * sizes[n + 1] for n in range(1, highest, 2)):
            raise Unavailable(Cause.NO_EXPANSION)
        operators = [Operator(grid, terms) for terms in local.operators[2::2]]
        solver = Dense(grid, operators[0].matrix())
        densities = [solver.mass]
        for _ in range(powers):
            pairs = zip(operators[1:], reversed(densities), strict=False)
            right = -np.sum([operator.adjoint(rho) for operator, rho in pairs], axis=0)
            densities.append(solver.solve(right - right.mean(), adjoint=True))
        found = observe(chain.model, functions, grid, solver.mass)
        mean, spread = found.mean, found.spread
        observed = [found.deviations, *local.observables[2::2]]
        values = [
            sum(observed[k - j] @ densities[j] for j in range(k + 1)) for k in range(1, powers + 1)
        ]
        # Each power is judged against the size that its terms have before they cancel.
        lengths, terms = widths(grid, solver.mass), operators[0].terms.items()
        rate = np.abs(solver.mass) @ sum(np.abs(c) / np.prod(lengths**o) for o, c in terms)
        sizes_of = [
            spread * min(np.abs(rho).sum(), 100 * rate**k) + spread * 1e-2 * rate**k
            for k, rho in enumerate(densities)
        ]
        coefficients = np.array([mean, *values])
        scales = np.array(sizes_of) + np.abs(np.array([0 * mean, *values]))
        floors = np.tile(found.mean_floor, powers + 1)
        return GridSolution(grid, coefficients.ravel(), scales.ravel(), floors, [solver.mass], None)

    # A long loop that the draws enter multiplies the work.
    looped = [
        e for e in walk(chain.next_state) if e.op == "sum" and symbols_of([e]) & chain.draws.keys()
    ]
    nodes = node_count(chain, highest) * max(1, work(looped) / 100)

    def affordable(grid: Grid) -> bool:
        return affordable_matrix(grid) and grid.size * nodes <= _MOST_WORK

    # Each power takes two more derivatives, and rounding grows with them.
    tolerance = np.repeat([1e-9, 1e-8, 1e-7, 1e-5, 1e-4][: powers + 1], len(functions))
    tolerance *= 1e3 if cornered else 1
    solution, errors = refine(start, solve, affordable, tolerance)
    errors = errors + 1e-3 * tolerance * solution.scales
    values = solution.trusted(errors, 1e-2).reshape(powers + 1, -1)
    if chain.has_output_map:
        # An output map is expanded point by point, which misses what happens at a corner.
        values[1:, [bool(corners([function])) for function in functions]] = np.nan
    return Expansion(values, errors.reshape(powers + 1, -1))
