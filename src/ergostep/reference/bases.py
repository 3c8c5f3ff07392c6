"""Bases for one coordinate, and their products.

A function is a series in *tests* t_n, and a density one in *trials* r_n, with the integral of
r_m t_n equal to 1 if m = n and otherwise 0.

    circle:                   t = r = sines and cosines
    line:                     t = r = Hermite functions
    line, Gaussian law:       t = Hermite polynomials,  r = t times that Gaussian

Each has as many nodes x_j as functions, and an orthogonal matrix V[n, j] = g_j t_n(x_j). So the
product with c(x) is V diag(c(x_j)) V^T, which is banded if c is a polynomial or a few waves (Boyd,
Chebyshev and Fourier Spectral Methods, 2001, chapter 17).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse, special

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import JUMPS, ZERO, Expr, corners, symbols_of
from ergostep.formula.unroll import degree
from ergostep.model.sde import Langevin, Model
from ergostep.reference.locate import first_grid
from ergostep.reference.operator import require_finite

_DENSE = 400


@lru_cache(maxsize=4)
def _hermite(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes for the standard Gaussian, and V, from the matrix of the recurrence."""
    nodes, V = linalg.eigh_tridiagonal(np.zeros(size), np.sqrt(np.arange(1.0, size)))
    return nodes, V * np.sign(V[-1]) * (-1.0) ** np.arange(size)[::-1]


def _recurrence(first: Any, z: Any, kept: Any, size: int) -> np.ndarray:
    """E He_n(z + s xi) / sqrt(n!) times `first`, where kept = 1 - s^2. The last axis is n."""
    rows = np.zeros((size + 1, *np.broadcast_shapes(np.shape(z), np.shape(kept))))
    rows[0] = first
    for n in range(size - 1):
        rows[n + 1] = (z * rows[n] - kept * math.sqrt(n) * rows[n - 1]) / math.sqrt(n + 1)
    return np.moveaxis(rows[:size], 0, -1)


@dataclass(frozen=True)
class Basis(ABC):
    size: int
    centre: float
    scale: float
    most: ClassVar[int] = _DENSE

    @property
    def nodes(self) -> np.ndarray:
        return self.centre + self.scale * _hermite(self.size)[0]

    @property
    def V(self) -> np.ndarray:
        return _hermite(self.size)[1]

    @cached_property
    def g(self) -> np.ndarray:
        return np.sum(self.tests(self.nodes) ** 2, axis=1) ** -0.5

    @property
    def top(self) -> float:
        """The highest wavenumber."""
        return math.sqrt(self.size) / self.scale

    @property
    def span(self) -> tuple[float, float]:
        """Where its densities live."""
        return self.nodes[0], self.nodes[-1]

    @abstractmethod
    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        """E t_n(x + a Gaussian of this variance), along a new last axis."""

    def trials(self, x: np.ndarray) -> np.ndarray:
        return self.tests(x)

    @property
    @abstractmethod
    def derivative(self) -> Any:
        """On a function's coefficients."""

    def times(self, values: np.ndarray, noise: float = 2e-13) -> Any:
        """The product with a function of these nodal values. In a long basis it must be affine."""
        V = self.V
        if self.size > _DENSE:
            beside = (V[1:] * V[:-1]) @ values
            return sparse.diags_array([beside, V**2 @ values, beside], offsets=(-1, 0, 1))
        matrix = V * values @ V.T
        return sparse.csr_array(np.where(np.abs(matrix) > noise * np.abs(matrix).max(), matrix, 0))

    def resized(self, size: int) -> "Basis":
        return replace(self, size=size + size % 2)

    def fitted(self, rows: np.ndarray, marginal: np.ndarray, level: float) -> "Basis":
        """Moved and scaled to suit a density whose coefficients `rows` are known to this level."""
        return self


