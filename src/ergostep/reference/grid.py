"""Fourier collocation grids.

A circle is its own axis. A line is a box so wide that the stationary density vanishes at both
ends, where the density is as good as periodic. Functions that do not vanish there, such as psi,
enter results only through their products with densities.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

Orders = tuple[int, ...]
"""How many times to differentiate along each axis."""


@dataclass(frozen=True)
class Axis:
    low: float
    length: float
    modes: int
    """The highest wavenumber. The number of points is odd, so no mode is half resolved."""
    periodic: bool
    stride: int = 1
    """The coefficients' own highest wavenumber. A spectrum can have gaps this wide."""

    @property
    def size(self) -> int:
        return 2 * self.modes + 1

    @property
    def points(self) -> np.ndarray:
        return self.low + self.length * np.arange(self.size) / self.size

    @property
    def wavenumbers(self) -> np.ndarray:
        """Angular, in the order of a real FFT."""
        return 2 * np.pi / self.length * np.arange(self.modes + 1)

    def waves(self, x: np.ndarray) -> np.ndarray:
        """exp(i k (x - low)) for each wavenumber, along a new last axis."""
        turn = np.exp(2j * np.pi / self.length * (np.asarray(x) - self.low))
        waves = np.empty((self.modes + 1, *turn.shape), complex)
        waves[0], done = 1, 1
        while done <= self.modes:  # By doubling, which keeps rounding errors logarithmic.
            count = min(done, self.modes + 1 - done)
            np.multiply(waves[:count], turn, out=waves[done : done + count])
            turn, done = turn * turn, done + count
        return np.moveaxis(waves, 0, -1)

    def weights(self, waves: np.ndarray) -> np.ndarray:
        """From the means of `waves` under some law, the weight that law gives each grid value."""
        return np.fft.irfft(waves.conj(), self.size)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """From the values at the points to those at x."""
        return self.weights(self.waves(x))


@lru_cache(maxsize=32)
def derivative_matrix(axis: Axis, order: int) -> np.ndarray:
    column = np.fft.irfft((1j * axis.wavenumbers) ** order, axis.size)
    index = np.arange(axis.size)
    return column[index[:, None] - index]


def at_points(
    array: np.ndarray, rows: Sequence[Callable[[np.ndarray], np.ndarray]], points: np.ndarray
) -> np.ndarray:
    """A product expansion at scattered points. `rows` evaluate each axis's functions."""
    parts = []
    for part in np.array_split(points, 1 + points.shape[1] // 2048, axis=1):
        values = np.tensordot(rows[0](part[0]), array, (1, 0))
        for row, x in zip(rows[1:], part[1:], strict=True):
            values = np.einsum("pj,pj...->p...", row(x), values)
        parts.append(values)
    return np.concatenate(parts)


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cell(self) -> float:
        return math.prod(axis.length / axis.size for axis in self.axes)

    @cached_property
    def points(self) -> np.ndarray:
        """Indexed [coordinate, point]. A field is a flat array over the same points."""
        mesh = np.meshgrid(*(axis.points for axis in self.axes), indexing="ij")
        return np.array(mesh).reshape(len(self.axes), -1)

    def transform(self, field: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
        """Apply a matrix along each axis that has one."""
        values = field.reshape(self.shape)
        for i, matrix in enumerate(matrices):
            if matrix is not None:
                values = np.moveaxis(np.tensordot(matrix, values, (1, i)), 0, i)
        return values

    def differentiate(self, field: np.ndarray, orders: Orders) -> np.ndarray:
        values = field.reshape(self.shape)
        for i, (axis, order) in enumerate(zip(self.axes, orders, strict=True)):
            if order > 2:
                # Unlike a matrix, this keeps the rounding of high modes out of the low ones.
                spectrum = (
                    np.fft.rfft(np.moveaxis(values, i, -1)) * (1j * axis.wavenumbers) ** order
                )
                values = np.moveaxis(np.fft.irfft(spectrum, axis.size), -1, i)
            elif order:
                values = np.moveaxis(
                    np.tensordot(derivative_matrix(axis, order), values, (1, i)), 0, i
                )
        return values.ravel()

    def smooth(self, field: np.ndarray, order: int) -> np.ndarray:
        """An exponential filter along each line, which keeps polynomials below `order`."""
        values = field.reshape(self.shape)
        for i, axis in enumerate(self.axes):
            if not axis.periodic:
                damping = np.exp(-30 * (np.arange(axis.modes + 1) / axis.modes) ** order)
                spectrum = np.fft.rfft(np.moveaxis(values, i, -1)) * damping
                values = np.moveaxis(np.fft.irfft(spectrum, axis.size), -1, i)
        return values.ravel()

    def resample(self, field: np.ndarray, lines: Sequence[np.ndarray]) -> np.ndarray:
        """The field on the product of `lines`, which has some positions for each axis."""
        pairs = zip(self.axes, lines, strict=True)
        return self.transform(field, [axis.rows(x) for axis, x in pairs])

    def interpolate(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The field at scattered points, indexed [coordinate, point]."""
        return at_points(field.reshape(self.shape), [axis.rows for axis in self.axes], points)

    def profile(self, values: np.ndarray, i: int) -> np.ndarray:
        """The largest size of `values` at each index of axis i, relative to the largest of all."""
        sizes = np.abs(np.moveaxis(values, i, 0)).reshape(values.shape[i], -1).max(axis=1)
        return sizes / (sizes.max() or 1.0)

    def tail(self, field: np.ndarray, i: int) -> float:
        """The relative size of the highest modes along axis i."""
        spectrum = self.profile(np.fft.rfft(field.reshape(self.shape), axis=i), i)
        return float(spectrum[-max(2, self.axes[i].stride) :].max())

    def edges(self, field: np.ndarray, i: int) -> tuple[float, float]:
        """The relative size of a field near each end of the box. A circle has no ends."""
        if self.axes[i].periodic:
            return 0.0, 0.0
        sizes = self.profile(field.reshape(self.shape), i)
        return float(sizes[1:3].max()), float(sizes[-2:].max())

    def roughness(self, field: np.ndarray) -> float:
        """The most that the grid's resolution or extent cuts off."""
        return max(max(self.tail(field, i), *self.edges(field, i)) for i in range(len(self.axes)))
