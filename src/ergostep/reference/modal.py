"""A scheme's own law and the expansion of its bias, in a product of bases.

These are the equations of `exact` and `expansion`, for a model with a coordinate on the line. The
transfer operator's column for the test function t_n is E t_n(X') at the nodes. A Gaussian draw that
enters linearly is integrated in closed form. A path that leaves the functions' range is lost, so an
explicit scheme in a steep well has the law of those that stay.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import ZERO, Expr, apply, symbol, walk
from ergostep.reference.banded import Stationary, levels_of
from ergostep.reference.bases import Modes, corner_floors
from ergostep.reference.draws import product, wave_rule
from ergostep.reference.exact import SchemeLaw
from ergostep.reference.refine import Level, converged
from ergostep.reference.transfer import Step
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

_MOST_MODES, _SECONDS, _CHUNK = 5000, 12.0, 150_000


class _Transfer:
    def __init__(self, chain: Chain, h: float, modes: Modes, weight: Expr) -> None:
        self.chain, self.h, self.modes, self.weight = chain, h, modes, weight
        step = Step(chain, weight)
        self.m, self.variances = step.m, step.C_diagonal
        self.noises = {eta: chain.draws[eta] for eta in step.eta}
        if step.C_xy is not ZERO:
            # What the two coordinates share becomes one more draw.
            shared, first = symbol("shared"), apply("sqrt", self.variances[0] + 1e-300)
            self.m = [self.m[0] + first * shared, self.m[1] + step.C_xy / first * shared]
            self.variances = [ZERO, apply("abs", self.variances[1] - (step.C_xy / first) ** 2)]
            self.noises[shared] = "gaussian"
        self.nodes, self.weights = product(
            [wave_rule(law, self._frequency(eta)) for eta, law in self.noises.items()]
        )

    def _at(self, outputs: Sequence[Expr], points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Indexed [output, point, node]."""
        given = self.chain.model.bind(points[..., None]) | dict(
            zip(self.noises, nodes, strict=True)
        )
        return evaluate(outputs, given, self.h)

    def _frequency(self, eta: Expr) -> float:
        """Of the highest functions along this draw, from the middle of the range."""
        points = np.array(
            [
                b.nodes[b.size // 4 : -b.size // 4][np.arange(64) * k % (b.size // 2)]
                for b, k in zip(self.modes.bases, (1, 7), strict=False)
            ]
        )
        uniform = np.array([[law == "uniform"] for law in self.noises.values()])
        nodes = np.outer([other is eta for other in self.noises], np.arange(-2.0, 3.0))
        moved = self._at(self.m, points, np.where(uniform, 0.5 + nodes / 5, nodes))
        slopes = np.nan_to_num(np.abs(np.diff(moved)).max(axis=2))
        frequency = np.quantile([basis.top for basis in self.modes.bases] @ slopes, 0.9)
        return float(frequency) * (5 if self.noises[eta] == "uniform" else 1)

    @property
    def seconds(self) -> float:
        loops = sum(e.length or 0 for e in walk(self.m))
        each = 1e-8 * sum(self.modes.shape) + 2e-10 * self.modes.size + 3e-9 * loops + 2e-7
        return self.modes.size * len(self.weights) * each

    def _parts(self) -> Iterator[slice]:
        rows = max(1, _CHUNK // (len(self.weights) * max(self.modes.shape)))
        return (slice(first, first + rows) for first in range(0, self.modes.size, rows))

    def rows(self, factor: Expr) -> np.ndarray:
        """E factor t_n(X') from each node, indexed [node, n]."""
        bases, d = self.modes.bases, len(self.m)
        found = np.empty((self.modes.size, self.modes.size))
        for part in self._parts():
            values = self._at(
                [*self.m, *self.variances, factor], self.modes.points[:, part], self.nodes
            )
            if np.isnan(values).any():
                raise Unavailable(Cause.STEP_FAILED)
            values = np.clip(values, -1e100, 1e100)
            spreads = (
                0.0 if e is ZERO else v for e, v in zip(self.variances, values[d:], strict=False)
            )
            tests = [b.tests(x, v) for b, x, v in zip(bases, values, spreads, strict=False)]
            first = tests[0] * (self.weights * values[-1])[..., None]
            both = (
                first.transpose(0, 2, 1) @ np.ascontiguousarray(tests[1])
                if d == 2
                else first.sum(axis=1)
            )
            found[part] = both.reshape(len(both), -1)
        return found

    def expect(self, outputs: Sequence[Expr]) -> np.ndarray:
        points = self.modes.points
        return np.hstack(
            [
                self._at(outputs, points[:, part], self.nodes) @ self.weights
                for part in self._parts()
            ]
        )


def dense_stationary(modes: Modes, generator: np.ndarray, rate: float) -> Stationary:
    """`generator` acts on a function's coefficients, and is overwritten."""
    generator[0, 0] -= rate
    factors = linalg.lu_factor(generator.T, overwrite_a=True, check_finite=False)

    def solve(right: np.ndarray, transposed: bool = True) -> np.ndarray:
        return linalg.lu_solve(factors, right, int(not transposed), check_finite=False)

    return Stationary(modes, solve)


def dense_seconds(modes: Modes) -> float:
    return 5e-11 * modes.size**3 + 2e-8 * modes.size**2 if modes.size <= _MOST_MODES else math.inf


@np.errstate(all="ignore")
def modal_law(
    chain: Chain, h: float, functions: Sequence[Expr], first: Modes, tolerance: float = 1e-8
) -> SchemeLaw:
    chain.require_no_memory()
    if chain.coins and chain.has_output_map:
        raise Unavailable(Cause.TOO_COSTLY, "the scheme has both random choices and an output map")
    model, observed, fields = chain.model, chain.observe(functions), list[np.ndarray]()
    floors, rough = corner_floors(functions) + 2e-4 * bool(chain.coins), [1.0]

    def prepare(modes: Modes) -> tuple[float, Modes, list[_Transfer]]:
        parts = [_Transfer(branch, h, modes, weight) for weight, branch in chain.branches]
        builds = 1 + len(functions) * chain.has_output_map
        return dense_seconds(modes) + builds * sum(p.seconds for p in parts), modes, parts

    def solve(modes: Modes, parts: list[_Transfer]) -> Level:
        rows = parts[0].rows(parts[0].weight)
        for part in parts[1:]:
            rows += part.rows(part.weight)
        rows *= modes.g[:, None] / h
        generator = modes.from_nodes(rows)
        generator.flat[:: modes.size + 1] -= 1 / h
        law = dense_stationary(modes, generator, model.units.rate)
        mass = modes.to_nodes(law.density) * modes.g
        if chain.has_output_map:
            values = parts[0].expect(observed)
            mean = values @ mass
            centred = modes.from_nodes(((values - mean[:, None]) * modes.g).T).T
            deviations = [phi - float(m) for phi, m in zip(observed, mean, strict=True)]
            # The observation shares its draws with the move that follows it.
            at_once = parts[0].expect([y * y for y in deviations]) @ mass
            sources = np.array([mass @ parts[0].rows(y) for y in deviations])
            spread = np.sqrt(np.abs(at_once)) + 1e-5 * np.abs(mean) + 1e-100
        else:
            found = modes.observe(model, functions, law.density)
            mean, centred, sources, spread = found.mean, found.centred, found.sources, found.spread
            at_once = -found.variance
        responses = np.array(list(map(law.response, sources)))
        variance = h * at_once - 2 * np.sum(centred * responses, axis=1)
        fields[:] = [law.density, *responses[floors == 0]]
        rough[0], tail = (modes.tails(some).max() for some in (fields[:1], fields))
        return Level(
            np.array([*mean, *variance]),
            np.array([*spread, *(np.abs(variance) + h * spread**2)]),
            tail,
        )

    levels = (solve(*level) for level in levels_of(first, prepare, fields, tolerance, _SECONDS))
    n = len(functions)
    values, errors = converged(
        levels, np.repeat([tolerance, 100 * tolerance], n), np.tile(floors, 2)
    )
    if rough[0] > 1e-3:
        raise Unavailable(
            Cause.UNRESOLVED,
            "no affordable basis holds the scheme's law, which may diverge at this step",
        )
    return SchemeLaw(values[:n], errors[:n], values[n:], errors[n:])