class Waves(Basis):
    @property
    def nodes(self) -> np.ndarray:
        return 2 * np.pi * self.scale * np.arange(self.size) / self.size

    @cached_property
    def V(self) -> np.ndarray:
        return self.tests(self.nodes).T * self.g

    @property
    def top(self) -> float:
        return self.size / 2 / self.scale

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, 2 * np.pi * self.scale

    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        turns = np.broadcast_to(np.exp(1j * x / self.scale)[..., None], (*x.shape, self.size // 2))
        k = np.arange(1, self.size // 2 + 1) / self.scale
        waves = np.cumprod(turns, axis=-1) * np.exp(-np.multiply.outer(variance, k**2) / 2)
        constant = np.full((*waves.shape[:-1], 1), 0.5**0.5)
        return np.concatenate([constant, waves.view(float)], -1) / math.sqrt(np.pi * self.scale)

    @property
    def derivative(self) -> Any:
        k = np.arange(1, self.size) // 2 * (np.arange(1, self.size) % 2 == 0) / self.scale
        return sparse.diags_array([k, -k], offsets=(1, -1))

    def resized(self, size: int) -> Basis:
        return replace(self, size=size | 1)


class HermiteFunctions(Basis):
    """With the weight exp(-z^2/4), where z = (x - centre) / scale."""

    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        z, v = np.clip((x - self.centre) / self.scale, -1e9, 1e9), variance / self.scale**2
        wider = 1 + v / 2
        first = np.exp(-(z**2) / (4 * wider)) / np.sqrt(wider * self.scale * math.sqrt(2 * np.pi))
        return _recurrence(first, z / wider, 1 - v / wider, self.size)

    @property
    def derivative(self) -> Any:
        root = np.sqrt(np.arange(1, self.size)) / (2 * self.scale)
        return sparse.diags_array([root, -root], offsets=(1, -1))

    def fitted(self, rows: np.ndarray, marginal: np.ndarray, level: float) -> Basis:
        """The functions fill a disc in position and wavenumber, so the density should too."""
        z, turned = _hermite(self.size)[0], 1j ** np.arange(self.size)[:, None] * rows
        plain = HermiteFunctions(self.size, 0.0, 1.0)
        sizes = (np.abs(self.V.T @ c).max(axis=1) / plain.g for c in (rows, turned))
        x, k = (z[size > level * size.max()][[0, -1]] for size in sizes)
        ratio = np.clip(((np.ptp(x) + 1) / (np.ptp(k) + 1)) ** 0.4, 0.7, 1.1 + (level < 1e-4) / 5)
        return replace(self, centre=self.centre + self.scale * x.mean(), scale=self.scale * ratio)


@dataclass(frozen=True)
class WeightedHermite(HermiteFunctions):
    """Tests are Hermite functions times exp(W/2), and trials those over it.

    If exp(-W) is a position's law, free motion is then an antisymmetric matrix, which no truncation
    can make unstable.
    """

    slope: Callable[[np.ndarray], np.ndarray]
    """W'."""

    @cached_property
    def _W(self) -> Any:
        W = np.polynomial.Chebyshev.interpolate(self.slope, 2 * self.size, self.span).integ()
        return W - W(self.nodes).min()

    def _root(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(self._W(np.clip(x, *self.span)), 600) / 2)[..., None]

    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        return super().tests(x) * self._root(x)

    def trials(self, x: np.ndarray) -> np.ndarray:
        return super().tests(x) / self._root(x)

    @property
    def derivative(self) -> Any:
        return super().derivative + self.times(self.slope(self.nodes) / 2)


class HermitePolynomials(Basis):
    most = 3000

    @cached_property
    def g(self) -> np.ndarray:
        return np.sqrt(special.roots_hermitenorm(self.size)[1] / math.sqrt(2 * np.pi))

    @property
    def span(self) -> tuple[float, float]:
        return self.centre - 9 * self.scale, self.centre + 9 * self.scale

    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        z = np.clip((x - self.centre) / self.scale, -30, 30)
        return _recurrence(1.0, z, 1 - variance / self.scale**2, self.size)

    def trials(self, x: np.ndarray) -> np.ndarray:
        z = (x - self.centre) / self.scale
        first = np.exp(-(z**2) / 2) / (self.scale * math.sqrt(2 * np.pi))
        return _recurrence(first, z, 1.0, self.size)

    @property
    def derivative(self) -> Any:
        return sparse.diags_array(np.sqrt(np.arange(1, self.size)) / self.scale, offsets=1)

    def fitted(self, rows: np.ndarray, marginal: np.ndarray, level: float) -> Basis:
        mean = np.clip(marginal[1] / marginal[0], -1, 1)
        variance = np.clip(1 + math.sqrt(2) * marginal[2] / marginal[0] - mean**2, 0.5, 2)
        return replace(
            self, centre=self.centre + self.scale * mean, scale=self.scale * variance**0.5
        )


@dataclass(frozen=True)
class Observed:
    """A row for each function phi, under a density rho."""

    mean: np.ndarray
    variance: np.ndarray
    spread: np.ndarray
    """The scale for the mean's error."""
    centred: np.ndarray
    """The coefficients of the function phi - mean."""
    sources: np.ndarray
    """Those of the density (phi - mean) rho."""


@dataclass(frozen=True)
class Modes:
    """A basis for each coordinate. Coefficients and values at the nodes are flat arrays."""

    bases: tuple[Basis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.size for basis in self.bases)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def points(self) -> np.ndarray:
        return _mesh([basis.nodes for basis in self.bases])

    @cached_property
    def g(self) -> np.ndarray:
        return _mesh([basis.g for basis in self.bases]).prod(axis=0)

    @cached_property
    def one(self) -> np.ndarray:
        """The coefficients of the function 1. A density's integral is its product with these."""
        return self.from_nodes(self.g)

    def from_nodes(self, values: np.ndarray) -> np.ndarray:
        """V along each axis. Any further axes of `values` come last."""
        return transform(values, [basis.V for basis in self.bases])

    def to_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        """Of a density, this times g is the probability of each node."""
        return transform(coefficients, [basis.V.T for basis in self.bases])

    def observe(self, model: Model, functions: Sequence[Expr], density: np.ndarray) -> Observed:
        rows = [self._observe(model, phi, density) for phi in functions]
        return Observed(*map(np.array, zip(*rows, strict=True)))

    def _observe(self, model: Model, phi: Expr, density: np.ndarray) -> tuple[Any, ...]:
        """Along a coordinate in which phi has a corner, many equal cells replace the nodes."""
        rough, axes = symbols_of(corners([phi])), []
        for basis, x in zip(self.bases, model.state, strict=True):
            if x in rough:
                count = {1: 2**15, 2: 2**10}.get(len(rough), 2**7)
                line, width = np.linspace(*basis.span, 2 * count + 1, retstep=True)
                line, width = line[1::2], 2 * width
                axes.append(
                    (line, np.ones(count), basis.trials(line).T * width, basis.tests(line).T)
                )
            else:
                axes.append((basis.nodes, basis.g, basis.V, basis.V))
        lines, g, trials, tests = zip(*axes, strict=True)
        values, weights = require_finite(model.at([phi], _mesh(lines))[0]), _mesh(g).prod(axis=0)
        rho = transform(density, [matrix.T for matrix in trials])
        mass = rho * weights
        offset = values[np.argmax(mass)]
        mean = offset + (values - offset) @ mass / mass.sum()
        y = values - mean
        spread = math.sqrt(abs(y**2 @ mass)) + 1e-5 * abs(mean) + 1e-100
        return mean, y**2 @ mass, spread, transform(y * weights, trials), transform(y * rho, tests)

    def tails(self, fields: Sequence[np.ndarray]) -> np.ndarray:
        """Along each axis, the relative size of the highest coefficients."""
        tails = np.zeros(len(self.bases))
        for field in fields:
            sizes = np.abs(field.reshape(self.shape)) / (np.abs(field).max() or 1.0)
            for i, n in enumerate(self.shape):
                tails[i] = max(tails[i], np.moveaxis(sizes, i, 0)[-max(4, n // 12) :].max())
        return tails

    def finer(
        self, fields: Sequence[np.ndarray], target: float, gain: float = 1.0
    ) -> "Modes | None":
        """More functions on every axis, and most where `fields`, the density first, need them."""
        bases, density = [], fields[0].reshape(self.shape)
        mass = (self.to_nodes(fields[0]) * self.g).reshape(self.shape)
        own = self.tails(fields[:1])
        for i, (basis, tail) in enumerate(zip(self.bases, self.tails(fields), strict=True)):
            growth = math.log(target) / math.log(np.clip(tail, target, 0.1)) - 1
            most = 1.0 if basis.most > _DENSE else 0.6
            size = basis.size + max(2, round(basis.size * max(0.1, gain * min(growth, most))))
            if own.max() < 0.1:
                rows = np.moveaxis(density, i, 0).reshape(basis.size, -1)
                marginal = np.moveaxis(mass, i, 0).reshape(basis.size, -1).sum(axis=1)
                moments = marginal @ np.nan_to_num(basis.resized(4).tests(basis.nodes))
                basis = basis.fitted(rows, moments, float(np.clip(4 * own.max(), 1e-9, 0.2)))
            bases.append(basis.resized(size))
        return Modes(tuple(bases)) if all(b.size <= b.most for b in bases) else None


def corner_floors(functions: Sequence[Expr]) -> np.ndarray:
    """The share of its spread by which `Modes.observe` may misplace a function's jump or corner."""
    found = [corners([phi]) for phi in functions]
    jumps = [any(e.op in JUMPS for e in parts) for parts in found]
    return np.where(jumps, 4e-4, 1e-6) * [bool(parts) for parts in found]


def _mesh(lines: Sequence[np.ndarray]) -> np.ndarray:
    return np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)


def transform(values: np.ndarray, matrices: Sequence[Any]) -> np.ndarray:
    """A matrix along each axis of a flat product."""
    rest, done = values.shape[1:], 1
    for matrix in matrices:
        values = np.matmul(matrix, values.reshape(done, matrix.shape[1], -1))
        done *= len(matrix)
    return values.reshape(done, *rest)


def first_modes(model: Model, functions: Sequence[Expr], *, polynomials: bool) -> Modes:
    """Polynomials can serve a coordinate that enters the drift linearly, as a momentum does."""
    bases: list[Basis] = []
    grid = first_grid(model, functions, simulated=not model.gibbs)
    for i, (axis, x) in enumerate(zip(grid.axes, model.state, strict=True)):
        centre, half = axis.low + axis.length / 2, axis.length / 2
        linear = degree(model.drift, dict.fromkeys(model.state, 0) | {x: 1}) <= 1
        linear = linear and x not in symbols_of(model.diffusion_entries) and not model.gibbs
        if axis.periodic:
            bases.append(Waves(axis.size, 0.0, half / np.pi))
        elif isinstance(model, Langevin) and i >= model.positions:
            spread = math.sqrt(model.momentum_variances[i - model.positions])
            gaussian = HermiteFunctions(12, 0.0, spread / 2**0.5)
            bases.append(HermitePolynomials(12, 0.0, spread) if polynomials else gaussian)
        elif linear and polynomials:
            bases.append(HermitePolynomials(8, centre, half / 4.3))
        else:
            size = 2 * max(16, math.ceil(0.8 * axis.modes))
            bases.append(HermiteFunctions(size, centre, half / math.sqrt(4 * size)))
    return Modes(tuple(bases))


def weighted(model: Model, modes: Modes) -> Modes:
    """A position that a momentum drives gets its force's weight, at that one's temperature."""
    bases, centres = list(modes.bases), np.array([basis.centre for basis in modes.bases])
    for i, row in enumerate(jacobian(model.drift, model.state)):
        if (
            len(row) != 1
            or model.variances[i] is not ZERO
            or not isinstance(bases[i], HermiteFunctions)
        ):
            continue
        ((j, speed),) = row.items()
        if isinstance(bases[j], HermitePolynomials) and speed.op == "constant":

            def slope(
                x: np.ndarray, i: int = i, j: int = j, speed: float = speed.value
            ) -> np.ndarray:
                points = np.where(np.arange(len(bases))[:, None] == i, x, centres[:, None])
                return -model.at([model.drift[j]], points)[0] / (speed * bases[j].scale ** 2)

            bases[i] = WeightedHermite(bases[i].size, bases[i].centre, bases[i].scale, slope)
    return Modes(tuple(bases))
