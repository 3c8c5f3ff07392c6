"""What every solver of the Poisson equation returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Solution(ABC):
    """Arrays have an entry for each function. A value that was not resolved is NaN.

    Points are indexed [coordinate, point].
    """

    mean: np.ndarray
    mean_error: np.ndarray
    asymptotic_variance: np.ndarray
    """-2 mu((phi - mean) psi), the limit of T Var(time average)."""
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


def spanning(x: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    """Positions over all but the outermost ten-thousandth of the mass at each end."""
    order = np.argsort(x)
    share = np.cumsum(mass[order]) / mass.sum()
    low, high = (x[order][np.argmax(share > level)] for level in (1e-4, 1 - 1e-4))
    return np.linspace(low, high, count)
