"""Series of modes in one coordinate, with the tests t and the trials r of `basis`:

    circle:                   t = r = sines and cosines
    line:                     t = r = Hermite functions
    line, Gaussian law:       t = Hermite polynomials,  r = t times that Gaussian

With a weight g_j at each node x_j, the matrix V[n, j] = g_j t_n(x_j) is orthogonal. So the product
with c(x) is V diag(c(x_j)) V^T, which is banded if c is a polynomial or a few waves (Boyd,
Chebyshev and Fourier Spectral Methods, 2001, chapter 17).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse, special

from ergostep.reference.bases.basis import spanning

DENSE_SIZE = 400
"""The most functions for which a product is worked out as a full matrix."""
PRODUCT_NOISE = 2e-13
"""The share of a product's largest entry below which an entry is rounding. By hand."""


@lru_cache(maxsize=4)
def _hermite_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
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
class Series(ABC):
    """Functions of z = (x - centre) / scale. The nodes are Hermite's, unless it is `Waves`."""

    size: int
    centre: float
    scale: float
    largest_size: ClassVar[int] = DENSE_SIZE

    @property
    def nodes(self) -> np.ndarray:
        return self.centre + self.scale * _hermite_rule(self.size)[0]

    @property
    def V(self) -> np.ndarray:
        return _hermite_rule(self.size)[1]

    @cached_property
    def g(self) -> np.ndarray:
        return np.sum(self.tests(self.nodes) ** 2, axis=1) ** -0.5

    @property
    def highest_wavenumber(self) -> float:
        return math.sqrt(self.size) / self.scale

    @property
    def span(self) -> tuple[float, float]:
        """The interval in which its densities live."""
        return self.nodes[0], self.nodes[-1]

    @abstractmethod
    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        """E t_n(x + a Gaussian of this variance), along a new last axis."""

    def trials(self, x: np.ndarray) -> np.ndarray:
        return self.tests(x)

    def waves(self, x: np.ndarray, variance: Any = None) -> np.ndarray:
        """The functions that a transfer operator averages. In a series they are the tests."""
        return self.tests(x, 0.0 if variance is None else variance)

    def tests_from(self, waves: np.ndarray) -> np.ndarray:
        return waves

    @property
    @abstractmethod
    def derivative(self) -> Any:
        """The sparse matrix that differentiates a function's coefficients."""

    def derivative_power(self, order: int) -> np.ndarray:
        return np.linalg.matrix_power(self.derivative.toarray(), order)

    def derivative_at_nodes(self, order: int) -> np.ndarray:
        return self.V.T @ self.derivative_power(order)

    def times(self, values: np.ndarray, noise: float = PRODUCT_NOISE) -> Any:
        """The product with a function of these nodal values. In a long series it must be affine."""
        V = self.V
        if self.size > DENSE_SIZE:
            beside = (V[1:] * V[:-1]) @ values
            return sparse.diags_array([beside, V**2 @ values, beside], offsets=(-1, 0, 1))
        matrix = V * values @ V.T
        return sparse.csr_array(np.where(np.abs(matrix) > noise * np.abs(matrix).max(), matrix, 0))

    def plot_line(self, mass: np.ndarray, count: int) -> np.ndarray:
        return spanning(self.nodes, mass.sum(axis=1), count)

    def resized(self, size: int) -> "Series":
        return replace(self, size=size + size % 2)

    def fitted(self, rows: np.ndarray, marginal: np.ndarray, accuracy: float) -> "Series":
        """Moved and scaled to suit a density, from its coefficients and its nodes' masses."""
        return self


class Waves(Series):
    @property
    def nodes(self) -> np.ndarray:
        return 2 * np.pi * self.scale * np.arange(self.size) / self.size

    @cached_property
    def V(self) -> np.ndarray:
        return self.tests(self.nodes).T * self.g

    @property
    def highest_wavenumber(self) -> float:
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
        index = np.arange(1, self.size)
        k = np.where(index % 2 == 0, index // 2, 0) / self.scale
        return sparse.diags_array([k, -k], offsets=(1, -1))

    def plot_line(self, mass: np.ndarray, count: int) -> np.ndarray:
        return np.linspace(*self.span, count)

    def resized(self, size: int) -> Series:
        return replace(self, size=size | 1)


class HermiteFunctions(Series):
    """Hermite polynomials times exp(-z^2/4)."""

    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        z = np.clip((x - self.centre) / self.scale, -1e9, 1e9)
        blur = variance / self.scale**2
        wider = 1 + blur / 2
        first = np.exp(-(z**2) / (4 * wider)) / np.sqrt(wider * self.scale * math.sqrt(2 * np.pi))
        return _recurrence(first, z / wider, 1 - blur / wider, self.size)

    @property
    def derivative(self) -> Any:
        root = np.sqrt(np.arange(1, self.size)) / (2 * self.scale)
        return sparse.diags_array([root, -root], offsets=(1, -1))

    def fitted(self, rows: np.ndarray, marginal: np.ndarray, accuracy: float) -> Series:
        """The functions fill a disc in position and wavenumber, so the density should too."""
        standard = HermiteFunctions(self.size, 0.0, 1.0)

        def extent(coefficients: np.ndarray) -> np.ndarray:
            sizes = np.abs(self.V.T @ coefficients).max(axis=1) / standard.g
            return standard.nodes[sizes > accuracy * sizes.max()][[0, -1]]

        positions = extent(rows)
        wavenumbers = extent(1j ** np.arange(self.size)[:, None] * rows)
        aspect = (np.ptp(positions) + 1) / (np.ptp(wavenumbers) + 1)
        stretch = np.clip(aspect**0.4, 0.7, 1.3 if accuracy < 1e-4 else 1.1)
        centre = self.centre + self.scale * positions.mean()
        return replace(self, centre=centre, scale=self.scale * stretch)


@dataclass(frozen=True)
class WeightedHermite(HermiteFunctions):
    """Tests are Hermite functions times exp(W/2), and trials those over it.

    If exp(-W) is a position's law, free motion is then an antisymmetric matrix, which no truncation
    can make unstable.
    """

    slope: Callable[[np.ndarray], np.ndarray]
    """The derivative of W."""

    @cached_property
    def _W(self) -> Any:
        W = np.polynomial.Chebyshev.interpolate(self.slope, 2 * self.size, self.span).integ()
        return W - W(self.nodes).min()

    def _weight(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(self._W(np.clip(x, *self.span)), 600) / 2)[..., None]

    def tests(self, x: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        return super().tests(x) * self._weight(x)

    def trials(self, x: np.ndarray) -> np.ndarray:
        return super().tests(x) / self._weight(x)

    @property
    def derivative(self) -> Any:
        return super().derivative + self.times(self.slope(self.nodes) / 2)


class HermitePolynomials(Series):
    largest_size = 3000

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

    def fitted(self, rows: np.ndarray, marginal: np.ndarray, accuracy: float) -> Series:
        """The Gaussian takes the density's mean and variance, within limits."""
        moments = marginal @ np.nan_to_num(self.resized(4).tests(self.nodes))
        mean = np.clip(moments[1] / moments[0], -1, 1)
        variance = np.clip(1 + math.sqrt(2) * moments[2] / moments[0] - mean**2, 0.5, 2)
        centre = self.centre + self.scale * mean
        return replace(self, centre=centre, scale=self.scale * variance**0.5)
