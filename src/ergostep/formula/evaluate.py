"""Evaluating expressions on NumPy arrays."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ergostep.formula import implicit
from ergostep.formula.expression import ROOT_STEP, STEP, Expr, walk

Operation = Callable[[Expr, list[Any]], Any]

_UFUNCS = {"mul": np.multiply, "div": np.divide, "max": np.maximum}


def interpret(
    outputs: Sequence[Expr], values: Mapping[Expr, Any], operation: Operation
) -> list[Any]:
    """Apply `operation` through the graph, dropping each value after its last use."""
    order = walk(outputs, values)
    uses = Counter(arg for expr in order for arg in expr.args) + Counter(outputs)
    done = dict(values)
    for expr in order:
        args = [done[arg] for arg in expr.args]
        done[expr] = args[0][expr.value] if expr.op == "root" else operation(expr, args)
        for arg in expr.args:
            uses[arg] -= 1
            if not uses[arg]:
                del done[arg]
    return [done[expr] for expr in outputs]


def evaluate(
    outputs: Sequence[Expr], values: Mapping[Expr, Any], step: float | None = None
) -> np.ndarray:
    """The outputs, stacked along a first axis. A failed solve or an overflow gives NaN or inf."""
    settings = {} if step is None else {STEP: step, ROOT_STEP: math.sqrt(step)}
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    stacked = np.empty((len(outputs), *shape))
    with np.errstate(all="ignore"):
        for i, result in enumerate(interpret(outputs, {**values, **settings}, on_arrays)):
            stacked[i] = result
    return stacked


def rounding(outputs: Sequence[Expr], values: Mapping[Expr, Any]) -> np.ndarray:
    """About how far rounding moves each output: an ulp of its terms' size before they cancel."""

    def sized(expr: Expr, args: list[Any]) -> tuple[Any, Any]:
        value = on_arrays(expr, [arg[0] for arg in args])
        if expr.op in ("add", "mul"):
            return value, on_arrays(expr, [arg[1] for arg in args])
        return value, args[0][1] / np.abs(args[1][0]) if expr.op == "div" else np.abs(value)

    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    with np.errstate(all="ignore"):
        found = interpret(outputs, {x: (v, np.abs(v)) for x, v in values.items()}, sized)
    return 2e-16 * np.array([np.broadcast_to(size, shape) for _, size in found]).reshape(-1, *shape)


def on_arrays(expr: Expr, args: list[Any]) -> Any:
    if expr.op == "constant":
        return expr.value
    if expr.op == "solve":
        return _solve(expr.value, args)
    if expr.op == "erf":
        from scipy.special import erf  # SciPy is slow to import, and few models need it here.

        return erf(*args)
    return (_UFUNCS.get(expr.op) or getattr(np, expr.op))(*args)


def _solve(newton: implicit.Newton, args: list[Any]) -> np.ndarray:
    """Newton's method, halving any move that raises the residual. The kernels do the same."""
    count = len(newton.unknowns)
    inputs = dict(zip(newton.inputs, args[count:], strict=True))
    y = np.array(np.broadcast_arrays(*args)[:count])
    move, best = np.zeros_like(y), np.full(y.shape[1:], np.inf)
    busy = np.ones(y.shape[1:], bool)
    for iteration in range(implicit.MAX_ITERATIONS):
        found = evaluate(newton.outputs, inputs | dict(zip(newton.unknowns, y, strict=True)))
        misfit, pivot, correction = found[0], found[1], found[2:]
        size = np.abs(correction).sum(axis=0)
        if iteration == 0:
            first = np.sqrt(misfit)
            tolerance = implicit.RELATIVE_TOLERANCE * first + implicit.ROUNDING * np.abs(y).sum(0)
        settled = size <= tolerance
        forward = settled | (misfit < best)
        move = np.where(forward, correction, move / 2)
        best = np.where(forward, misfit, best)
        y = np.where(busy, np.where(pivot > 0, y - np.where(forward, move, -move), np.nan), y)
        busy = busy & ~settled & (pivot > 0)
        if not busy.any():
            break
    return np.where(busy, np.nan, y)
