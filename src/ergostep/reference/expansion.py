"""The Talay-Tubaro coefficients of the bias, by perturbing the stationary density.

With P = I + h (A_0 + h A_1 + ...), the scheme's density is rho_0 + h rho_1 + ..., where

    A_0* rho_k = -(A_1* rho_(k-1) + ... + A_k* rho_0).

For a consistent scheme, A_0 is L. If the mean of phi at the observed point is
phi_0 + h phi_1 + ..., the coefficient of h^k in the bias is the sum over j of phi_(k-j) . rho_j.
For k = 1 this is the constant of Mattingly, Stuart and Tretyakov (2010, section 5.3).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ergostep.formula.expression import STEP, Expr, apply, corners, switches, symbols_of, walk, work
from ergostep.model.smoothness import has_kink
from ergostep.reference.banded import levels_of
from ergostep.reference.bases import Modes, corner_floors, transform
from ergostep.reference.grid import Grid, Orders
from ergostep.reference.local import StepExpansion, expand_step, node_count, require_series
from ergostep.reference.modal import dense_seconds, dense_stationary
from ergostep.reference.observables import observe, widths
from ergostep.reference.operator import Operator
from ergostep.reference.refine import GridSolution, Level, converged, refine
from ergostep.reference.solvers import Dense, affordable_matrix
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

# Grid points times nodes. Past the first, a fourth power is not worth its time.
_WORK_FOR_FOUR, _MOST_WORK = 2e5, 3e6
_SECONDS = 8.0


@dataclass(frozen=True)
class Expansion:
    """Indexed [power, function]. Power 0 is the scheme's limit as the step goes to 0."""

    coefficients: np.ndarray
    """NaN where not resolved."""
    errors: np.ndarray


class _Series:
    """The coefficients on one set of points. Densities are the points' probabilities."""

    def __init__(
        self, chain: Chain, functions: Sequence[Expr], points: np.ndarray, most: int
    ) -> None:
        require_series(chain)
        self.chain, self.functions, model = chain, functions, chain.model
        self.powers = most if node_count(chain, 10) * points.shape[1] < _WORK_FOR_FOUR else 3
        coefficients = [*model.drift, *model.diffusion_entries]
        if has_kink(model, coefficients, points):
            # Point by point, the expansion would miss what happens at the kink.
            raise Unavailable(
                Cause.NO_EXPANSION,
                "a coefficient has a kink, so the bias is no power series in the step",
            )
        # The scheme's own corners, as in a norm, leave the first two powers.
        own = set(switches(chain.next_state)) - set(switches(coefficients))
        own = {e for e in own if symbols_of([e]) <= set(model.state) and STEP not in walk([e])}
        cornered = bool(own) and has_kink(model, [apply("abs", e) for e in own], points)
        self.powers = 2 if cornered else self.powers
        # Each power takes two more derivatives, and rounding grows with them.
        tolerances = np.array([1e-9, 1e-8, 1e-7, 1e-5, 1e-4][: self.powers + 1])
        self.tolerance = np.repeat(tolerances * (1e3 if cornered else 1), len(functions))
        # A long loop that the draws enter multiplies the work.
        sums = (e for e in walk(chain.next_state) if e.op == "sum")
        looped = work(e for e in sums if symbols_of([e]) & chain.draws.keys())
        self.nodes = node_count(chain, 2 * self.powers + 2) * max(1, looped / 100)

    def local(self, points: np.ndarray) -> StepExpansion:
        units, highest = self.chain.model.units, 2 * self.powers + 2
        local = expand_step(self.chain, self.functions, points, highest)
        sizes = [
            max((np.abs(c).max() / np.prod(units.lengths**o) for o, c in terms.items()), default=0)
            / units.rate ** (n / 2)
            for n, terms in enumerate(local.operators)
        ]
        if any(sizes[n] > 1e-9 * sizes[n + 1] for n in range(1, highest, 2)):
            raise Unavailable(Cause.NO_EXPANSION)
        return local

    def coefficients(
        self,
        mean: np.ndarray,
        spread: np.ndarray,
        plain: list[np.ndarray],
        local: StepExpansion,
        masses: list[np.ndarray],
        lengths: np.ndarray,
    ) -> Level:
        """`plain` has each function's mean under each of the densities after the first."""
        observed = local.observables[::2]
        values = [
            plain[k - 1] + sum(observed[k - j] @ masses[j] for j in range(k))
            for k in range(1, self.powers + 1)
        ]
        # Each power is judged against the size that its terms have before they cancel.
        terms = local.operators[2].items()
        rate = np.abs(masses[0]) @ sum(np.abs(c) / np.prod(lengths**o) for o, c in terms)
        sizes = [
            spread * min(np.abs(rho).sum(), 100 * rate**k) + spread * 1e-2 * rate**k
            for k, rho in enumerate(masses)
        ]
        scales = np.array(sizes) + np.abs([0 * mean, *values])
        return Level(np.ravel([mean, *values]), scales.ravel())

    def result(self, values: np.ndarray, errors: np.ndarray, scales: np.ndarray) -> Expansion:
        errors = errors + 1e-3 * self.tolerance * scales
        values = np.where(errors < 1e-2 * scales, values, np.nan).reshape(self.powers + 1, -1)
        if self.chain.has_output_map:
            # An output map is expanded point by point, which misses what happens at a corner.
            values[1:, [bool(corners([phi])) for phi in self.functions]] = np.nan
        return Expansion(values, errors.reshape(self.powers + 1, -1))


