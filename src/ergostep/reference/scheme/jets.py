"""Jets: Taylor polynomials in sqrt(step), with arrays as coefficients.

A function y = F(x) follows from y' = F'(x) x', power by power (Griewank and Walther, Evaluating
Derivatives, 2008, chapter 13). For y = exp(x), n y_n = the sum over k > 0 of k x_k y_(n-k).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ergostep.formula.derivative import SLOPES
from ergostep.formula.evaluate import interpret, on_arrays
from ergostep.formula.expression import ROOT_STEP, STEP, Expr, apply, symbol
from ergostep.formula.numeric import entrywise
from ergostep.status import Cause, Unavailable

_NEWTON_ITERATIONS = 4
# A term that varies with the draws by a smaller share is free of them. By hand.
_ROUNDING = 1e-9
_ARGUMENT = symbol("argument")
_GROWTH = apply("exp", _ARGUMENT)
_BY_EXP = {
    "expm1": _GROWTH - 1,
    "sinh": (_GROWTH - 1 / _GROWTH) / 2,
    "cosh": (_GROWTH + 1 / _GROWTH) / 2,
    "tanh": 1 - 2 / (_GROWTH * _GROWTH + 1),
}


class Jet:
    """The sum of terms[n] * sqrt(step)**n, with an unknown remainder of power `known`."""

    def __init__(self, terms: dict[int, Any], known: int) -> None:
        self.terms = {n: c for n, c in terms.items() if n < known}
        self.known = known

    @property
    def lowest(self) -> int:
        return min(self.terms, default=self.known)

    def __getitem__(self, power: int) -> Any:
        return self.terms.get(power, 0.0)

    def __add__(self, other: "Jet") -> "Jet":
        terms = dict(self.terms)
        for n, c in other.terms.items():
            terms[n] = terms[n] + c if n in terms else c
        return Jet(terms, min(self.known, other.known))

    def scaled(self, factor: Any, shift: int = 0) -> "Jet":
        return Jet({n + shift: c * factor for n, c in self.terms.items()}, self.known + shift)

    def times(self, other: "Jet", cap: int) -> "Jet":
        known = min(self.known + other.lowest, other.known + self.lowest, cap)
        terms: dict[int, Any] = {}
        for i, a in self.terms.items():
            for j, b in other.terms.items():
                if i + j < known:
                    terms[i + j] = terms[i + j] + a * b if i + j in terms else a * b
        return Jet(terms, known)

    def trimmed(self) -> "Jet":
        """Without leading terms that have cancelled."""
        lowest = next((n for n in sorted(self.terms) if np.any(self.terms[n])), self.known)
        return Jet({n: c for n, c in self.terms.items() if n >= lowest}, self.known)

    def _convolve(self, other: dict[int, Any], n: int, slope: float, offset: float = 0.0) -> Any:
        """The sum over k > 0 of (slope k + offset) self[k] other[n - k], or None if it is empty."""
        pairs = [k for k in self.terms if k > 0 and n - k in other]
        parts = [(slope * k + offset) * self.terms[k] * other[n - k] for k in pairs]
        return sum(parts[1:], parts[0]) if parts else None

    def exp(self) -> "Jet":
        terms = {0: np.exp(self[0])}
        for n in range(1, self.known):
            if (term := self._convolve(terms, n, 1 / n)) is not None:
                terms[n] = term
        return Jet(terms, self.known)

    def sincos(self) -> tuple["Jet", "Jet"]:
        sine, cosine = {0: np.sin(self[0])}, {0: np.cos(self[0])}
        for n in range(1, self.known):
            if (term := self._convolve(cosine, n, 1 / n)) is not None:
                sine[n], cosine[n] = term, self._convolve(sine, n, -1 / n)
        return Jet(sine, self.known), Jet(cosine, self.known)

    def power(self, exponent: float) -> "Jet":
        """By Miller's recurrence, after taking out the lowest power."""
        base = self.trimmed()
        shift = base.lowest * exponent
        if not base.terms or shift % 1:
            raise Unavailable(Cause.NO_EXPANSION)
        base = base.scaled(1.0, -base.lowest)
        terms = {0: np.power(base[0], float(exponent))}
        for n in range(1, base.known):
            if (term := base._convolve(terms, n, (exponent + 1) / n, -1.0)) is not None:
                terms[n] = term / base[0]
        return Jet(terms, base.known).scaled(1.0, int(shift))


def _termwise(function: Callable[..., Any], args: list[Jet]) -> Jet:
    powers = sorted({n for jet in args for n in jet.terms})
    return Jet({n: function(*(jet[n] for jet in args)) for n in powers}, min(a.known for a in args))


