"""A scheme's weak order, from the moments of one step.

Order p needs every moment of the move X1 - x to match the SDE's up to step^p (Mattingly, Stuart
and Tretyakov, 2010). The SDE's moments are the coefficients of exp(step L).
"""

import math
from dataclasses import dataclass

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ONE, ZERO, Expr, total
from ergostep.model.sde import Model
from ergostep.reference.bases.basis import Orders
from ergostep.reference.scheme.local import expand_step, require_series
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

MAX_DIMENSION = 4
_HIGHEST_ORDER = 3
_POINTS = 24
# A defect with a smaller share of the moments' size is rounding. By hand.
_LEAST_DEFECT = 1e-10


@dataclass(frozen=True)
class Conditions:
    weak_order: float
    moment: Orders | None = None
    """The first that fails, as a power for each coordinate. None if the order may be higher."""
    defect: float = math.nan
    """The largest coefficient of step^(weak_order + 1) in that moment's error."""


def check_conditions(chain: Chain) -> Conditions:
    require_series(chain)
    model = chain.model
    if model.dimension > MAX_DIMENSION:
        raise Unavailable(
            Cause.TOO_MANY_DIMENSIONS, f"moments are compared in up to {MAX_DIMENSION}"
        )
    points = model.sample(_POINTS)
    lengths = np.ptp(points, axis=1) / 6
    power_of_l: dict[Orders, Expr] = {(0,) * model.dimension: ONE}
    # One order at a time, since most schemes fail long before the costly last one.
    for n in range(1, _HIGHEST_ORDER + 1):
        power_of_l = _apply_generator(model, power_of_l)
        values = model.at(list(power_of_l.values()), points) / math.factorial(n)
        of_sde = dict(zip(power_of_l, values, strict=True))
        try:
            operators = expand_step(chain, [], points, 2 * n).operators
        except Unavailable as reason:
            if reason.status.cause is Cause.INCONSISTENT:
                return Conditions(0, (1,) + (0,) * (model.dimension - 1))
            raise
        terms = [*of_sde.items(), *operators[2 * n].items()]
        sizes = [np.abs(c).max() / np.prod(lengths**orders) for orders, c in terms]
        for power, wanted in ((2 * n - 1, {}), (2 * n, of_sde)):
            of_scheme = operators[power]
            for orders in sorted({*of_scheme, *wanted}, key=lambda o: (sum(o), o[::-1])):
                defect = np.abs(of_scheme.get(orders, 0.0) - wanted.get(orders, 0.0)).max()
                size = max(sizes, default=0.0) * model.units.rate ** (power / 2 - n)
                if defect > _LEAST_DEFECT * size * np.prod(lengths**orders):
                    factorial = math.prod(map(math.factorial, orders))
                    return Conditions(max(0, power / 2 - 1), orders, float(defect * factorial))
    return Conditions(_HIGHEST_ORDER)


def _apply_generator(model: Model, terms: dict[Orders, Expr]) -> dict[Orders, Expr]:
    """L composed with the operator that has these coefficients, by the product rule."""
    parts: dict[Orders, list[Expr]] = {}

    def add(orders: Orders, axes: tuple[int, ...], coefficient: Expr) -> None:
        raised = tuple(n + axes.count(i) for i, n in enumerate(orders))
        parts.setdefault(raised, []).append(coefficient)

    coefficients = list(terms.values())
    gradients = jacobian(coefficients, model.state)
    for (orders, c), lc, gradient in zip(
        terms.items(), model.generator(coefficients), gradients, strict=True
    ):
        add(orders, (), lc)
        for i, f in enumerate(model.drift):
            add(orders, (i,), f * c)
        for (i, j), a in model.covariance.items():
            add(orders, (i,), a * gradient.get(j, ZERO))
            add(orders, (i, j), a * c / 2)
    sums = {orders: total(part) for orders, part in parts.items()}
    return {orders: c for orders, c in sums.items() if c is not ZERO}
