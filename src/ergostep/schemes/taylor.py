"""Ito-Taylor schemes (Kloeden and Platen 1992, sections 10.3, 14.2 and 15.1).

g_k is the k-th column of g, and L is the generator. The double integral of dW_j dW_k is replaced by

    I_jk = (dW_j dW_k + V_jk) / 2,        V_jj = -h,        V_jk = -V_kj = +-h at random.      (1)

`milstein` adds the last sum of (2) to Euler's step. It needs (g_j . grad) g_k = (g_k . grad) g_j,
so that the V_jk cancel. `taylor2`, the simplified Taylor scheme of weak order 2, is

    X' = X + h f + g dW + (h^2 / 2) L f + (h / 2) [(g dW . grad) f + (L g) dW]
           + sum over j, k of I_jk (g_j . grad) g_k.                                            (2)

`platen2` takes differences in place of the derivatives. With Y = X + h f and the supporting points
R_jk(+-) = (Y if j = k, else X) +- sqrt(h) g_j, it is

    X' = X + (h / 2) [f(X) + f(Y + g dW)] + g dW
           + sum over j, k of [g_k(R+) + g_k(R-) - 2 g_k] dW_k / 4
           + sum over j, k of [g_k(R+) - g_k(R-)] I_jk / (2 sqrt(h)).                           (3)

A pair j, k is left out if g_j moves no coordinate that g_k depends on, since its terms are then
zero. In (3), j = k is kept unless g_k is constant.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ZERO, Expr, total
from ergostep.model.sde import Column, Model
from ergostep.schemes.scheme import NotApplicable, Scheme
from ergostep.schemes.stages import Matrix, Stages, Vector, vector


def _double_integrals(s: Stages, dW: Vector) -> Callable[[int, int], Expr]:
    """I2(j, k) is I_jk of (1). The random sign V_jk stands in for a Levy area."""

    @cache
    def V(j: int, k: int) -> Expr:
        return s.h * s.draw(1, "two_point")[0] if j > k else -V(k, j)

    return lambda j, k: (dW[j] * dW[k] + (-s.h if j == k else V(j, k))) / 2


def _couplings(s: Stages) -> list[tuple[int, int]]:
    """The pairs j, k where noise j moves a coordinate that column k of g depends on."""
    columns, pairs = s.model.diffusion, []
    for k, column in enumerate(columns):
        if all(entry.uniform for entry in column.values()):
            continue
        used = {i for row in jacobian([*column.values()], s.model.state) for i in row}
        pairs += [(j, k) for j, mover in enumerate(columns) if not used.isdisjoint(mover)]
    return pairs


def _gj_grad_gk(model: Model, j: int, k: int) -> Column:
    column = model.diffusion[k]
    return dict(zip(column, model.along([*column.values()], model.diffusion[j]), strict=True))


def milstein(s: Stages) -> Vector:
    """Milstein (Theory Probab. Appl. 19, 557, 1975)."""
    model, dW, pairs = s.model, s.dW(), _couplings(s)
    points = model.sample(32)
    for j, k in (pair for pair in pairs if pair[0] != pair[1]):
        one, other = _gj_grad_gk(model, j, k), _gj_grad_gk(model, k, j)
        for i in one.keys() | other.keys():
            a, b = np.nan_to_num(model.at([one.get(i, ZERO), other.get(i, ZERO)], points))
            if np.abs(a - b).max() > 1e-9 * np.abs([a, b]).max():
                raise NotApplicable(
                    f"the noises {min(j, k) + 1} and {max(j, k) + 1} do not commute in "
                    f"{model.coordinates[i].name}, so it would need their Levy area. Use euler, "
                    "which has the same weak order, or taylor2."
                )
    I2 = vector((dW[j] * dW[k] - s.h * (j == k)) / 2 for j, k in pairs)
    iterated = Matrix(len(s.x), [_gj_grad_gk(model, j, k) for j, k in pairs]) @ I2
    return s.x + s.h * s.f(s.x) + s.g(s.x) @ dW + iterated


def taylor2(s: Stages) -> Vector:
    model, dW = s.model, s.dW()
    f, g = s.f(s.x), s.g(s.x)
    g_dW = g @ dW
    # The bracket in (2), and then its double sum.
    mixed = vector(model.along(model.drift, dict(enumerate(g_dW))))
    mixed += g.with_entries(model.generator) @ dW
    I2, pairs = _double_integrals(s, dW), _couplings(s)
    gj_grad_gk = [_gj_grad_gk(model, j, k) for j, k in pairs]
    iterated = Matrix(len(f), gj_grad_gk) @ vector(I2(j, k) for j, k in pairs)
    Lf = vector(model.generator(model.drift))
    return s.x + s.h * (f + s.h / 2 * Lf + mixed / 2) + g_dW + iterated


def platen2(s: Stages) -> Vector:
    dW = s.dW()
    f, g = s.f(s.x), s.g(s.x)
    Y, g_dW = s.x + s.h * f, g @ dW
    I2, pairs = _double_integrals(s, dW), set(_couplings(s))
    terms: list[list[Expr]] = [[] for _ in f]
    for k, column in enumerate(g.columns):
        entries = list(column.values())
        if all(entry.uniform for entry in entries):
            continue
        for j in sorted({k} | {j for j, moved in pairs if moved == k}):
            centre, shift = Y if j == k else s.x, s.sqrt_h * g.column(j)
            plus, minus = s.at(entries, centre + shift), s.at(entries, centre - shift)
            change = (plus + minus - 2 * vector(entries)) * (dW[k] / 4)
            change += (plus - minus) * (I2(j, k) / s.sqrt_h / 2)
            for i, term in zip(column, change, strict=True):
                terms[i].append(term)
    differences = vector(map(total, terms))
    return s.x + s.h / 2 * (f + s.f(Y + g_dW)) + g_dW + differences


SCHEMES = [
    Scheme(
        "milstein",
        milstein,
        order=1,
        cost="f once, g with its derivative",
        needs="noises that commute",
    ),
    Scheme("taylor2", taylor2, order=2, cost="f and g with two derivatives"),
    Scheme("platen2", platen2, order=2, cost="f twice, g up to 2m + 1 times"),
]
