"""The source of a kernel, generated from a chain. No text of the user's goes into it."""

import re
from collections.abc import Container, Iterator, Sequence
from textwrap import indent

from ergostep.formula.expression import (
    REGROUPING,
    ROOT_STEP,
    STEP,
    Expr,
    apply,
    multiples,
    split_factor,
    substitute,
    walk,
)
from ergostep.schemes.chain import Chain
from ergostep.simulate.kernel import Kernel
from ergostep.simulate.loops import LoopPrinter, Memory, Place, is_hoisted, loaded, stored
from ergostep.simulate.printer import NO_VECTOR_FORM, Printer

# Rows of noise drawn at a time: few enough to stay in the first-level cache.
_CHUNK_ROWS = 32
_SPARE_ROWS = 15
# Past this, a coordinate on the line has no digits left for a step to change.
_DIVERGED = 1e15
# A model whose own lengths are larger than this has that many times the room.
_LARGE = 1e6
# Rough cost of an operation, in multiply-adds.
_COSTS = {"add": 1, "mul": 0.5, "div": 4, "sqrt": 8, "sin": 20, "cos": 20, "root": 0}
_COSTS |= dict.fromkeys([*REGROUPING, "less", "where", "floor"], 1)
_NOISE_COSTS = {"gaussian": 35, "three_point": 14, "two_point": 3}
_DECREASING = ["h = step * (first + n + 1.0) ** -decay", "sqrt_h = math.sqrt(h)"]
_NOT_LANES = {"abs", "float", "int", "load", "max", "range", "splat", "store"}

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


