"""The largest step whose bias is within a tolerance.

The averages follow the regression of `extrapolate`, whose mixture of Gaussians gives the law of the
bias b(h) at any step. The safe step is the largest up to which

    P(|b(h)| > tolerance) <= 1 - confidence.

A known limit joins the data, as an average at step 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ergostep.analysis.blocks import Estimate
from ergostep.analysis.extrapolate import bias_law

_GRID = np.geomspace(1e-4, 1, 1200)
# More simulation is advised if it could raise the step by more than this.
_NEAR = 1.3


@dataclass(frozen=True)
class Safe:
    step: float
    """0 if there is none."""
    likely: float
    """Where the bias most probably reaches the tolerance."""
    more: float
    """How many times the simulation would bring the two close. Infinite if no amount would."""


def safe_step(
    steps: np.ndarray,
    averages: Sequence[Estimate],
    powers: Sequence[float],
    tolerance: float,
    confidence: float,
    covariance: np.ndarray | None = None,
) -> Safe:
    """The steps fall, and the last may be 0."""
    h = steps[0] * _GRID
    w, m, s = bias_law(steps, averages, powers, h, covariance)

    def largest(within: np.ndarray) -> float:
        return float(h[-1] if within.all() else np.append(0, h)[np.argmin(within)])

    def sure(centres: np.ndarray, widths: np.ndarray) -> float:
        chance = w @ (ndtr((centres - tolerance) / widths) + ndtr((-centres - tolerance) / widths))
        return largest(chance <= 1 - confidence)

    step, likely = sure(m, s), largest(np.abs(w @ m) <= tolerance)
    factors = (
        k
        for k in 2.0 ** np.arange(24)
        if _NEAR * sure(w @ m + (m - w @ m) / k**0.5, s / k**0.5) >= likely
    )
    return Safe(step, likely, float(next(factors, math.inf)))
