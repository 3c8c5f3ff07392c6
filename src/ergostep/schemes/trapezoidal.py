"""Anderson and Mattingly's weak trapezoidal scheme (Commun. Math. Sci. 9, 2011), theta = 1/2.

Each column of g is a strength sigma_k(x) times a fixed direction nu_k. With two draws for each:

    Y  = X + (h/2) f(X) + sum over k of nu_k sigma_k(X) sqrt(h/2) xi_k
    X' = Y + (h/2) [2 f(Y) - f(X)]
           + sum over k of nu_k sqrt(max(2 sigma_k(Y)^2 - sigma_k(X)^2, 0)) sqrt(h/2) xi'_k
"""

import numpy as np

from ergostep.formula.expression import ZERO, Expr, apply, wrap
from ergostep.model.sde import Column, Model
from ergostep.schemes.scheme import NotApplicable, Scheme
from ergostep.schemes.stages import Matrix, Stages, Vector, vector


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
    sigma = vector(factor for factor, _ in factors)
    nu = Matrix(len(s.x), [direction for _, direction in factors])
    f, root_half = s.f(s.x), s.sqrt_h * 0.5**0.5
    Y = s.x + s.h / 2 * f + nu @ (root_half * sigma * s.draw())
    variance = 2 * s.at(list(sigma), Y) ** 2 - sigma**2
    spread = vector(apply("sqrt", apply("max", v, ZERO)) for v in variance)
    return Y + s.h / 2 * (2 * s.f(Y) - f) + nu @ (root_half * spread * s.draw())


SCHEMES = [
    Scheme(
        "trapezoidal",
        trapezoidal,
        order=2,
        cost="f and g twice, two draws",
        needs="noise in fixed directions",
    )
]
