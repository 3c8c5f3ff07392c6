"""The observed order: the power p that best fits mean = limit + c * step**p."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from ergostep.estimate.blocks import Estimate

_ORDERS = np.linspace(0.05, 8, 1591)
_FALSE_ALARM = 1e-3
_IRREGULAR_MISFIT = 25
_NO_POWER = "order lost in the noise: a bias shows, but fixes no single power"
IRREGULAR = (
    "irregular: the averages do not settle as the step shrinks. Check them, or add smaller steps"
)
LOST = "bias lost in the noise: the averages do not differ significantly, so no order is given"


@dataclass(frozen=True)
class Order:
    value: float = math.nan
    error: float = math.nan
    reason: str | None = None
    """Why there is none."""
    irregular: bool = False
    """Whether the averages clearly fail to settle as the step shrinks."""


def observed_order(steps: np.ndarray, averages: Sequence[Estimate]) -> Order:
    """The error is where the misfit rises by one, widened if a single power fits badly."""
    weights = 1 / np.array([max(a.std_error, 1e-16 * abs(a.mean), 1e-100) for a in averages]) ** 2
    means = np.array([a.mean - averages[-1].mean for a in averages])
    means -= weights @ means / weights.sum()
    scatter, count = weights @ means**2, len(steps)
    freedom = sum(a.freedom for a in averages)
    if scatter < (count - 1) * fdtri(count - 1, freedom, 1 - _FALSE_ALARM):
        return Order(reason=LOST)
    if count < 3:
        return Order(reason="too few steps: an order and a check of the truncation need three")

    curves = (steps / steps.max()) ** _ORDERS[:, None]
    curves -= (curves @ weights / weights.sum())[:, None]
    slopes = curves @ (weights * means) / (curves**2 @ weights)
    misfit = (means - slopes[:, None] * curves) ** 2 @ weights
    best = int(np.argmin(misfit))
    allowed = _ORDERS[misfit <= misfit[best] + max(1.0, misfit[best] / max(count - 3, 1))]
    if allowed[0] == _ORDERS[0] or allowed[-1] == _ORDERS[-1] or np.ptp(allowed) > 1.5:
        return Order(reason=_NO_POWER, irregular=best == 0 and misfit[0] > _IRREGULAR_MISFIT)
    order = _ORDERS[best]
    error = max(order - allowed[0], allowed[-1] - order) + (_ORDERS[1] - _ORDERS[0]) / 2
    return Order(round(float(order), 3), float(error))
