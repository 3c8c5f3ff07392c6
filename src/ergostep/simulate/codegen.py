"""The source of a kernel, generated from a step. No text of the user's goes into it."""

import re
from collections.abc import Container, Sequence
from textwrap import indent

from ergostep.model.expression import ROOT_STEP, STEP, Expr, walk
from ergostep.schemes.step import Step
from ergostep.simulate.kernel import Kernel
from ergostep.simulate.optimise import carried, reuse_angles
from ergostep.simulate.printer import NO_VECTOR_FORM, Printer

# Rows of noise drawn at a time: few enough to stay in the first-level cache.
_CHUNK_ROWS = 32
_SPARE_ROWS = 15
# Past this, a coordinate on the line has no digits left for a step to change.
_DIVERGED = 1e15
# Rough cost of an operation, in multiply-adds.
_COSTS = {"add": 1, "mul": 0.5, "div": 4, "sqrt": 8, "sin": 20, "cos": 20, "root": 0}
_NOISE_COSTS = {"gaussian": 35, "three_point": 14, "two_point": 3}
_NOT_LANES = {"abs", "load", "max", "range", "splat", "store"}

_TEMPLATE = '''\
import math

import numpy

from ergostep.simulate.lanes import {imports}
from ergostep.simulate.rows import noise_source, row_access

load, store, splat = row_access(WIDTH)
{sources}

def advance(state, streams, noise, sums, faults, edges, blocks, step, decay):
    """Run WIDTH replicas from step edges[0] to edges[blocks], summing between the edges."""
    h, sqrt_h = step, math.sqrt(step)
{prologue}
    unsolved = load(faults, 1) > 0.0
    for block in range(blocks):
        for first in range(edges[block], edges[block + 1], {chunk}):
            count = min({chunk}, edges[block + 1] - first)
{before}
            for n in range(count):
{body}
{after}
            lost = (unsolved | ~(extent < {diverged!r})) & (load(faults, 0) <= 0.0)
            store(faults, 0, where(lost, first + count, load(faults, 0)))
    store(faults, 1, where(unsolved, 1.0, 0.0))
{epilogue}
'''


def generate(step: Step, summands: Sequence[Expr], *, decreasing: bool = False) -> Kernel:
    """A kernel that repeats `step` and sums each of `summands`, taken before the state moves.

    With `decreasing`, the n-th step has the size step * n**-decay.
    """
    model, d = step.model, step.model.dimension
    outputs = reuse_angles([*step.next_state, *summands])
    next_state, summands = outputs[:d], outputs[d:]
    carry = {} if decreasing else carried(model.state, next_state, outputs)
    outputs += carry.values()
    state = [x.value for x in model.state]
    kept = [f"kept{i}" for i in range(len(carry))]
    sums = [f"sum{i}" for i in range(len(summands))]

    outer = Printer({STEP: "h", ROOT_STEP: "sqrt_h"} | dict(zip(model.state, state, strict=True)))
    if not decreasing:
        varying = [expr for expr in walk(outputs) if not expr.uniform]
        outer.emit([arg for expr in varying for arg in expr.args if arg.uniform])
    chunk = max(1, _CHUNK_ROWS // max(1, len(step.draws)))
    draws, loads, rows = _noise_layout(step, chunk)

    # Kept values are recomputed from the state for each chunk, so the state alone can resume a run.
    before = outer.scope({})
    initial = before.emit(list(carry))
    before.lines += [f"{name} = {value}" for name, value in zip(kept, initial, strict=True)]
    before.lines += [*draws, " = ".join([*sums, "splat(0.0)"])]

    body = outer.scope({xi: xi.value for xi in step.draws} | dict(zip(carry, kept, strict=True)))
    if decreasing:
        body.lines += ["h = step * (first + n + 1.0) ** -decay", "sqrt_h = math.sqrt(h)"]
    body.lines += loads
    values = body.emit(outputs)
    values = [f"splat({v})" if e.uniform else v for v, e in zip(values, outputs, strict=True)]
    body.lines += [f"{name} = {name} + {v}" for name, v in zip(sums, values[d:], strict=False)]
    body.lines += _assign_together(state + kept, values[:d] + values[d + len(sums) :])

    after = ["extent = splat(0.0)"]
    for i, name in enumerate(sums):
        row = f"sums, {len(sums)} * block + {i}"
        after += [f"store({row}, load({row}) + {name})", f"extent = fma(0.0, {name}, extent)"]
    for x, coordinate in zip(state, model.coordinates, strict=True):
        after += [f"{x} = wrap({x}, {coordinate.period!r})"] if coordinate.period else []
        after += [f"extent = extent + abs({x})"]

    blocks = {
        "prologue": _block(
            outer.lines + [f"{x} = load(state, {i})" for i, x in enumerate(state)], 1
        ),
        "before": _block(before.lines, 3),
        "body": _block(body.lines, 4),
        "after": _block(after, 3),
        "epilogue": _block([f"store(state, {i}, {x})" for i, x in enumerate(state)], 1),
    }
    called = set(re.findall(r"(?<![.\w])(\w+)\(", "\n".join(blocks.values()))) | {"where"}
    imports = sorted(n for n in called - _NOT_LANES if not n.startswith("draw_"))
    noises = sorted(set(step.draws.values()))
    source = _TEMPLATE.format(
        imports=", ".join(imports),
        sources="".join(f'draw_{noise} = noise_source("{noise}", WIDTH)\n' for noise in noises),
        chunk=chunk,
        diverged=_DIVERGED,
        **blocks,
    )
    cost = _cost(outputs, carry) + sum(_NOISE_COSTS[noise] for noise in step.draws.values())
    return Kernel(source, d, len(sums), rows + _SPARE_ROWS, cost)


def _noise_layout(step: Step, chunk: int) -> tuple[list[str], list[str], int]:
    """The statements that draw a chunk's noise, those that load a step's, and the rows used."""
    draws, loads, first = [], [], 0
    for noise in sorted(set(step.draws.values())):
        names = [xi.value for xi, law in step.draws.items() if law == noise]
        draws.append(f"draw_{noise}(streams, noise, {first}, {len(names)} * count)")
        loads += [
            f"{xi} = load(noise, {len(names)} * n + {first + k})" for k, xi in enumerate(names)
        ]
        first += len(names) * chunk
    return draws, loads, first


def _assign_together(names: list[str], values: list[str]) -> list[str]:
    """Assignments that all read the old values."""
    changed = [(name, value) for name, value in zip(names, values, strict=True) if name != value]
    old = sorted({value for _, value in changed} & set(names))
    lines = [f"old_{name} = {name}" for name in old]
    return lines + [
        f"{name} = {f'old_{value}' if value in old else value}" for name, value in changed
    ]


def _block(lines: list[str], depth: int) -> str:
    return indent("\n".join(lines), "    " * depth)


def _cost(outputs: Sequence[Expr], known: Container[Expr]) -> float:
    cost = 0.0
    for expr in walk(outputs, known):
        if expr.op == "solve":
            cost += 4 * (20 + _cost(expr.value.outputs, set(expr.value.inputs)))
        elif expr.args and not expr.uniform:
            cost += 300 if expr.op in NO_VECTOR_FORM else _COSTS.get(expr.op, 25)
    return cost
