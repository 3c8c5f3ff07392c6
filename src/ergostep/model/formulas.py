"""Formulas in the state, as expressions."""

from collections.abc import Sequence
from typing import Any

from ergostep.model.expression import Expr, apply, total, wrap
from ergostep.study import limits
from ergostep.study.arithmetic import Arithmetic, function_name
from ergostep.study.formula import FormulaError


def _numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(value, float) for value in values)


class Symbolic(Arithmetic):
    """Parts that do not depend on the state stay floats, so that they can serve as indices."""

    def total(self, values: Sequence[Any]) -> Any:
        constant = super().total([value for value in values if isinstance(value, float)])
        rest = [value for value in values if isinstance(value, Expr)]
        return total(rest) + constant if rest else constant

    def multiply(self, left: Any, right: Any) -> Any:
        return super().multiply(left, right) if _numbers([left, right]) else left * right

    def divide(self, left: Any, right: Any) -> Any:
        if right == 0.0:
            raise FormulaError("the formula divides by zero, and is not finite. Change it.")
        return super().divide(left, right) if _numbers([left, right]) else left / right

    def call(self, name: str, args: Sequence[Any]) -> Any:
        if _numbers(args):
            return super().call(name, args)
        name = function_name(name, len(args))
        exprs = [wrap(arg) for arg in args]
        if name == "mod":
            raise FormulaError("mod is for indices and constants, and cannot take the state.")
        if name == "pow" and exprs[1].op == "constant" and abs(exprs[1].value) > limits.EXPONENT:
            raise FormulaError(f"an exponent is larger than the limit of {limits.EXPONENT:,}.")
        return apply(name, *exprs)
