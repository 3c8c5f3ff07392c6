"""Chebyshev collocation, for a coordinate between walls.

A function on [a, b] is a polynomial, known by its values at the Chebyshev points of the first kind
(Boyd, Chebyshev and Fourier Spectral Methods, 2001, chapter 6). Where the noise does not vanish at
a wall, reflection means psi' = 0 there, which is built into the basis. Where it vanishes, there is
no condition: a polynomial is already the regular solution. A density's coefficients are a
quadrature rule for its law, even where the density is infinite.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from ergostep.reference.bases.basis import spanning


@dataclass(frozen=True)
class Chebyshev:
    low: float
    high: float
    size: int
    flat_ends: tuple[int, ...] = ()
    """Those of the ends, -1 and 1, at which functions have no slope."""
    walled: tuple[bool, ...] = (True, True)
    """Whether each end is a wall of the model's, and not a false one beyond the mass."""

    @property
    def nodes(self) -> np.ndarray:
        return self.fine_nodes(self.size)

    def fine_nodes(self, count: int) -> np.ndarray:
        return self.low + (self.high - self.low) * (1 + _unit_nodes(count)) / 2

    def project(self, values: np.ndarray, i: int) -> np.ndarray:
        """From values at the fine nodes along axis i, to those of their series at the nodes."""
        return fft.idct(fft.dct(values, axis=i), n=self.size, axis=i) * self.size / values.shape[i]

    def _unit(self, x: np.ndarray) -> np.ndarray:
        return np.clip(2 * (x - self.low) / (self.high - self.low) - 1, -1, 1)

    @cached_property
    def _series(self) -> np.ndarray:
        """A column for each polynomial, with as much of the next ones as flattens its ends."""
        degrees = np.arange(self.size + len(self.flat_ends))
        series = np.eye(len(degrees), self.size)
        if self.flat_ends:
            slopes = np.array([degrees**2 * float(end) ** (degrees + 1) for end in self.flat_ends])
            for j in range(self.size):
                later = slice(j + 1, j + 1 + len(self.flat_ends))
                series[later, j] = np.linalg.solve(slopes[:, later], -slopes[:, j])
        return series

    def _polynomials(self, unit: np.ndarray, order: int = 0) -> np.ndarray:
        series = chebyshev.chebder(self._series, order)
        return chebyshev.chebvander(unit, len(series) - 1) @ series

    @cached_property
    def _from_nodes(self) -> np.ndarray:
        return np.linalg.inv(self._polynomials(_unit_nodes(self.size)))

    def tests(self, x: np.ndarray) -> np.ndarray:
        return self._polynomials(self._unit(x)) @ self._from_nodes

    def mean_tests(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`weights @ tests(x)`, in the order that is cheap."""
        moments = weights @ chebyshev.chebvander(self._unit(x), len(self._series) - 1)
        return moments @ self._series @ self._from_nodes

    def trials(self, x: np.ndarray) -> np.ndarray:
        """A law's Chebyshev moments are the cosine coefficients of rho sqrt(1 - u^2)."""
        unit = np.clip(self._unit(x), -1 + 1e-6, 1 - 1e-6)
        degrees = np.arange(self.size)
        # A wall makes the series ring, and the filter damps that.
        factors = np.where(degrees > 0, 2, 1) * np.exp(-30 * (degrees / self.size) ** 8)
        moments = chebyshev.chebvander(_unit_nodes(self.size), self.size - 1).T
        series = chebyshev.chebvander(unit, self.size - 1) * factors @ moments
        weight = np.pi * np.sqrt(1 - unit**2) * (self.high - self.low) / 2
        inside = (self.low <= x) & (x <= self.high)
        return np.where(inside[:, None], series / weight[:, None], 0.0)

    def derivative_at_nodes(self, order: int) -> np.ndarray:
        matrix = self._polynomials(_unit_nodes(self.size), order) @ self._from_nodes
        return matrix * (2 / (self.high - self.low)) ** order

    def plot_line(self, mass: np.ndarray, count: int) -> np.ndarray:
        """The midpoints of equal cells, since the density may be infinite at a wall."""
        bulk = spanning(self.nodes, mass.sum(axis=1), 2)
        low, high = np.where(self.walled, (self.low, self.high), bulk)
        return low + (high - low) * (np.arange(count) + 0.5) / count


def _unit_nodes(count: int) -> np.ndarray:
    return -np.cos(np.pi * ((np.arange(count) + 0.5) / count))