def bias_expansion(chain: Chain, functions: Sequence[Expr], start: Grid) -> Expansion:
    series = _Series(chain, functions, start.points, 4)

    def solve(grid: Grid) -> GridSolution[None]:
        local = series.local(grid.points)
        operators = [Operator(grid, terms) for terms in local.operators[2::2]]
        solver = Dense(grid, operators[0].matrix())
        masses = [solver.mass]
        for _ in range(series.powers):
            pairs = zip(operators[1:], reversed(masses), strict=False)
            right = -np.sum([operator.adjoint(rho) for operator, rho in pairs], axis=0)
            masses.append(solver.solve(right - right.mean(), adjoint=True))
        found = observe(chain.model, functions, grid, solver.mass)
        plain, lengths = [found.deviations @ rho for rho in masses[1:]], widths(grid, solver.mass)
        level = series.coefficients(found.mean, found.spread, plain, local, masses, lengths)
        floors = np.tile(found.mean_floor, series.powers + 1)
        return GridSolution(grid, level.values, level.scales, floors, [solver.mass], None)

    def affordable(grid: Grid) -> bool:
        return affordable_matrix(grid) and grid.size * series.nodes <= _MOST_WORK

    solution, errors = refine(start, solve, affordable, series.tolerance)
    return series.result(solution.values, errors, solution.scales)


@np.errstate(all="ignore")
def modal_expansion(chain: Chain, functions: Sequence[Expr], first: Modes) -> Expansion:
    series, fields, last = (
        _Series(chain, functions, first.points, 3),
        list[np.ndarray](),
        list[Level](),
    )

    def prepare(modes: Modes) -> tuple[float, Modes, None]:
        return dense_seconds(modes) + _SECONDS * modes.size * series.nodes / _MOST_WORK, modes, None

    def solve(modes: Modes) -> Level:
        local = series.local(modes.points)
        slopes = [basis.derivative.toarray() for basis in modes.bases]

        def derivatives(orders: Orders) -> list[np.ndarray]:
            return list(map(np.linalg.matrix_power, slopes, orders))

        generator = np.zeros((modes.size, modes.size))
        for orders, c in local.operators[2].items():
            factors = (b.V.T @ D for b, D in zip(modes.bases, derivatives(orders), strict=True))
            generator += c[:, None] * reduce(np.kron, factors)
        law = dense_stationary(modes, modes.from_nodes(generator), chain.model.units.rate)
        densities = [law.density]
        for _ in range(series.powers):
            right = -sum(
                transform(modes.from_nodes(c * modes.to_nodes(rho)), [D.T for D in derivatives(o)])
                for terms, rho in zip(local.operators[4::2], reversed(densities), strict=False)
                for o, c in terms.items()
            )
            densities.append(law.response(np.asarray(right)))
        found, fields[:] = modes.observe(chain.model, functions, law.density), densities[:2]
        plain = [found.centred @ rho for rho in densities[1:]]
        masses = [modes.to_nodes(rho) * modes.g for rho in densities]
        lengths = np.array([basis.scale for basis in modes.bases])
        last[:] = [series.coefficients(found.mean, found.spread, plain, local, masses, lengths)]
        return last[0]._replace(tail=modes.tails(fields).max())

    levels = (solve(modes) for modes, _ in levels_of(first, prepare, fields, 1e-10, _SECONDS))
    floors = np.tile(corner_floors(functions), series.powers + 1)
    _, errors = converged(levels, 30 * series.tolerance, floors)
    return series.result(last[0].values, errors, last[0].scales)
