"""Expressions as text, to show how a model was understood."""

from collections.abc import Mapping

from ergostep.formula.expression import Expr, walk

_LONGEST = 400
_SUM, _PRODUCT, _ATOM = range(3)


def as_text(expr: Expr, names: Mapping[Expr, str]) -> str:
    """Cut short where it is very long."""
    done = {x: (name, _ATOM) for x, name in names.items()}

    def part(arg: Expr, least: int) -> str:
        text, binding = done[arg]
        return text if binding >= least else f"({text})"

    for e in walk([expr], names):
        if e.op == "constant":
            text, binding = f"{e.value:.10g}", _PRODUCT
        elif e.op == "add":
            text, binding = " + ".join(part(a, _SUM) for a in e.args).replace("+ -", "- "), _SUM
        elif e.op == "mul":
            left, right = (part(a, _PRODUCT) for a in e.args)
            text, binding = f"-{right}" if left == "-1" else f"{left}*{right}", _PRODUCT
        elif e.op == "div":
            text, binding = f"{part(e.args[0], _PRODUCT)}/{part(e.args[1], _ATOM)}", _PRODUCT
        else:
            text, binding = f"{e.op}({', '.join(part(a, _SUM) for a in e.args)})", _ATOM
        done[e] = text if len(text) <= _LONGEST else f"{text[:_LONGEST]}...", binding
    return done[expr][0]
