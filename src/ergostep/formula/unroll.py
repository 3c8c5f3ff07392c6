"""Loops written out, and the algebra that is read off a graph: terms, factors and degrees."""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

from ergostep.formula.expression import (
    ONE,
    REGROUPING,
    Expr,
    apply,
    rebuild,
    split_factor,
    total,
    walk,
    wrap,
)

_LINEAR = {"add", "root", *REGROUPING} - {"largest"}


def unroll(output: Expr, members: Mapping[Expr, Sequence[Expr]]) -> Expr:
    """A scalar with no array in it. `members` has the scalars for each array symbol."""
    done: dict[Expr, Any] = dict(members)
    for e in walk([output], members):
        args = [done[arg] for arg in e.args]
        if e.op == "data":
            done[e] = list(map(wrap, e.value.values.tolist()))
        elif e.op in REGROUPING:
            done[e] = _regrouped(e, args)
        elif e.length:
            pairs = zip(e.args, args, strict=True)
            columns = (value if arg.length else [value] * e.length for arg, value in pairs)
            done[e] = [rebuild(e, row) for row in zip(*columns, strict=True)]
        else:
            done[e] = rebuild(e, tuple(args))
    return done[output]


def _regrouped(e: Expr, args: list[Any]) -> Any:
    if e.op in ("pack", "sum"):
        return args if e.op == "pack" else total(args[0])
    if e.op in ("entry", "take"):
        return args[0][e.value] if e.op == "entry" else [args[0][k] for k in e.value.values]
    groups: list[list[Expr]] = [[] for _ in range(e.length or 0)]
    for table, values in zip(e.value, args, strict=True):
        for k, value in zip(table.values, values, strict=True):
            groups[k].append(value)
    return list(map(total if e.op == "scatter" else partial(reduce, partial(apply, "max")), groups))


def terms_of(expr: Expr) -> list[Expr]:
    """Those of a sum, with constant factors multiplied in."""
    found, stack = [], [(ONE, expr)]
    while stack:
        outer, e = stack.pop()
        factor, rest = split_factor(e)
        if rest.op == "add":
            stack += [(outer * factor, arg) for arg in rest.args]
        else:
            found.append(outer * e)
    return found


def factors_of(expr: Expr) -> list[Expr]:
    if expr.op == "div" and expr.args[0] is not ONE:
        return [*factors_of(expr.args[0]), 1 / expr.args[1]]
    if expr.op == "exp" and len(terms := terms_of(expr.args[0])) > 1:
        return [apply("exp", term) for term in terms]
    return [f for arg in expr.args for f in factors_of(arg)] if expr.op == "mul" else [expr]


def degrees(outputs: Sequence[Expr], given: Mapping[Expr, float]) -> dict[Expr, float]:
    """Of each part, as a polynomial in symbols with the `given` degrees. Infinite if it is none."""
    found = dict(given)
    for e in walk(outputs, given):
        args = [found[arg] for arg in e.args]
        if not any(args):
            found[e] = 0
        elif e.op == "mul":
            found[e] = sum(args)
        elif e.op in _LINEAR or (e.op in ("div", "where") and not args[e.op == "div"]):
            found[e] = max(args)
        elif e.op == "solve":
            newton = e.value
            inner = dict(zip(newton.inputs, args[len(newton.unknowns) :], strict=True))
            linear = degree(newton.corrections, inner | dict.fromkeys(newton.unknowns, 1)) <= 1
            found[e] = 1 if linear else math.inf
        else:
            found[e] = math.inf
    return found


def degree(outputs: Sequence[Expr], given: Mapping[Expr, float]) -> float:
    found = degrees(outputs, given)
    return max((found[e] for e in outputs), default=0)
