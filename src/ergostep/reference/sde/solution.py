"""The Poisson equation, and what every solver of it returns.

With the generator L and its adjoint L* (Mattingly, Stuart and Tretyakov 2010, section 4):

    L* rho = 0,        mean = mu(phi) = the integral of phi rho,
    L psi = phi - mean,        mu(psi) = 0,
    asymptotic variance = -2 mu((phi - mean) psi) = -2 (phi - mean) . u,   L* u = (phi - mean) rho.

The last form goes through the adjoint, whose solution vanishes far out as psi does not.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ergostep.reference.bases.basis import ProductBasis


@dataclass(frozen=True, kw_only=True)
class Solution(ABC):
    """Arrays have an entry for each function. A value that was not resolved is NaN.

    Points are indexed [coordinate, point].
    """

    mean: np.ndarray
    mean_error: np.ndarray
    asymptotic_variance: np.ndarray
    """The limit of T Var(time average)."""
    variance_error: np.ndarray
    spectral_gap: float
    gap_error: float

    @abstractmethod
    def density_at(self, points: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        """For function i, with stationary mean zero. NaN where the density is negligible."""

    @abstractmethod
    def plot_lines(self, count: int) -> list[np.ndarray]:
        """For each coordinate, equally spaced positions that span the mass."""


@dataclass(frozen=True)
class BasisSolution(Solution):
    basis: ProductBasis
    density: np.ndarray
    psi: np.ndarray
    least_density: float
    """That at which psi is still sound."""

    def density_at(self, points: np.ndarray) -> np.ndarray:
        return np.maximum(self.basis.density_at(self.density, points), 0.0)

    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        sound = self.density_at(points) > self.least_density
        return np.where(sound, self.basis.function_at(self.psi[i], points), np.nan)

    def plot_lines(self, count: int) -> list[np.ndarray]:
        mass = self.basis.masses(self.density)
        return [
            a.plot_line(self.basis.along(mass, i), count) for i, a in enumerate(self.basis.axes)
        ]


def named(values: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """The fields of a `Solution`, from the means, then the variances, then the gap."""
    n = len(values) // 2
    return {
        "mean": values[:n],
        "mean_error": errors[:n],
        "asymptotic_variance": values[n:-1],
        "variance_error": errors[n:-1],
        "spectral_gap": float(values[-1]),
        "gap_error": float(errors[-1]),
    }
