"""Schemes of order 2 for noise that does not depend on the state. The kick is k = g dW.

heun:                 X' = X + k + (h / 2) [f(X) + f(X + k + h f(X))]
leimkuhler_matthews:  X' = X + h f(X) + (k_last + k) / 2
"""

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ZERO
from ergostep.model.sde import Langevin, Model
from ergostep.schemes.scheme import NotApplicable, Scheme
from ergostep.schemes.stages import Stages, Vector


def _kick(s: Stages) -> Vector:
    entries = s.model.diffusion_entries
    if entries and not s.model.is_constant(entries):
        raise NotApplicable(
            "it needs additive noise, and here the diffusion depends on the state. It has no "
            "terms for the derivatives of g, and would lose its order. Use taylor2 or platen2."
        )
    return s.g(s.x) @ s.dW()


def heun(s: Stages) -> Vector:
    kicked, f = s.x + _kick(s), s.f(s.x)
    return kicked + s.h / 2 * (f + s.f(kicked + s.h * f))


def leimkuhler_matthews(s: Stages) -> Vector:
    """Leimkuhler and Matthews (Appl. Math. Res. Express, 2013)."""
    kick = _kick(s)
    return s.x + s.h * s.f(s.x) + (s.remember(kick) + kick) / 2


def is_gradient(model: Model) -> bool:
    """Whether f = -a grad V for a potential V on the model's own space, with a constant."""
    if model.parts:
        return model.gibbs and not isinstance(model, Langevin)
    d, points = model.dimension, model.sample(2)
    a = np.zeros((d, d))
    for (i, j), value in zip(
        model.covariance, model.at([*model.covariance.values()], points), strict=True
    ):
        a[i, j] = value[0]
    lengths = model.units.lengths
    a /= np.outer(lengths, lengths)
    if np.linalg.matrix_rank(a) < d:
        return False
    rows = jacobian(model.drift, model.state)
    slopes = model.at([row.get(j, ZERO) for row in rows for j in range(d)], points)
    hessian = np.linalg.solve(a, slopes.T.reshape(-1, d, d) * lengths / lengths[:, None])
    if np.abs(hessian - hessian.transpose(0, 2, 1)).max() > 1e-10 * np.abs(hessian).max():
        return False
    # A tilt is a gradient locally, yet does work round the circle.
    for i, coordinate in enumerate(model.coordinates):
        if coordinate.space.period:
            loop = np.repeat(points[:, :1], 257, axis=1)
            loop[i] = coordinate.space.period * np.arange(257) / 257
            force = np.linalg.solve(a, model.at(model.drift, loop) / lengths[:, None])[i]
            if abs(force.mean()) > 1e-9 * np.abs(force).max():
                return False
    return True


SCHEMES = [
    Scheme("heun", heun, order=2, cost="f twice", needs="additive noise", entrywise=True),
    Scheme(
        "leimkuhler_matthews",
        leimkuhler_matthews,
        order=2,
        cost="f once",
        needs="additive noise; order 1 unless the drift is a gradient",
        reaches_order=is_gradient,
        entrywise=True,
    ),
]
