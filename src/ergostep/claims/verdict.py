"""Measured rates with their errors, and the verdicts that they lead to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"
Measurement = tuple[float, float]
"""A value and its error."""
NOTHING: Measurement = (math.nan, math.nan)
# The share of a value that the next term may well have, at the largest step.
_PLAUSIBLE = 0.3


@dataclass(frozen=True)
class Finding:
    label: str
    """The result's LaTeX label in the paper's source."""
    quantity: str
    predicted: float
    measured: Measurement
    tolerance: float = 0.1
    at_least: bool = False
    """Whether the claim is a bound, which a larger value also meets."""
    note: str = ""

    @property
    def verdict(self) -> str:
        """To hold, a claim must have been in danger: a vague measurement decides nothing."""
        value, error = self.measured
        miss = self.predicted - value if self.at_least else abs(value - self.predicted)
        if miss > self.tolerance + 3 * error:
            return FAILS
        sharp = error <= 2 * self.tolerance or miss + 2 * error <= 0
        return HOLDS if sharp and miss <= self.tolerance + error else INCONCLUSIVE


@dataclass(frozen=True)
class Curve:
    panel: str
    name: str
    x: Sequence[float] | np.ndarray
    y: Sequence[float] | np.ndarray
    error: Sequence[float] | np.ndarray | None = None
    style: str = "points"
    """points, line, guide for a prediction, or faint for one of many."""


def guide(panel: str, x: np.ndarray, y: np.ndarray, rate: float) -> Curve:
    """The predicted slope, through the middle of the data."""
    usable = np.isfinite(y) & (y != 0)
    level = np.median(np.abs(y[usable]) / x[usable] ** rate) if usable.any() else math.nan
    return Curve(panel, f"slope {rate:.3g}", x, level * x**rate, style="guide")


def fit_rate(
    x: np.ndarray, y: np.ndarray, errors: np.ndarray, correction: np.ndarray | None = None
) -> Measurement:
    """The power p in |y| = C x^p, from the values that stand clear of their errors.

    `correction` is the shape of the next term, such as the step. It is fitted too, so that p is
    the asymptotic rate. Where the data cannot fix it, its plausible size widens the error.
    """
    kept = np.abs(y) > 4 * errors
    if kept.sum() < 3 or len(set(np.sign(y[kept]))) > 1:
        return NOTHING
    spread = np.maximum(errors[kept] / np.abs(y[kept]), 1e-6)
    design = np.column_stack([np.ones(kept.sum()), np.log(x[kept])]) / spread[:, None]
    data = np.log(np.abs(y[kept])) / spread
    plain = _slope(design, data)
    if correction is None:
        return plain
    shape = correction[kept] / correction[kept].max()
    design = np.vstack([np.column_stack([design, shape / spread]), [0, 0, 1 / _PLAUSIBLE]])
    value, error = _slope(design, np.append(data, 0))
    # The term after the correction is not fitted, and is taken as a third of its effect.
    return value, math.hypot(error, (value - plain[0]) / 3)


def _slope(design: np.ndarray, data: np.ndarray) -> Measurement:
    inverse = np.linalg.pinv(design)
    fit = inverse @ data
    misfit = np.sum((design @ fit - data) ** 2) / (len(data) - len(fit))
    return float(fit[1]), float(np.linalg.norm(inverse[1]) * math.sqrt(max(misfit, 1.0)))


def jackknife(
    statistic: Callable[[np.ndarray], float], samples: np.ndarray, groups: int = 16
) -> Measurement:
    """For a statistic of independent rows, whose columns may be correlated."""
    member = np.arange(len(samples)) % groups
    without = np.array([statistic(samples[member != g]) for g in range(groups)])
    return float(statistic(samples)), math.sqrt((groups - 1) * without.var())


def mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis."""
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / math.sqrt(len(samples))


def sampled_rate(
    panel: str,
    name: str,
    x: np.ndarray,
    samples: np.ndarray,
    shape: Callable[[np.ndarray], np.ndarray],
) -> tuple[Measurement, Curve]:
    """The rate of shape(mean of the rows) against x, where one row serves every x."""
    mean, error = mean_and_error(samples)
    y, errors = shape(mean), np.abs(shape(mean + error) - shape(mean))
    curve = Curve(panel, name, x, np.abs(y), errors)
    kept = np.abs(y) > 4 * errors
    if kept.sum() < 3:
        return NOTHING, curve

    def slope(rows: np.ndarray) -> float:
        logs = np.log(np.abs(shape(rows.mean(axis=0))[kept]))
        return np.polyfit(np.log(x[kept]), logs, 1, w=np.abs(y[kept]) / errors[kept])[0]

    return jackknife(slope, samples), curve
