"""Rewrites of a step's graph that save work in the kernel's loop."""

from collections.abc import Sequence

from ergostep.model.expression import Expr, apply, multiples, split_factor, substitute, walk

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
    candidates = [expr for expr in order if expr in costly and expr.op != "solve"]
    later = substitute(candidates, dict(zip(state, next_state, strict=True)))
    present -= of_state
    known = {now: then for now, then in zip(candidates, later, strict=True) if then in present}
    used = {arg for expr in walk(outputs, known) for arg in expr.args} | set(outputs)
    return {now: then for now, then in known.items() if now in used}
