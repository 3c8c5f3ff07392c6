"""The Poisson equation and a scheme's own law between walls, by Chebyshev collocation.

A function on [a, b] is a polynomial, known by its values at the Chebyshev points of the first kind
(Boyd, Chebyshev and Fourier Spectral Methods, 2001, chapter 6). Where the noise does not vanish at
a wall, reflection means psi' = 0 there, which is built into the basis. Where it vanishes, there is
no condition: a polynomial is already the regular solution. A line or a half-line gets walls so far
out that no mass is near them, and a circle has its waves.

The left null vector of L is a quadrature rule for the stationary law, even where the density is
infinite. Means, psi and the variance then follow as in `poisson`. For a scheme, the matrix is

    (P u)(x_j) = the sum over q of w_q u(X'(x_j, xi_q)),

with u the polynomial through the values, and a fine trapezoidal rule for a Gaussian draw.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ergostep.diagnostics.wells import find_wells
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import ZERO, Expr, corners, symbols_of
from ergostep.model.sde import Model
from ergostep.reference.box import box_of, stretched
from ergostep.reference.draws import wave_rule
from ergostep.reference.exact import SchemeLaw
from ergostep.reference.operator import generator_terms, require_finite
from ergostep.reference.refine import Level, converged
from ergostep.reference.solution import Solution, named
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

MAX_DIMENSION = 2
_SIZES = {1: (24, 36, 54, 80, 120, 180, 270, 400), 2: (14, 20, 28, 38, 50)}
_SCHEME_SIZES = (32, 48, 72, 108, 160)
_FINE_POINTS = 2**18


@dataclass(frozen=True)
class Nodes:
    """One coordinate's points."""

    low: float
    high: float
    size: int
    flat: tuple[bool, bool] = (False, False)
    """Whether functions have no slope at each end."""
    periodic: bool = False

    @cached_property
    def _unit(self) -> np.ndarray:
        shares = (np.arange(self.size) + 0.5) / self.size
        return 2 * shares - 1 if self.periodic else -np.cos(np.pi * shares)

    @property
    def points(self) -> np.ndarray:
        return self.low + (self.high - self.low) * (1 + self._unit) / 2

    @property
    def cells(self) -> np.ndarray:
        """The length that each point stands for."""
        shape = 1.0 if self.periodic else np.pi / 2 * np.sqrt(1 - self._unit**2)
        return np.broadcast_to(shape * (self.high - self.low) / self.size, self.size)

    def _basis(self, u: np.ndarray, order: int) -> np.ndarray:
        if self.periodic:
            w = np.pi * (np.arange(self.size) - self.size // 2)
            return w**order * np.cos(np.outer(u, w) + np.pi * (order / 2 - 0.25))
        n, ends = self.size, [end for end, flat in zip((-1, 1), self.flat, strict=True) if flat]
        k = np.arange(n + len(ends))
        slopes = np.array([k**2 * float(end) ** (k + 1) for end in ends]).reshape(len(ends), len(k))
        # Each polynomial, plus as much of the next ones as flattens it at those ends.
        mixed = np.eye(len(k), n)
        for j in range(n if ends else 0):
            later = slice(j + 1, j + 1 + len(ends))
            mixed[later, j] = np.linalg.solve(slopes[:, later], -slopes[:, j])
        coefficients = chebyshev.chebder(mixed, order)
        return chebyshev.chebvander(u, len(coefficients) - 1) @ coefficients

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self._basis(self._unit, 0))

    def unit_of(self, x: np.ndarray) -> np.ndarray:
        u = 2 * (x - self.low) / (self.high - self.low) - 1
        return u if self.periodic else np.clip(u, -1, 1)

    def average(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """From values at the points to the weighted sum of those at x."""
        return weights @ chebyshev.chebvander(self.unit_of(x), self.size - 1) @ self.inverse

    def matrix(self, order: int, x: np.ndarray | None = None) -> np.ndarray:
        """From values at the points to a derivative there, or at x."""
        u = self._unit if x is None else self.unit_of(x)
        return self._basis(u, order) @ self.inverse * (2 / (self.high - self.low)) ** order


def _mesh(axes: Sequence[Nodes]) -> np.ndarray:
    return np.array(np.meshgrid(*(s.points for s in axes), indexing="ij")).reshape(len(axes), -1)


class _Collocation:
    """A generator's matrix, with its stationary rule and its solves."""

    def __init__(self, axes: Sequence[Nodes], matrix: np.ndarray) -> None:
        self.axes, self.matrix, count = axes, matrix, len(matrix)
        shift = -float(np.median(np.abs(np.diag(matrix)))) / count
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            self.factors = linalg.lu_factor(matrix + shift)
        self.mass = linalg.lu_solve(self.factors, np.full(count, shift), trans=1)

    def solve(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's mean, its deviations from that, and psi."""
        mean = phi[:, 0] + (phi - phi[:, :1]) @ self.mass
        psi = linalg.lu_solve(self.factors, (phi - mean[:, None]).T, check_finite=False).T
        return mean, phi - mean[:, None], psi - (psi @ self.mass)[:, None]

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        found = values.reshape([s.size for s in self.axes])[None]
        for axis, x in zip(self.axes, points, strict=True):
            found = np.einsum("pj,pj...->p...", axis.matrix(0, x), found)
        return found

    def marginal(self, i: int) -> np.ndarray:
        mass = np.moveaxis(self.mass.reshape([s.size for s in self.axes]), i, 0)
        return mass.reshape(self.axes[i].size, -1).sum(axis=1)


def _generator(model: Model, axes: Sequence[Nodes]) -> _Collocation:
    terms = generator_terms(model)
    values = require_finite(model.at(list(terms.values()), _mesh(axes)))
    parts = (
        c[:, None] * reduce(np.kron, [s.matrix(n) for s, n in zip(axes, orders, strict=True)])
        for orders, c in zip(terms, values, strict=True)
    )
    return _Collocation(axes, reduce(np.add, parts))


def _observables(model: Model, functions: Sequence[Expr], axes: Sequence[Nodes]) -> np.ndarray:
    """One with a corner is replaced by its Chebyshev series, from many more points."""
    values = require_finite(model.at(functions, _mesh(axes)))
    for k in (k for k, phi in enumerate(functions) if corners([phi])):
        count = round(_FINE_POINTS ** (1 / len(axes))) | 1
        fine = model.at([functions[k]], _mesh([replace(s, size=count) for s in axes]))[0]
        fine = fine.reshape([count] * len(axes))
        for i, axis in enumerate(axes):
            if axis.periodic:
                fine = np.moveaxis(np.tensordot(_waves(axis, count), fine, (1, i)), 0, i)
            else:
                fine = fft.idct(fft.dct(fine, axis=i), n=axis.size, axis=i) * axis.size / count
        values[k] = fine.ravel()
    return values


def _waves(axis: Nodes, count: int) -> np.ndarray:
    return axis.matrix(0, replace(axis, size=count).points).T * axis.size / count


def _axes(model: Model, ends: np.ndarray, size: int) -> list[Nodes]:
    axes, points = [], model.sample(16)
    for i, (coordinate, (low, high)) in enumerate(zip(model.coordinates, ends.T, strict=True)):
        if period := coordinate.space.period:
            axes.append(Nodes(0.0, period, size | 1, periodic=True))
            continue
        at_ends = [
            np.where(np.arange(len(points))[:, None] == i, end, points) for end in (low, high)
        ]
        typical, *noise = (model.at([model.variances[i]], p).max() for p in (points, *at_ends))
        axes.append(
            Nodes(low, high, size, (noise[0] > 1e-12 * typical, noise[1] > 1e-12 * typical))
        )
    return axes


@dataclass(frozen=True)
class _WallSolution(Solution):
    collocation: _Collocation
    psi: np.ndarray
    walls: np.ndarray

    def density_at(self, points: np.ndarray) -> np.ndarray:
        """From the law's moments, since a rule's weights need not be smooth."""
        axes = self.collocation.axes
        values = self.collocation.mass.reshape([s.size for s in axes])[None]
        inside = np.ones(points.shape[1], bool)
        for axis, x in zip(axes, points, strict=True):
            inside &= axis.periodic | ((axis.low <= x) & (x <= axis.high))
            values = np.einsum("pj,pj...->p...", _density_weights(axis, x), values)
        return np.where(inside, np.maximum(values, 0.0), 0.0)

    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        density = self.density_at(points)
        typical = 1 / math.prod(s.high - s.low for s in self.collocation.axes)
        values = self.collocation.interpolate(self.psi[i], points)
        return np.where((density > 1e-9 * typical) | np.isfinite(self.walls).all(), values, np.nan)

    def plot_lines(self, count: int) -> list[np.ndarray]:
        lines = []
        for i, axis in enumerate(self.collocation.axes):
            low, high = axis.low, axis.high
            if not axis.periodic:
                share = np.cumsum(self.collocation.marginal(i))
                low = low if self.walls[0, i] > -np.inf else axis.points[np.argmax(share > 1e-4)]
                high = (
                    high if self.walls[1, i] < np.inf else axis.points[np.argmax(share > 1 - 1e-4)]
                )
            lines.append(low + (high - low) * (np.arange(count) + 0.5) / count)
        return lines


def _density_weights(axis: Nodes, x: np.ndarray) -> np.ndarray:
    """The law's Chebyshev moments are the cosine coefficients of rho sqrt(1 - u^2)."""
    if axis.periodic:
        return axis.matrix(0, x) / axis.cells
    u, k = np.clip(axis.unit_of(x), -1 + 1e-6, 1 - 1e-6), np.arange(axis.size)
    # A wall makes the series ring, and the filter damps that.
    factors = np.where(k > 0, 2, 1) * np.exp(-30 * (k / axis.size) ** 8)
    series = (
        chebyshev.chebvander(u, k[-1])
        * factors
        @ chebyshev.chebvander(axis.unit_of(axis.points), k[-1]).T
    )
    return series / (np.pi * np.sqrt(1 - u**2) * (axis.high - axis.low) / 2)[:, None]


@np.errstate(all="ignore")
def solve_between_walls(model: Model, functions: Sequence[Expr]) -> Solution:
    if model.dimension > MAX_DIMENSION:
        raise Unavailable(
            Cause.TOO_MANY_DIMENSIONS, f"a grid with walls serves up to {MAX_DIMENSION}"
        )
    if any(s.has_walls and a is ZERO for s, a in zip(model.spaces, model.variances, strict=True)):
        raise Unavailable(
            Cause.UNRESOLVED, "the grid needs noise in each coordinate that has a wall"
        )
    ends, sizes, last = box_of(model), _SIZES[model.dimension], list[Any]()

    def solve(size: int) -> Level:
        axes = _axes(model, stretched(model, ends, 1 + 0.03 * sizes.index(size)), size)
        found = _generator(model, axes)
        mean, centred, psi = found.solve(_observables(model, functions, axes))
        variance, spread = -2 * (centred * psi) @ found.mass, np.abs(centred**2 @ found.mass) ** 0.5
        gap = _gap(found, bool(model.period))
        last[:] = found, psi
        scales = [*(spread + 1e-5 * np.abs(mean) + 1e-100), *(np.abs(variance) + 1e-200), gap]
        return Level(np.array([*mean, *variance, gap]), np.array(scales))

    values, errors = converged(map(solve, sizes), 1e-9)
    found, psi = last
    for well in (well for well in find_wells(model) if well.weight > 1e-9):
        for axis, x, width in zip(found.axes, well.position, well.spreads, strict=False):
            gaps = np.sort(np.abs(axis.points - (x % axis.high if axis.periodic else x)))
            if gaps[1] > 3 * width and min(x - axis.low, axis.high - x) > 3 * width:
                raise Unavailable(Cause.UNRESOLVED, "a well is narrower than the grid's spacing")
    return _WallSolution(found, psi, model.walls, **named(values, errors))


def _gap(found: _Collocation, has_clock: bool) -> float:
    """Among the eigenvalues nearest zero."""
    size = len(found.mass)
    inverse = LinearOperator(
        (size, size), partial(linalg.lu_solve, found.factors, check_finite=False), dtype=float
    )
    scale = np.abs(inverse @ _mesh(found.axes)[0]).max() / np.abs(_mesh(found.axes)[0]).max()
    try:
        start = np.random.default_rng(0).normal(size=size)
        values = 1 / (
            scale * eigs(inverse / scale, 8, v0=start, return_eigenvectors=False, tol=1e-11)
        )
    except ArpackError:
        return math.nan
    rates = -values.real[-values.real > 1e-6 * np.abs(values) * has_clock]
    return float(rates.min(initial=np.inf)) if rates.size else math.nan


@np.errstate(all="ignore")
def law_between_walls(chain: Chain, h: float, functions: Sequence[Expr]) -> SchemeLaw:
    chain.require_no_memory()
    model = chain.model
    if (
        model.dimension > 1
        or len(chain.draws) != 1
        or not symbols_of(chain.seen).isdisjoint(chain.draws)
    ):
        raise Unavailable(
            Cause.TOO_COSTLY,
            "between walls, a scheme's law needs one coordinate, one draw and no output map",
        )
    ((xi, noise),), ends = chain.draws.items(), box_of(model)

    def solve(size: int) -> Level:
        (low,), (high,) = stretched(model, ends, 1 + 0.03 * _SCHEME_SIZES.index(size))
        nodes, weights = wave_rule(noise, 12 * size)
        panels = [Nodes(low, high, size)]

        def moved(points: np.ndarray) -> np.ndarray:
            given = {model.state[0]: points[:, None], xi: nodes}
            return require_finite(evaluate(chain.next_state, given, h)[0])

        if chain.has_output_map:
            # The state may leave. Functions have a corner at the wall, so beyond it is a new panel.
            reach = moved(panels[0].points)[:, np.abs(nodes) < 6]
            outside = [(reach.min(), low), (high, reach.max())]
            pairs = zip(outside, np.isfinite(model.walls[:, 0]), strict=True)
            panels += [Nodes(a, b, size // 2) for (a, b), walled in pairs if walled and a < b]
        rows = []
        for x in moved(np.concatenate([panel.points for panel in panels])):
            owner = np.argmin([np.maximum(p.low - x, x - p.high) for p in panels], axis=0)
            parts = ((p, owner == k) for k, p in enumerate(panels))
            rows.append(np.hstack([p.average(x[own], weights[own]) for p, own in parts]))
        found = _Collocation(panels, (np.array(rows) - np.eye(len(rows))) / h)
        phi = [
            _observables(model, chain.observe(functions) if k else functions, [p])
            for k, p in enumerate(panels)
        ]
        mean, Y, psi = found.solve(np.hstack(phi))
        variance, spread = -(2 * psi + h * Y) * Y @ found.mass, np.abs(Y**2 @ found.mass) ** 0.5
        scales = [
            *(spread + 1e-5 * np.abs(mean) + 1e-100),
            *(np.abs(variance) + h * spread**2 + 1e-200),
        ]
        return Level(np.array([*mean, *variance]), np.array(scales))

    values, errors = converged(map(solve, _SCHEME_SIZES), 1e-8)
    n = len(functions)
    return SchemeLaw(values[:n], errors[:n], values[n:], errors[n:])
