"""The random choices in a step.

A coin is 1 where a uniform draw lies below a probability, which may depend on anything else. So the
mean over that draw is a sum over two branches, and needs no quadrature of a jump. A coin is a
Metropolis test if one of its branches leaves the positions where they were.
"""

from collections.abc import Collection, Sequence

from ergostep.formula.expression import ONE, ZERO, Expr, apply, substitute, symbols_of, walk


def with_coins(outputs: Sequence[Expr], uniforms: Collection[Expr]) -> list[Expr]:
    """Each comparison that can be solved for a uniform draw, as log(u) < a can, becomes a coin."""
    for e in walk(outputs) if uniforms else ():
        if e.op == "less" and (coin := _as_coin(e.args[0], e.args[1], uniforms)):
            return with_coins(substitute(outputs, {e: coin}), uniforms)
    return list(outputs)


def _as_coin(low: Expr, high: Expr, uniforms: Collection[Expr]) -> Expr | None:
    for u in uniforms:
        if (u in symbols_of([low])) == (u in symbols_of([high])):
            continue
        below = u in symbols_of([low])
        side, bound = (low, high) if below else (high, low)
        while side.op in ("log", "add", "mul"):
            inner, *other = sorted(side.args, key=lambda arg: u not in symbols_of([arg]))
            if u in symbols_of(other):
                break
            if side.op == "log":
                bound = apply("exp", bound)
            elif side.op == "add":
                bound -= other[0]
            elif other[0].op in ("constant", "exp"):
                bound, below = bound / other[0], below != ((other[0].value or 1) < 0)
            else:
                break
            side = inner
        if side is u:
            return apply("coin", u, bound) if below else 1 - apply("coin", u, bound)
    return None


def metropolis_test(positions: Sequence[Expr], moved: Sequence[Expr]) -> tuple[Expr, Expr] | None:
    """The last choice that can undo a move, and its value, 0 or 1, when it does."""
    for e in reversed(walk(moved)):
        if e.op in ("coin", "less") and not (e.length or e.uniform):
            for value in (ZERO, ONE):
                if substitute(moved, {e: value}) == list(positions):
                    return e, value
            if e.op == "less":
                return None  # A model may hold thousands, and a test comes after them all.
    return None


def branches(outputs: Sequence[Expr], weight: Expr = ONE) -> list[tuple[Expr, list[Expr]]]:
    """The outputs for each fall of the coins, with its probability."""
    coin = next((e for e in walk(outputs) if e.op == "coin"), None)
    if coin is None:
        return [(weight, list(outputs))]
    p = coin.args[1]
    heads = apply("where", apply("coin", ZERO, p), apply("min", p, ONE), ZERO)
    sides = ((ONE, heads), (ZERO, 1 - heads))
    return [b for v, w in sides for b in branches(substitute(outputs, {coin: v}), weight * w)]
