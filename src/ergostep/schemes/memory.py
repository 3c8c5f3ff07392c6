"""A scheme that remembers only its last draws is a Markov chain without memory.

Suppose that the memory is m' = M(xi), and that those draws enter the step only as an added term
with constant coefficients: X' = G(X, m) + B xi. Then Y = X - B xi_last forgets them, and

    Y' = G(Y + B xi, M(xi)),        observed at Y + B xi,

has the same averages. Its law can be solved for on the model's own grid.
"""

from collections.abc import Collection, Mapping, Sequence

from ergostep.formula.expression import ZERO, Expr, substitute, symbols_of, walk


def without_memory(
    state: Sequence[Expr],
    next_state: Sequence[Expr],
    observed: Sequence[Expr],
    memory: Mapping[Expr, Expr],
) -> tuple[list[Expr], list[Expr]] | None:
    """The next state and the observed point of that chain, if there is one."""
    draws = symbols_of(memory.values())
    if not draws.isdisjoint({*state, *memory} | (symbols_of(observed) - set(state))):
        return None
    shifts = [term for term in _added(next_state, draws) if term is not None]
    if len(shifts) < len(state):
        return None
    seen = {x: x + shift for x, shift in zip(state, shifts, strict=True)} | dict(memory)
    G = substitute(next_state, dict.fromkeys(draws, ZERO))
    moved, rests = [], substitute(G, dict.fromkeys(memory, ZERO))
    parts = walk(rests, seen)
    seen |= zip(parts, substitute(parts, seen), strict=True)  # Once, for all that they share.
    # Where the memory is merely added too, the two terms become one.
    for x, shift, rest, term in zip(state, shifts, rests, _added(G, memory), strict=True):
        if term is None or not (kept := _keeping(x, rest, seen)):
            return substitute(G, seen), substitute(observed, seen)
        moved.append(kept + (shift + substitute([term], memory)[0]))
    return moved, substitute(observed, seen)


def _added(outputs: Sequence[Expr], symbols: Collection[Expr]) -> list[Expr | None]:
    """The term of each output that is linear in the symbols, or None if they enter otherwise."""
    terms: dict[Expr, Expr | None] = {}
    for e in walk(outputs):
        parts = [terms[arg] for arg in e.args]
        known = [part for part in parts if part is not None]
        if all(part is ZERO for part in parts):
            terms[e] = e if e in symbols else ZERO
        elif e.op == "add" and len(known) == 2:
            terms[e] = known[0] + known[1]
        elif e.op == "mul" and len(known) == 2 and e.args[0].uniform:
            terms[e] = e.args[0] * known[1]
        else:
            terms[e] = None
    return [terms[e] for e in outputs]


def _keeping(x: Expr, expr: Expr, values: Mapping[Expr, Expr]) -> Expr | None:
    """If x is a term of the sum `expr`: that sum, with `values` put into its other terms."""
    if expr.op != "add":
        return x if expr is x else None
    for first, second in (expr.args, expr.args[::-1]):
        if kept := _keeping(x, first, values):
            return kept + substitute([second], values)[0]
    return None
