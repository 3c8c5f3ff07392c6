"""The meaning of a formula: the whitelist of functions, and a walk over the tree of terms.

The same walk yields floats for constants, expressions for a model and vectors for a scheme's
stages. Each of those supplies its names and its operations by subclassing `Arithmetic`.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

from ergostep.errors import suggest
from ergostep.study import limits
from ergostep.study.formula import FormulaError, Term

_PLAIN = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p sqrt erf"
FUNCTIONS: dict[str, Callable[..., float]] = {name: getattr(math, name) for name in _PLAIN.split()}
FUNCTIONS |= {
    "abs": abs,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "log2": math.log2,
    "log10": math.log10,
    "min": min,
    "max": max,
    "pow": math.pow,
    "mod": operator.mod,
}
_BINARY = {"min", "max", "pow", "mod"}
_SYNONYMS = {"ln": "log"} | {f"arc{name[1:]}": name for name in _PLAIN.split() if name[0] == "a"}


def function_name(name: str, count: int) -> str:
    """The whitelist's name for a function that is called with `count` arguments."""
    name = _SYNONYMS.get(name, name)
    if name not in FUNCTIONS:
        fix = f"{suggest(name, FUNCTIONS)} For a product, write {name}*(...)."
        raise FormulaError(f"'{name}' is not a function. {fix}")
    if count != 1 + (name in _BINARY):
        wanted = "two arguments" if name in _BINARY else "one argument"
        raise FormulaError(f"{name} takes {wanted}, not {count}. Write decimals with a point.")
    return name


def finite(function: Callable[..., float], *args: float) -> float:
    """`function(*args)`, refused unless it is a finite real number."""
    try:
        value = function(*args)
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        name = {"truediv": "the quotient", "mul": "the product", "add": "the sum"}.get(
            function.__name__, function.__name__
        )
        shown = " and ".join(f"{arg:g}" for arg in args)
        raise FormulaError(f"{name} of {shown} is not a finite real number. Change the formula.")
    return value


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
