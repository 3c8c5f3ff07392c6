"""Which powers of the step occur in a bias."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from ergostep.estimate.extrapolate import TERMS
from ergostep.estimate.order import Order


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
