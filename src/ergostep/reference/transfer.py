"""A scheme's transfer operator on a grid, from the characteristic function of one step.

Gaussian variables that enter the step linearly are integrated in closed form, and the others by
quadrature.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ergostep.model.derivative import jacobian
from ergostep.model.evaluate import evaluate
from ergostep.model.expression import ZERO, Expr, substitute, symbols_of, total, walk
from ergostep.reference.grid import Grid
from ergostep.reference.quadrature import Rule, product, product_size, wave_rule
from ergostep.reference.refine import Unavailable
from ergostep.schemes.step import Step

_CHUNK = 400_000


def _linear_draws(step: Step) -> list[Expr]:
    """Gaussian draws in which the next state is jointly linear, and which are not observed."""
    barred = symbols_of(step.observed)
    for expr in walk(step.next_state):
        if expr.op not in ("add", "mul"):
            barred |= symbols_of(expr.args[1:] if expr.op == "div" else expr.args)
    linear: list[Expr] = []
    for xi, noise in reversed(step.draws.items()):
        if noise == "gaussian" and xi not in barred:
            slopes = [e for row in jacobian(step.next_state, [*linear, xi]) for e in row.values()]
            if symbols_of(slopes).isdisjoint([*linear, xi]):
                linear.append(xi)
    return linear


class Transfer:
    """For one or two dimensions."""

    def __init__(self, step: Step, size: float, grid: Grid) -> None:
        self.step, self.size, self.grid = step, size, grid
        linear = _linear_draws(step)
        self.draws = [xi for xi in step.draws if xi not in linear]
        self.centres = substitute(step.next_state, dict.fromkeys(linear, ZERO))
        rows = jacobian(step.next_state, linear)
        self.variances = [total(e * e for e in row.values()) for row in rows]
        shared = [rows[0][k] * e for k, e in rows[-1].items() if k in rows[0]]
        self.covariance = total(shared) if len(rows) == 2 else ZERO

    def _evaluate(
        self, outputs: Sequence[Expr], points: np.ndarray, nodes: np.ndarray
    ) -> np.ndarray:
        """Indexed [output, point, node]."""
        values = dict(zip(self.step.model.state, points[:, :, None], strict=True))
        found = evaluate(outputs, values | dict(zip(self.draws, nodes, strict=True)), self.size)
        if not np.isfinite(found).all():
            raise Unavailable(
                "step failed: from some states the step overflows, or its implicit equation has "
                "no unique solution"
            )
        return found

    @cached_property
    def _rules(self) -> list[Rule]:
        """Fine enough for the grid's highest wave, so that refining the grid refines these too."""
        points = self.grid.points[:, :: 1 + self.grid.size // 199]
        top = np.array([axis.wavenumbers[-1] for axis in self.grid.axes])
        rules = []
        for k, xi in enumerate(self.draws):
            nodes = np.outer(np.arange(len(self.draws)) == k, np.arange(-2.0, 3.0))
            slopes = np.abs(np.diff(self._evaluate(self.centres, points, nodes))).max(axis=2)
            rules.append(wave_rule(self.step.draws[xi], float(np.quantile(top @ slopes, 0.9))))
        return rules

    @property
    def work(self) -> float:
        """Roughly the seconds that the matrix takes."""
        pairs = 3e-10 if self.covariance is ZERO else 6e-9
        per_node = 1e-8 * sum(self.grid.shape) + pairs * self.grid.size + 2e-7
        return self.grid.size * product_size(self._rules) * per_node

    def _parts(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Rows of the matrix, and nodes with their weights, in pieces that fit the cache."""
        nodes, weights = product(self._rules)
        each = sum(self.grid.shape) if self.covariance is ZERO else self.grid.size
        together = max(1, min(len(weights), _CHUNK // each))
        rows = max(1, _CHUNK // (each * together))
        for first in range(0, self.grid.size, rows):
            for k in range(0, len(weights), together):
                yield (
                    slice(first, first + rows),
                    nodes[:, k : k + together],
                    weights[k : k + together],
                )

    def _rows(self, part: slice, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The law of the next state as weights on the grid. `weights` may vary by row."""
        axes, d = self.grid.axes, len(self.grid.axes)
        outputs = [*self.centres, *self.variances, self.covariance]
        values = self._evaluate(outputs, self.grid.points[:, part], nodes)
        waves = [axis.waves(x) for axis, x in zip(axes, values[:d], strict=True)]
        waves[0] *= weights[..., None]
        if self.covariance is not ZERO:
            return self._correlated(waves, values[d:])
        for axis, wave, variance, expr in zip(
            axes, waves, values[d:], self.variances, strict=False
        ):
            if expr is not ZERO:
                wave *= np.exp(-variance[..., None] * axis.wavenumbers**2 / 2)
        if d == 1:
            return axes[0].weights(waves[0].sum(axis=1))
        # The products of real and imaginary parts, summed over the nodes by one matrix product.
        first, second = (np.ascontiguousarray(wave).view(float) for wave in waves)
        rows = axes[1].weights((first.transpose(0, 2, 1) @ second).view(complex))
        rows = axes[0].weights(np.ascontiguousarray(rows.transpose(0, 2, 1)).view(complex))
        return rows.transpose(0, 2, 1).reshape(len(rows), -1)

    def _correlated(self, waves: list[np.ndarray], moments: np.ndarray) -> np.ndarray:
        first, second = self.grid.axes
        k = np.concatenate([first.wavenumbers, -first.wavenumbers[:0:-1]])[:, None]
        ell = second.wavenumbers
        forms = np.array(np.broadcast_arrays(k**2 / 2, ell**2 / 2, k * ell))
        damping = np.exp(-np.tensordot(moments, forms, (0, 0)))
        both = np.concatenate([waves[0], waves[0][..., :0:-1].conj()], axis=-1)
        spectrum = (both[..., None] * (damping * waves[1][:, :, None])).sum(axis=1)
        return np.fft.irfft2(spectrum.conj(), self.grid.shape).reshape(len(spectrum), -1)

    def matrix(self) -> np.ndarray:
        matrix = np.zeros((self.grid.size, self.grid.size))
        for part, nodes, weights in self._parts():
            matrix[part] += self._rows(part, nodes, weights)
        return matrix

    def expect(self, outputs: Sequence[Expr]) -> np.ndarray:
        """The mean of each output over the draws that are not linear, from each grid point."""
        means = np.zeros((len(outputs), self.grid.size))
        for part, nodes, weights in self._parts():
            means[:, part] += self._evaluate(outputs, self.grid.points[:, part], nodes) @ weights
        return means

    def push(self, mass: np.ndarray, factor: Expr) -> np.ndarray:
        """The law of the next state, with each outcome weighted by `factor`."""
        pushed = np.zeros(self.grid.size)
        for part, nodes, weights in self._parts():
            tilt = self._evaluate([factor], self.grid.points[:, part], nodes)[0]
            pushed += mass[part] @ self._rows(part, nodes, weights * tilt)
        return pushed
