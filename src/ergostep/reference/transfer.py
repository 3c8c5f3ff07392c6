"""A scheme's transfer operator on a grid: (P u)(x) = E u(X'), from the state x.

P is the chain's counterpart of exp(h L) (Mattingly, Stuart and Tretyakov 2010, section 2). A
function on the grid is a sum of waves exp(i k . x), so P follows from the characteristic function
of one step. Split the draws into xi, the Gaussian ones that enter linearly and are not observed,
and the others, eta:

    X' = m(x, eta) + B(x, eta) xi,        C = B B^T.                                            (1)

The first are integrated in closed form, and the others by a rule with nodes eta_q and weights w_q:

    E exp(i k . X') = sum over q of w_q exp(i k . m(x, eta_q) - k . C(x, eta_q) k / 2).         (2)

The entry for the points x and y is the mean of (2) times exp(-i k . y) over the grid's wavenumbers.
Where C is diagonal, each term of (2) is a product over the axes, which saves much work.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import ONE, ZERO, Expr, substitute, symbols_of, total, walk
from ergostep.reference.draws import Rule, product, product_size, wave_rule
from ergostep.reference.grid import Grid
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

_CHUNK = 400_000


def _linear_draws(chain: Chain, weight: Expr) -> list[Expr]:
    """The xi of (1): Gaussian draws in which the step is jointly linear, and not observed."""
    barred = symbols_of([*chain.seen, weight])
    for expr in walk(chain.next_state):
        if expr.op not in ("add", "mul"):
            barred |= symbols_of(expr.args[1:] if expr.op == "div" else expr.args)
    linear: list[Expr] = []
    for xi, noise in reversed(chain.draws.items()):
        if noise == "gaussian" and xi not in barred:
            slopes = [e for row in jacobian(chain.next_state, [*linear, xi]) for e in row.values()]
            if symbols_of(slopes).isdisjoint([*linear, xi]):
                linear.append(xi)
    return linear


class Step:
    """Equation (1), in one or two dimensions."""

    def __init__(self, chain: Chain, weight: Expr) -> None:
        xi = _linear_draws(chain, weight)
        self.eta = [draw for draw in chain.draws if draw not in xi]
        self.m = substitute(chain.next_state, dict.fromkeys(xi, ZERO))
        B = jacobian(chain.next_state, xi)
        self.C_diagonal = [total(e * e for e in row.values()) for row in B]
        shared = [B[0][k] * e for k, e in B[-1].items() if k in B[0]]
        self.C_xy = total(shared) if len(B) == 2 else ZERO


class Transfer(Step):
    """With a `weight`, it is one branch's share of the operator."""

    def __init__(self, chain: Chain, h: float, grid: Grid, weight: Expr = ONE) -> None:
        super().__init__(chain, weight)
        self.chain, self.h, self.grid, self.weight = chain, h, grid, weight

    def _evaluate(
        self, outputs: Sequence[Expr], points: np.ndarray, nodes: np.ndarray
    ) -> np.ndarray:
        """Indexed [output, point, node]."""
        values = dict(zip(self.chain.model.state, points[:, :, None], strict=True))
        found = evaluate(outputs, values | dict(zip(self.eta, nodes, strict=True)), self.h)
        if not np.isfinite(found).all():
            raise Unavailable(Cause.STEP_FAILED)
        return found

    @cached_property
    def _rules(self) -> list[Rule]:
        """Fine enough for the grid's highest wave, so that refining the grid refines these too."""
        points = self.grid.points[:, :: 1 + self.grid.size // 199]
        top = np.array([axis.wavenumbers[-1] for axis in self.grid.axes])
        rules, uniform = [], np.array([self.chain.draws[eta] == "uniform" for eta in self.eta])
        for k, eta in enumerate(self.eta):
            nodes = np.outer(np.arange(len(self.eta)) == k, np.arange(-2.0, 3.0))
            nodes[uniform] = 0.5 + nodes[uniform] / 5
            slopes = np.abs(np.diff(self._evaluate(self.m, points, nodes))).max(axis=2)
            slopes *= 5 if uniform[k] else 1
            rules.append(wave_rule(self.chain.draws[eta], float(np.quantile(top @ slopes, 0.9))))
        return rules

    @property
    def work(self) -> float:
        """Roughly the seconds that the matrix takes."""
        pairs = 3e-10 if self.C_xy is ZERO else 6e-9
        per_node = 1e-8 * sum(self.grid.shape) + pairs * self.grid.size + 2e-7
        per_node += 3e-9 * sum(e.length or 0 for e in walk(self.m))
        return self.grid.size * product_size(self._rules) * per_node

    def _parts(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Rows of the matrix, and nodes with their weights, in pieces that fit the cache."""
        nodes, weights = product(self._rules)
        each = sum(self.grid.shape) if self.C_xy is ZERO else self.grid.size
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
        """Rows of P, from the terms of (2) at these nodes. `weights` may vary by row."""
        axes, d = self.grid.axes, len(self.grid.axes)
        outputs = [*self.m, *self.C_diagonal, self.C_xy]
        values = self._evaluate(outputs, self.grid.points[:, part], nodes)
        waves = [axis.waves(x) for axis, x in zip(axes, values[:d], strict=True)]
        waves[0] *= weights[..., None]
        if self.C_xy is not ZERO:
            return self._correlated(waves, values[d:])
        for axis, wave, variance, expr in zip(
            axes, waves, values[d:], self.C_diagonal, strict=False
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

    def _correlated(self, waves: list[np.ndarray], C: np.ndarray) -> np.ndarray:
        """Equation (2) in full, from C_xx, C_yy and C_xy. `forms` are their factors in k.C k/2."""
        first, second = self.grid.axes
        k = np.concatenate([first.wavenumbers, -first.wavenumbers[:0:-1]])[:, None]
        ell = second.wavenumbers
        forms = np.array(np.broadcast_arrays(k**2 / 2, ell**2 / 2, k * ell))
        damping = np.exp(-np.tensordot(C, forms, (0, 0)))
        both = np.concatenate([waves[0], waves[0][..., :0:-1].conj()], axis=-1)
        spectrum = (both[..., None] * (damping * waves[1][:, :, None])).sum(axis=1)
        return np.fft.irfft2(spectrum.conj(), self.grid.shape).reshape(len(spectrum), -1)

    def matrix(self) -> np.ndarray:
        matrix = np.zeros((self.grid.size, self.grid.size))
        for part, nodes, weights in self._parts():
            if self.weight is not ONE:
                weights = (
                    weights * self._evaluate([self.weight], self.grid.points[:, part], nodes)[0]
                )
            matrix[part] += self._rows(part, nodes, weights)
        return matrix

    def expect(self, outputs: Sequence[Expr]) -> np.ndarray:
        """The mean of each output over eta, from each grid point."""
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