class Expander:
    """Evaluates expressions as jets, carrying powers below `cap`."""

    def __init__(self, cap: int, draws_axis: int | None = None) -> None:
        """Terms must be polynomials in the draws, whose values lie along `draws_axis`."""
        self.cap = cap
        self._draws_axis = draws_axis
        self._angles: dict[int, tuple[Jet, tuple[Jet, Jet]]] = {}

    def constant(self, value: Any) -> Jet:
        return Jet({0: value}, self.cap)

    def __call__(self, outputs: Sequence[Expr], values: Mapping[Expr, Jet]) -> list[Jet]:
        settings = {STEP: Jet({2: 1.0}, self.cap + 4), ROOT_STEP: Jet({1: 1.0}, self.cap + 4)}
        with np.errstate(all="ignore"):
            return interpret(outputs, {**settings, **values}, self._operate, _termwise)

    def _require_polynomial(self, expr: Expr, args: list[Jet]) -> None:
        """A function is expanded about its argument's first term, which must be free of draws."""
        if self._draws_axis is None or expr.op in ("add", "mul", "where", "solve"):
            return
        about_zero = expr.op in ("div", "sqrt", "pow", "abs", "sign", "max", "less")
        if expr.op in ("max", "less"):
            args = [args[0] + args[1].scaled(-1.0)]
        for jet in (arg.trimmed() for arg in args[expr.op == "div" :]):
            first = jet[jet.lowest if about_zero and jet.terms else 0]
            if np.ndim(first) > self._draws_axis:
                size = np.abs(first).max(self._draws_axis)
                if np.any(np.ptp(first, self._draws_axis) > _ROUNDING * size):
                    raise Unavailable(
                        Cause.NO_EXPANSION, "the step's terms are no polynomials in its draws"
                    )

    def _operate(self, expr: Expr, args: list[Any]) -> Any:
        if expr.op == "constant":
            return Jet({0: expr.value} if expr.value else {}, self.cap + 4)
        if expr.op == "data":
            return Jet({0: expr.value.values}, self.cap + 4)
        self._require_polynomial(expr, args)
        if expr.op == "add":
            return args[0] + args[1]
        if expr.op == "where":
            return _termwise(partial(entrywise, "where", args[0][0]), args[1:])
        if expr.op in ("mul", "div"):
            return args[0].times(args[1] if expr.op == "mul" else args[1].power(-1), self.cap)
        if expr.op == "solve":
            return self._solve(expr.value, args)
        if expr.op == "sqrt":
            return args[0].power(0.5)
        x = Jet(args[0].trimmed().terms, min(args[0].known, self.cap))
        if x.lowest < 0:
            raise Unavailable(Cause.NO_EXPANSION)
        if expr.op in ("sin", "cos"):
            if id(args[0]) not in self._angles:
                self._angles[id(args[0])] = args[0], x.sincos()
            return self._angles[id(args[0])][1][expr.op == "cos"]
        if expr.op == "exp":
            return x.exp()
        if expr.op == "pow":
            return self._integrate("log", x).times(args[1], self.cap).exp()
        if expr.op == "less":
            return self.constant(entrywise("less", x[0], args[1][0]))
        if expr.op == "logsumexp":
            return x + self._integrate("softplus", args[1] + x.scaled(-1.0))
        if expr.op == "atan2":
            # The angle from the point's own direction is small, and has no cut.
            y0, x0 = x[0], args[1][0]
            across = (x.scaled(x0) + args[1].scaled(-y0)).trimmed()
            turn = across.times((x.scaled(y0) + args[1].scaled(x0)).power(-1), self.cap)
            return self.constant(np.arctan2(y0, x0)) + self._integrate("atan", turn)
        if expr.op == "logistic":
            sign = np.where(x[0] > 0, -1.0, 1.0)
            small = x.scaled(sign).exp()
            top = small.scaled((1 + sign) / 2) + self.constant((1 - sign) / 2)
            return top.times((small + self.constant(1.0)).power(-1), self.cap)
        if expr.op == "max":
            ahead = x[0] > args[1][0]
            return x.scaled(ahead) + args[1].scaled(np.logical_not(ahead))
        if expr.op in _BY_EXP:
            return self([_BY_EXP[expr.op]], {_ARGUMENT: x})[0]
        return self._integrate(expr.op, x)

    def _integrate(self, name: str, x: Jet) -> Jet:
        """f(x) from its derivative f'(x) x'."""
        function = apply(name, _ARGUMENT)
        value = self.constant(on_arrays(function, [x[0]]))
        if name in ("sign", "floor"):
            return value
        slope = self([SLOPES[name](_ARGUMENT, function)], {_ARGUMENT: x})[0]
        change = slope.times(Jet({n: n * c for n, c in x.terms.items() if n}, x.known), self.cap)
        return value + Jet({n: c / n for n, c in change.terms.items()}, change.known)

    def _solve(self, newton: Any, args: list[Jet]) -> list[Jet]:
        """Each iteration more than doubles the powers that are right."""
        count = len(newton.unknowns)
        roots = args[:count]
        inputs = dict(zip(newton.inputs, args[count:], strict=True))
        for _ in range(_NEWTON_ITERATIONS):
            values = inputs | dict(zip(newton.unknowns, roots, strict=True))
            corrections = self(newton.corrections, values)
            roots = [y + c.scaled(-1.0) for y, c in zip(roots, corrections, strict=True)]
        return roots