def generate(chain: Chain, *, decreasing: bool = False) -> Kernel:
    """A kernel that repeats the chain's step, and sums its accumulators before the state moves.

    With `decreasing`, the n-th step has the size step * n**-decay.
    """
    model, d = chain.model, chain.model.dimension
    outputs = reuse_angles([*chain.next_state, *chain.summed])
    if any(expr.length for expr in _all_parts(outputs)):
        return _with_loops(chain, outputs, decreasing)
    next_state, accumulators = outputs[:d], outputs[d:]
    carry = {} if decreasing else carried(model.state, next_state, outputs)
    outputs += carry.values()
    state = [x.value for x in model.state]
    kept = [f"kept{i}" for i in range(len(carry))]
    sums = [f"sum{i}" for i in range(len(accumulators))]

    outer = Printer({STEP: "h", ROOT_STEP: "sqrt_h"} | dict(zip(model.state, state, strict=True)))
    if not decreasing:
        varying = [expr for expr in walk(outputs) if not expr.uniform]
        outer.emit([arg for expr in varying for arg in expr.args if arg.uniform])
    chunk = max(1, _CHUNK_ROWS // max(1, len(chain.draws)))
    draws, loads, rows = _noise_layout(chain, chunk)

    # Kept values are recomputed from the state for each chunk, so the state alone can resume a run.
    before = outer.scope({})
    initial = before.emit(list(carry))
    before.lines += [f"{name} = {value}" for name, value in zip(kept, initial, strict=True)]
    before.lines += [*draws, " = ".join([*sums, "splat(0.0)"])]

    body = outer.scope({xi: xi.value for xi in chain.draws} | dict(zip(carry, kept, strict=True)))
    if decreasing:
        body.lines += _DECREASING
    body.lines += loads
    values = body.emit(outputs)
    values = [f"splat({v})" if e.uniform else v for v, e in zip(values, outputs, strict=True)]
    body.lines += [f"{name} = {name} + {v}" for name, v in zip(sums, values[d:], strict=False)]
    body.lines += _assign_together(state + kept, values[:d] + values[d + len(sums) :])

    after = _totals(sums)
    for x, coordinate in zip(state, model.coordinates, strict=True):
        after += coordinate.space.keep_inside(x)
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
    return _kernel(chain, blocks, chunk, _cost(outputs, carry), Memory(rows + _SPARE_ROWS))


def _with_loops(chain: Chain, outputs: list[Expr], decreasing: bool) -> Kernel:
    """Families stay in the rows of `state`, and each step draws its own noise."""
    model, parts = chain.model, len(chain.model.state)
    carry = {} if decreasing else carried(model.state, outputs[:parts], outputs)
    names, places = {STEP: "h", ROOT_STEP: "sqrt_h"}, dict[Expr, Place]()
    draws, rows = [], 0
    for noise in sorted(set(chain.draws.values())):
        first = rows
        for xi in (xi for xi, law in chain.draws.items() if law == noise):
            places[xi], rows = ("noise", rows), rows + (xi.length or 1)
        draws.append(f"draw_{noise}(streams, noise, {first}, {rows - first})")
    memory = Memory(rows + _SPARE_ROWS)
    draws += [f"{xi.value} = {loaded(places.pop(xi), 0)}" for xi in chain.draws if not xi.length]
    homes = {x: ("state", span.start) for x, span in zip(model.state, model.spans, strict=True)}
    homes |= {now: memory.allocate(now.length) for now in carry}
    scalars = [x for x in model.state if not x.length]
    names |= {x: x.value for x in scalars}

    outer = LoopPrinter(names, {x: homes[x] for x in model.state if x.length}, memory)
    if not decreasing:
        outer.prepare([], filter(is_hoisted, walk(outputs)))
        outer.emit([e for e in walk(outputs) if e.uniform and e.args and not e.length])
    outer.lines += [f"{x.value} = {loaded(homes[x], 0)}" for x in scalars]
    kept = {now: f"kept{i}" for i, now in enumerate(carry) if not now.length}
    sums = [f"sum{i}" for i in range(len(chain.summed))]

    def assign(printer: LoopPrinter, updates: dict[Expr, Expr], summed: list[Expr]) -> None:
        arrays = {x: value for x, value in updates.items() if x.length}
        plain = [*(value for x, value in updates.items() if not x.length), *summed]
        printer.prepare([*plain, *arrays.values()])
        printer.prepare([], filter(printer.reads_out_of_order, arrays.values()))
        values = list(map(printer.lanes, plain, printer.emit(plain)))
        printer.overwrite({homes[x]: value for x, value in arrays.items()})
        targets = [kept.get(x) or x.value for x in updates if not x.length]
        added = zip(sums, values[len(targets) :], strict=False)
        printer.lines += [f"{name} = {name} + {value}" for name, value in added]
        printer.lines += _assign_together(targets, values[: len(targets)])

    before = outer.fresh(outer.names)
    assign(before, {now: now for now in carry}, [])
    before.lines.append(" = ".join([*sums, "splat(0.0)"]))
    body = outer.fresh(outer.names | kept | {xi: xi.value for xi in chain.draws if not xi.length})
    body.places |= places | {now: homes[now] for now in carry if now.length}
    body.lines += [*(_DECREASING if decreasing else []), *draws]
    assign(body, dict(zip(model.state, outputs, strict=False)) | carry, outputs[parts:])

    after = _totals(sums)
    for x, space in zip(model.state, model.spaces, strict=True):
        lines = [*space.keep_inside(x.value), f"extent = extent + abs({x.value})"]
        if x.length:
            lines = [f"{x.value} = {loaded(homes[x])}", *lines, stored(homes[x], "k", x.value)]
            lines = [f"for k in range({x.length}):", *(f"    {line}" for line in lines)]
        after += lines
    blocks = {
        "prologue": _block(outer.lines, 1),
        "before": _block(before.lines, 3),
        "body": _block(body.lines, 4),
        "after": _block(after, 3),
        "epilogue": _block([stored(homes[x], 0, x.value) for x in scalars], 1),
    }
    return _kernel(chain, blocks, _CHUNK_ROWS, _cost([*outputs, *carry.values()], carry), memory)


def _all_parts(outputs: Sequence[Expr]) -> Iterator[Expr]:
    """Also those within implicit equations."""
    for expr in walk(outputs):
        yield from _all_parts(expr.value.outputs) if expr.op == "solve" else [expr]


def _totals(sums: Sequence[str]) -> list[str]:
    """A sum that is not finite makes `extent` NaN."""
    lines = ["extent = splat(0.0)"]
    for i, name in enumerate(sums):
        row = f"sums, {len(sums)} * block + {i}"
        lines += [f"store({row}, load({row}) + {name})", f"extent = fma(0.0, {name}, extent)"]
    return lines


def _kernel(
    chain: Chain, blocks: dict[str, str], chunk: int, cost: float, memory: Memory
) -> Kernel:
    called = set(re.findall(r"(?<![.\w])(\w+)\(", "\n".join(blocks.values()))) | {"where"}
    imports = sorted(n for n in called - _NOT_LANES if not n.startswith("draw_"))
    noises = sorted(set(chain.draws.values()))
    sources = [f'draw_{noise} = noise_source("{noise}", WIDTH)\n' for noise in noises]
    sources += [f"DATA = {memory.rows} * WIDTH\n"] * bool(memory.tables)
    longest = float(chain.model.units.lengths.max())
    source = _TEMPLATE.format(
        imports=", ".join(imports),
        sources="".join(sources),
        chunk=chunk,
        diverged=_DIVERGED * (longest if longest > _LARGE else 1.0),
        **blocks,
    )
    cost += sum(_NOISE_COSTS[noise] * (xi.length or 1) for xi, noise in chain.draws.items())
    d, count = chain.model.dimension, len(chain.summed)
    return Kernel(chain.name, source, d, count, memory.rows, cost, memory.data)


def _noise_layout(chain: Chain, chunk: int) -> tuple[list[str], list[str], int]:
    """The statements that draw a chunk's noise, those that load a step's, and the rows used."""
    draws, loads, first = [], [], 0
    for noise in sorted(set(chain.draws.values())):
        names = [xi.value for xi, law in chain.draws.items() if law == noise]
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
            each = 300 if expr.op in NO_VECTOR_FORM else _COSTS.get(expr.op, 25)
            passes = (
                sum(arg.length or 1 for arg in expr.args) if expr.op in ("sum", "scatter") else None
            )
            cost += each * (passes or expr.length or 1)
    return cost


_TRIG = ("sin", "cos")
# Each doubling of an angle can quadruple the absolute error, so stop at about 16 ulp.
_MAX_MULTIPLE = 4


def reuse_angles(outputs: Sequence[Expr]) -> list[Expr]:
    """Get the sine and cosine of n*x from those of x, where the step needs those anyway."""
    angles = list(dict.fromkeys(e.args[0] for e in walk(outputs) if e.op in _TRIG))
    present, rewrites = set(angles), dict[Expr, Expr]()
    for angle in angles:
        factor, rest = split_factor(angle)
        for n in range(_MAX_MULTIPLE, 1, -1) if factor.op == "constant" else ():
            if (base := rest * (factor.value / n)) in present:
                sine, cosine = multiples(apply("sin", base), apply("cos", base), n)[-1]
                rewrites |= {apply("sin", angle): sine, apply("cos", angle): cosine}
                break
    return substitute(outputs, rewrites)


def carried(
    state: Sequence[Expr], next_state: Sequence[Expr], outputs: Sequence[Expr]
) -> dict[Expr, Expr]:
    """Functions of the state that the step before has already evaluated, with their next values.

    This is how a force at the end of one step serves the start of the next.
    """
    order = walk(outputs)
    present = set(order) | {apply(f, e.args[0]) for e in order if e.op in _TRIG for f in _TRIG}
    of_state, costly = set(state), set[Expr]()
    for expr in order:
        if expr.args and all(arg in of_state or arg.uniform for arg in expr.args):
            of_state.add(expr)
            if (not expr.uniform and (len(expr.args) == 1 or not costly.isdisjoint(expr.args))) or (
                expr.op != "add" and not any(arg.uniform for arg in expr.args)
            ):
                costly.add(expr)
    # The terms of a loop are not worth their memory.
    candidates = [
        e
        for e in order
        if e in costly and e.op not in ("solve", "entry") and (not e.length or e.op == "scatter")
    ]
    later = substitute(candidates, dict(zip(state, next_state, strict=True)))
    present -= of_state
    known = {now: then for now, then in zip(candidates, later, strict=True) if then in present}
    used = {arg for expr in walk(outputs, known) for arg in expr.args} | set(outputs)
    return {now: then for now, then in known.items() if now in used}
