"""Weak schemes of order 2 for any noise, after Kloeden and Platen (1992), 14.2 and 15.1."""

from collections.abc import Callable
from functools import cache

from ergostep.model.derivative import jacobian
from ergostep.model.expression import Expr, total
from ergostep.schemes.step import Matrix, Scheme, Stages, Vector, vector


def _double_integrals(s: Stages, dW: Vector) -> Callable[[int, int], Expr]:
    """Stand-ins for the integrals of dW_j dW_k. A random sign replaces each Levy area."""

    @cache
    def area(j: int, k: int) -> Expr:
        return s.h * s.draw(1, "two_point")[0] if j > k else -area(k, j)

    return lambda j, k: (dW[j] * dW[k] + (-s.h if j == k else area(j, k))) / 2


def _couplings(s: Stages) -> list[tuple[int, int]]:
    """The pairs j, k where noise j moves a coordinate that column k of g depends on."""
    columns, pairs = s.model.diffusion, []
    for k, column in enumerate(columns):
        used = {i for row in jacobian([*column.values()], s.model.state) for i in row}
        pairs += [(j, k) for j, mover in enumerate(columns) if not used.isdisjoint(mover)]
    return pairs


def taylor2(s: Stages) -> Vector:
    model, dW = s.model, s.dW()
    f, g = s.f(s.x), s.g(s.x)
    kick = g @ dW
    mixed = vector(model.along(model.drift, dict(enumerate(kick))))
    mixed += g.with_entries(model.generator) @ dW
    integral, pairs = _double_integrals(s, dW), _couplings(s)
    slopes = [
        dict(zip(g.columns[k], model.along([*g.columns[k].values()], g.columns[j]), strict=True))
        for j, k in pairs
    ]
    iterated = Matrix(len(f), slopes) @ vector(integral(j, k) for j, k in pairs)
    second = vector(model.generator(model.drift))
    return s.x + s.h * (f + s.h / 2 * second + mixed / 2) + kick + iterated


def platen2(s: Stages) -> Vector:
    dW = s.dW()
    f, g = s.f(s.x), s.g(s.x)
    drifted, kick = s.x + s.h * f, g @ dW
    integral, pairs = _double_integrals(s, dW), set(_couplings(s))
    terms: list[list[Expr]] = [[] for _ in f]
    for k, column in enumerate(g.columns):
        entries = list(column.values())
        if all(entry.uniform for entry in entries):
            continue
        for j in sorted({k} | {j for j, moved in pairs if moved == k}):
            base, shift = drifted if j == k else s.x, s.sqrt_h * g.column(j)
            above, below = s.at(entries, base + shift), s.at(entries, base - shift)
            change = (above + below - 2 * vector(entries)) * (dW[k] / 4)
            change += (above - below) * (integral(j, k) / s.sqrt_h / 2)
            for i, term in zip(column, change, strict=True):
                terms[i].append(term)
    differences = vector(map(total, terms))
    return s.x + s.h / 2 * (f + s.f(drifted + kick)) + kick + differences


SCHEMES = [
    Scheme("taylor2", taylor2, order=2, cost="f and g with two derivatives"),
    Scheme("platen2", platen2, order=2, cost="f twice, g up to 2m + 1 times"),
]
