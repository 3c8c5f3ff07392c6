"""The diffusivity of a sum x = w . X of periodic coordinates.

With L psi = w . f - velocity, x - psi is a martingale plus a drift, so that

    2 D = mean(w . a w) - 2 mean(w . a grad psi) + the asymptotic variance of w . f.

The middle mean is minus the response of mean(w . f) to an extra drift a w. So any solver gives it,
by differences. It vanishes where x has no noise of its own, as in Langevin dynamics.
"""

import math
from dataclasses import replace

import numpy as np

from ergostep.formula.derivative import gradient
from ergostep.formula.expression import ZERO, total
from ergostep.formula.loops import sum_over
from ergostep.model.sde import Model
from ergostep.quantities.quantity import Quantity
from ergostep.reference.sde.sources import Value, find_reference

# The extra drift, as the tilt that it gives the density over one length. By hand.
_PUSH = 2e-3


def with_noise(model: Model, quantity: Quantity, value: Value) -> Value:
    """`value` is that of w . f. Its asymptotic variance becomes that of the rate, which is 2 D."""
    w = gradient(quantity.summand, model.rates)
    along = [total(w[i] * entry for i, entry in column.items()) for column in model.diffusion]
    if all(e is ZERO for e in along) or math.isnan(value.asymptotic_variance):
        return value
    spread = total(sum_over(e * e, 1) for e in along)
    extra = [
        total(
            column[i] * e for column, e in zip(model.diffusion, along, strict=True) if i in column
        )
        for i in range(len(model.state))
    ]
    change = _PUSH / float(np.abs(model.at(w, model.start)) @ model.units.lengths)
    means = []
    for k in (-2, -1, 1, 2):
        drift = tuple(f + (k * change) * e for f, e in zip(model.drift, extra, strict=True))
        pushed = Model(model.coordinates, drift, model.diffusion, parts=model.parts)
        means += find_reference(pushed, [Quantity(quantity.function)]).values
    m, errors = np.array([(v.mean, v.error) for v in means]).T
    fine = m @ [1, -8, 8, -1] / (12 * change)
    rough = m @ [0, -1, 1, 0] / (2 * change)
    noise = (
        Value(spread.value, 0.0)
        if spread.op == "constant"
        else find_reference(model, [Quantity(spread)]).values[0]
    )
    error = value.variance_error + noise.error + abs(fine - rough) / 5 + errors.sum() / change
    return replace(
        value,
        asymptotic_variance=float(value.asymptotic_variance + noise.mean + 2 * fine),
        variance_error=float(error),
    )
