"""Bounds on an expression over boxes, by interval arithmetic (Moore, Interval Analysis, 1966).

Each operation maps the ranges of its arguments to a range that holds all of its values. So a bound
is sure however narrow a feature is, up to rounding. It is loose where a variable occurs twice, by
an amount that shrinks with the box.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ergostep.formula.evaluate import along_loop, interpret, on_arrays, partwise
from ergostep.formula.expression import Expr, numbers_of

Interval = tuple[Any, Any]
"""The low and the high ends, as arrays with an entry for each box."""

_LARGEST = np.finfo(float).max
_DOMAINS = {
    **dict.fromkeys(["sqrt", "log"], (0.0, np.inf)),
    **dict.fromkeys(["asin", "acos", "atanh"], (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "acosh": (1.0, np.inf),
}


def bounds(outputs: Sequence[Expr], boxes: Mapping[Expr, Interval]) -> np.ndarray:
    """Of scalar outputs, indexed [output, low or high, box]."""
    with np.errstate(all="ignore"):
        found = interpret(outputs, boxes, _operate, partwise)
    return _stacked([end for ends in found for end in ends], boxes).reshape(len(found), 2, -1)


def log_sizes(outputs: Sequence[Expr], boxes: Mapping[Expr, Interval]) -> np.ndarray:
    """A bound on log |output|, indexed [output, box]. It stays finite where exp overflows."""

    def operate(expr: Expr, args: list[Any]) -> tuple[Interval, Any]:
        ends = _operate(expr, [arg[0] for arg in args])
        size = np.log(_size(ends))
        if expr.op == "exp":
            return ends, args[0][0][1]
        if expr.op in ("expm1", "sinh", "cosh"):
            return ends, np.fmin(size, _size(args[0][0]))
        if expr.op in ("add", "mul"):
            combine = np.logaddexp if expr.op == "add" else np.add
            return ends, np.fmin(size, combine(args[0][1], args[1][1]))
        return ends, size

    def each(function: Callable[..., Any], args: list[Any]) -> tuple[Interval, Any]:
        ends = partwise(function, [arg[0] for arg in args])
        return ends, function(args[0][1]) if function is along_loop else np.log(_size(ends))

    with np.errstate(all="ignore"):
        given = {x: (ends, np.log(_size(ends))) for x, ends in boxes.items()}
        return _stacked([size for _, size in interpret(outputs, given, operate, each)], boxes)


def _stacked(rows: list[Any], boxes: Mapping[Expr, Interval]) -> np.ndarray:
    count = max(np.size(low) // (x.length or 1) for x, (low, _) in boxes.items())
    return np.array([np.broadcast_to(row, count) for row in rows]).reshape(len(rows), count)


def _size(x: Interval) -> Any:
    return np.maximum(np.abs(x[0]), np.abs(x[1]))


def _absolute(x: Interval) -> Interval:
    return np.maximum(np.maximum(x[0], -x[1]), 0.0), _size(x)


def _product(a: Interval, b: Interval) -> Interval:
    """An infinite end stands for large numbers, which times zero are zero."""
    ends = [np.where(np.isnan(x * y), 0.0, x * y) for x in a for y in b]
    return reduce(np.minimum, ends), reduce(np.maximum, ends)


def _reciprocal(x: Interval) -> Interval:
    low, high = x
    return (
        np.where((low >= 0) | (high < 0), np.divide(1.0, high), -np.inf),
        np.where((low > 0) | (high <= 0), np.divide(1.0, low), np.inf),
    )


def _cosine(low: Any, high: Any) -> Interval:
    def holds(angle: float) -> Any:
        turns = np.ceil((low - angle) / (2 * np.pi))
        return ~(angle + 2 * np.pi * turns > high) | (np.abs(low) > 1e12)

    ends = np.cos(low), np.cos(high)
    return np.where(holds(np.pi), -1, np.minimum(*ends)), np.where(holds(0), 1, np.maximum(*ends))


def _operate(expr: Expr, args: list[Interval]) -> Interval:
    low, high = _ends(expr, args)
    # An end that has overflowed stays a number, so that a difference of two is not NaN.
    return (
        np.where(np.isnan(low), -np.inf, np.minimum(low, _LARGEST)),
        np.where(np.isnan(high), np.inf, np.maximum(high, -_LARGEST)),
    )


def _ends(expr: Expr, args: list[Interval]) -> Interval:
    if not args:
        return numbers_of(expr), numbers_of(expr)
    x = args[0]
    if expr.op == "less":
        return 1.0 * (x[1] < args[1][0]), 1.0 * (x[0] < args[1][1])
    if expr.op == "where":
        may_hold, may_fail = (x[0] != 0) | (x[1] != 0), (x[0] <= 0) & (x[1] >= 0)
        (a, b), (c, d) = args[1:]
        return (
            np.minimum(np.where(may_hold, a, np.inf), np.where(may_fail, c, np.inf)),
            np.maximum(np.where(may_hold, b, -np.inf), np.where(may_fail, d, -np.inf)),
        )
    if expr.op == "atan2":
        cut = (x[0] <= 0) & (x[1] >= 0) & (args[1][0] <= 0)
        angles = [np.arctan2(a, b) for a in x for b in args[1]]
        return np.where(cut, -np.pi, reduce(np.minimum, angles)), np.where(
            cut, np.pi, reduce(np.maximum, angles)
        )
    if expr.op == "mul" and expr.args[0] is expr.args[1]:
        low, high = _absolute(x)
        return low * low, high * high
    if expr.op in ("mul", "div"):
        return _product(x, args[1] if expr.op == "mul" else _reciprocal(args[1]))
    if expr.op in ("sin", "cos"):
        shift = np.pi / 2 * (expr.op == "sin")
        return _cosine(x[0] - shift, x[1] - shift)
    if expr.op == "pow":
        logarithm = np.log(np.maximum(x[0], 0.0)), np.log(np.maximum(x[1], 0.0))
        low, high = _product(logarithm, args[1])
        return np.exp(low), np.exp(high)
    if expr.op in ("abs", "cosh"):
        args = [_absolute(x)]
    elif expr.op in _DOMAINS:
        args = [(np.clip(x[0], *_DOMAINS[expr.op]), np.clip(x[1], *_DOMAINS[expr.op]))]
    # What is left is monotonic in each argument.
    low, high = (on_arrays(expr, [arg[end] for arg in args]) for end in (0, 1))
    return (high, low) if expr.op == "acos" else (low, high)
