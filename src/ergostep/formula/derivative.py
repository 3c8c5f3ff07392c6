"""Sparse forward differentiation, whose cost follows the couplings that a model really has."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

from ergostep.formula.expression import ONE, ZERO, Expr, apply, walk

Key = TypeVar("Key", bound=Hashable)

# The derivative of y = f(x), from x and y.
SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "asin": lambda x, y: (1 - x * x) ** -0.5,
    "acos": lambda x, y: -((1 - x * x) ** -0.5),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: (x * x + 1) ** -0.5,
    "acosh": lambda x, y: (x * x - 1) ** -0.5,
    "atanh": lambda x, y: 1 / (1 - x * x),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sqrt": lambda x, y: 0.5 / y,
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -x * x),
    "abs": lambda x, y: apply("sign", x),
    "sign": lambda x, y: ZERO,
}


def _partial(expr: Expr, position: int) -> Expr:
    if expr.op in SLOPES:
        return SLOPES[expr.op](expr.args[0], expr)
    a, b = expr.args
    if expr.op == "add":
        return ONE
    if expr.op == "mul":
        return a if position else b
    if expr.op == "div":
        return -expr * (1 / b) if position else 1 / b
    if expr.op == "pow":
        return expr * apply("log", a) if position else b * a ** (b - 1)
    assert expr.op == "max", expr.op
    return (1 + (-1) ** position * apply("sign", a - b)) / 2


def _push(outputs: Sequence[Expr], seeds: Mapping[Expr, dict[Key, Expr]]) -> list[dict[Key, Expr]]:
    tangents = dict(seeds)
    for expr in walk(outputs, seeds):
        tangent: dict[Key, Expr] = {}
        for position, arg in enumerate(expr.args):
            if tangents[arg]:
                slope = _partial(expr, position)
                for key, inner in tangents[arg].items():
                    tangent[key] = tangent.get(key, ZERO) + slope * inner
        tangents[expr] = {key: value for key, value in tangent.items() if value is not ZERO}
    return [tangents[expr] for expr in outputs]


def jacobian(outputs: Sequence[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """For each output, its derivatives that are not zero, by the variable's position."""
    return _push(outputs, {variable: {i: ONE} for i, variable in enumerate(variables)})


def along(outputs: Sequence[Expr], direction: Mapping[Expr, Expr]) -> list[Expr]:
    """The directional derivative of each output."""
    seeds = {variable: {0: speed} for variable, speed in direction.items() if speed is not ZERO}
    return [tangent.get(0, ZERO) for tangent in _push(outputs, seeds)]
