"""Which powers of the step occur in a bias."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

from ergostep.estimate.extrapolate import TERMS
from ergostep.estimate.order import Order


@dataclass(frozen=True)
class Powers:
    values: list[float]
    source: str
    """predicted, declared or fitted."""


def is_present(coefficient: float, error: float) -> bool:
    """A coefficient that was not resolved counts as present."""
    return not abs(coefficient) <= 5 * error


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


def declared_powers(order: int, even: bool, observed: Order) -> Powers:
    """Unless the averages show a lower order than was declared."""
    if observed.value + 3 * observed.error < order - 0.4:
        return fitted_powers(observed)
    return _from(order, 1 + even, [], "declared")


def fitted_powers(observed: Order) -> Powers:
    """The lowest whole order that the data allow: assuming too high a one would bias the result."""
    lowest = observed.value - 2 * observed.error + 0.25
    return _from(int(lowest) if lowest > 1 else 1, 1, [], "fitted")
