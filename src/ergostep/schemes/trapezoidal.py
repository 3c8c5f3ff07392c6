"""Anderson and Mattingly's weak trapezoidal scheme (Commun. Math. Sci. 9, 2011), theta = 1/2."""

import numpy as np

from ergostep.model.expression import ZERO, Expr, apply, wrap
from ergostep.model.sde import Column, Model
from ergostep.schemes.step import Matrix, NotApplicable, Scheme, Stages, Vector, vector


def _factorise(model: Model, column: Column) -> tuple[Expr, Column]:
    """The column as a scalar function times a fixed direction."""
    entries = list(column.values())
    values = model.at(entries, model.sample(256))
    leader = int(np.argmax(np.abs(values).max(axis=1)))
    peak = values[:, np.argmax(np.abs(values[leader]))]
    direction = peak / (peak[leader] or 1.0)
    if np.abs(values - np.outer(direction, values[leader])).max() > 1e-12 * abs(peak[leader]):
        raise NotApplicable(
            "it needs each Wiener process to push in a fixed direction, with only its strength "
            "depending on the state, and here a column of the diffusion turns. Use taylor2 or "
            "platen2."
        )
    # Rounded, so that the last bits of this machine's sine do not rename the kernel.
    return entries[leader], {
        i: wrap(float(f"{v:.15g}")) for i, v in zip(column, direction, strict=True)
    }


def trapezoidal(s: Stages) -> Vector:
    factors = [_factorise(s.model, column) for column in s.model.diffusion]
    strength = vector(factor for factor, _ in factors)
    directions = Matrix(len(s.x), [direction for _, direction in factors])
    f, root_half = s.f(s.x), s.sqrt_h * 0.5**0.5
    middle = s.x + s.h / 2 * f + directions @ (root_half * strength * s.draw())
    variance = 2 * s.at(list(strength), middle) ** 2 - strength**2
    spread = vector(apply("sqrt", apply("max", v, ZERO)) for v in variance)
    return middle + s.h / 2 * (2 * s.f(middle) - f) + directions @ (root_half * spread * s.draw())


SCHEMES = [
    Scheme(
        "trapezoidal",
        trapezoidal,
        order=2,
        cost="f and g twice, two draws",
        needs="noise in fixed directions",
    )
]
