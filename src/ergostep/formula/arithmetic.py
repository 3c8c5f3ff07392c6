"""The meaning of a formula: a walk over its tree of terms.

The same walk yields floats for constants, expressions for a model and vectors for a scheme's
stages. Each of those supplies its names and its operations by subclassing `Arithmetic`.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from ergostep import limits
from ergostep.errors import suggest
from ergostep.formula.expression import Expr, apply, total, wrap
from ergostep.formula.functions import FUNCTIONS, finite, function_name
from ergostep.formula.parser import FormulaError, Term


class Arithmetic:
    """Evaluates formulas over `names`. A name may map whole numbers to values, as x[i] does."""

    def __init__(self, names: Mapping[str, Any] | None = None) -> None:
        self.names: dict[str, Any] = {"pi": math.pi, **(names or {})}
        self.terms = 0

    def __call__(self, term: Term, /, **indices: int) -> Any:
        return self.walk(term, indices)

    def walk(self, term: Term, indices: Mapping[str, int]) -> Any:
        self.terms += 1
        if self.terms > limits.FORMULA_TERMS:
            raise FormulaError(
                f"the formulas expand to more than the limit of {limits.FORMULA_TERMS:,} terms."
            )
        if term.kind == "number":
            return float(term.text)
        if term.kind == "name":
            return float(indices[term.text]) if term.text in indices else self.scalar(term.text)
        if term.kind == "index":
            return self.member(term.text, self.whole(term.args[0], indices))
        if term.kind == "sum":
            first, last = (self.whole(bound, indices) for bound in term.args[1:])
            span = range(first, last + 1)
            return self.total([self.walk(term.args[0], {**indices, term.text: i}) for i in span])
        if term.kind == "mul":
            value = self.walk(term.args[0], indices)
            for factor in term.args[1:]:
                if factor.kind == "invert":
                    value = self.divide(value, self.walk(factor.args[0], indices))
                else:
                    value = self.multiply(value, self.walk(factor, indices))
            return value
        args = [self.walk(arg, indices) for arg in term.args]
        if term.kind == "add":
            return self.total(args)
        if term.kind == "negate":
            return self.multiply(-1.0, args[0])
        return self.call("pow" if term.kind == "power" else term.text, args)

    def lookup(self, name: str) -> Any:
        if name not in self.names:
            fix = f"Write {name}(...)." if name in FUNCTIONS else suggest(name, self.names)
            fix += " Nothing may depend on time." * (name == "t")
            raise FormulaError(f"'{name}' is an unknown name. {fix}")
        return self.names[name]

    def scalar(self, name: str) -> Any:
        value = self.lookup(name)
        if isinstance(value, dict):
            raise FormulaError(f"'{name}' needs an index, as in {name}[{min(value)}].")
        return value

    def member(self, name: str, index: int) -> Any:
        family = self.lookup(name)
        if not isinstance(family, dict):
            raise FormulaError(f"'{name}' has no index. Declare it as {name}[first..last].")
        if index not in family:
            raise FormulaError(
                f"{name}[{index}] lies outside {name}[{min(family)}..{max(family)}]. "
                "Give the ends their own formula, or close a ring with mod(i, N)."
            )
        return family[index]

    def whole(self, term: Term, indices: Mapping[str, int]) -> int:
        value = self.walk(term, indices)
        if not isinstance(value, float) or not value.is_integer():
            raise FormulaError("an index must be a whole number that does not depend on the state.")
        return int(value)

    def total(self, values: Sequence[Any]) -> Any:
        return reduce(lambda a, b: finite(operator.add, a, b), values, 0.0)

    def multiply(self, left: Any, right: Any) -> Any:
        return finite(operator.mul, left, right)

    def divide(self, left: Any, right: Any) -> Any:
        return finite(operator.truediv, left, right)

    def call(self, name: str, args: Sequence[Any]) -> Any:
        return finite(FUNCTIONS[function_name(name, len(args))], *args)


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
