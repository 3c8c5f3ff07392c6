"""The observed order, and the powers of the step that occur in a bias.

The order is the p that minimises chi^2 = sum over i of ((y_i - c_0 - c_1 h_i^p) / s_i)^2.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from ergostep.estimate.blocks import Estimate
from ergostep.estimate.extrapolate import TERMS
from ergostep.status import OK, Cause, Status

_ORDERS = np.linspace(0.05, 8, 1591)
_FALSE_ALARM = 1e-3
_IRREGULAR_MISFIT = 25


@dataclass(frozen=True)
class Order:
    value: float = math.nan
    error: float = math.nan
    status: Status = OK
    """Why there is none, if so."""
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
        return Order(status=Status(Cause.BIAS_LOST))
    if count < 3:
        return Order(status=Status(Cause.TOO_FEW_STEPS))

    curves = (steps / steps.max()) ** _ORDERS[:, None]
    curves -= (curves @ weights / weights.sum())[:, None]
    slopes = curves @ (weights * means) / (curves**2 @ weights)
    misfit = (means - slopes[:, None] * curves) ** 2 @ weights
    best = int(np.argmin(misfit))
    allowed = _ORDERS[misfit <= misfit[best] + max(1.0, misfit[best] / max(count - 3, 1))]
    if allowed[0] == _ORDERS[0] or allowed[-1] == _ORDERS[-1] or np.ptp(allowed) > 1.5:
        return Order(
            status=Status(Cause.ORDER_LOST), irregular=best == 0 and misfit[0] > _IRREGULAR_MISFIT
        )
    order = _ORDERS[best]
    error = max(order - allowed[0], allowed[-1] - order) + (_ORDERS[1] - _ORDERS[0]) / 2
    return Order(round(float(order), 3), float(error))


@dataclass(frozen=True)
class Powers:
    values: list[float]
    source: str
    """predicted, declared or fitted."""


def stands_out(value: float, error: float) -> bool:
    """Whether a solver's value is clearly not zero."""
    return abs(value) > 5 * error


def is_present(coefficient: float, error: float) -> bool:
    """A coefficient that was not resolved counts as present."""
    return stands_out(coefficient, error) or math.isnan(coefficient) or math.isnan(error)


def _from(first: int, stride: int, before: list[int], source: str) -> Powers:
    powers = itertools.chain(before, itertools.count(first, stride))
    return Powers([float(p) for p in itertools.islice(powers, TERMS)], source)


def predicted_powers(terms: Mapping[int, tuple[float, float]], even: bool) -> Powers:
    """From the expansion's coefficients and errors. Powers beyond it are taken to occur."""
    present = [
        p for p, term in sorted(terms.items()) if p and is_present(*term) and not (even and p % 2)
    ]
    beyond = max(terms) + 1
    return _from(beyond + (even and beyond % 2), 1 + even, present, "predicted")


def declared_powers(order: int | None, even: bool, observed: Order) -> Powers:
    """Fitted instead if no order was declared, or if the averages show a lower one."""
    if not order or observed.value + 3 * observed.error < order - 0.4:
        return _fitted_powers(observed)
    return _from(order, 1 + even, [], "declared")


def _fitted_powers(observed: Order) -> Powers:
    """The lowest whole order that the data allow: assuming too high a one would bias the result."""
    lowest = observed.value - 2 * observed.error + 0.25
    return _from(int(lowest) if lowest > 1 else 1, 1, [], "fitted")
