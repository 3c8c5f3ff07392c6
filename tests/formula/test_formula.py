"""The parser against direct evaluation, and derivatives against finite differences."""

import math
import operator

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from ergostep.formula.arithmetic import Arithmetic
from ergostep.formula.derivative import jacobian
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import symbol, wrap
from ergostep.formula.parser import FormulaError, parse

X, AT = symbol("x"), 0.7
OPERATORS = {
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
}


# A formula is its text, how tightly that binds, and its value. Brackets appear only where needed.
def bracketed(formula, least):
    return formula[0] if formula[1] >= least else f"({formula[0]})"


def binary(sign, left, right):
    level, function = OPERATORS[sign]
    assume(sign != "/" or abs(right[2]) > 0.1)
    value = function(left[2], right[2])
    assume(abs(value) < 100)
    return f"{bracketed(left, level)} {sign} {bracketed(right, level + 1)}", level, value


def raised(sign, base, exponent):
    assume(abs(base[2]) < 5)
    return f"{bracketed(base, 5)}{sign}{exponent}", 4, base[2] ** exponent


def extend(parts):
    return st.one_of(
        st.builds(binary, st.sampled_from(list(OPERATORS)), parts, parts),
        st.builds(raised, st.sampled_from(["^", "**"]), parts, st.integers(1, 3)),
        parts.map(lambda a: (f"-{bracketed(a, 3)}", 3, -a[2])),
        st.builds(
            lambda name, a: (f"{name}({a[0]})", 5, getattr(math, name)(a[2])),
            st.sampled_from(["sin", "cos", "tanh", "atan"]),
            parts,
        ),
    )


NUMBERS = st.integers(0, 400).map(lambda n: (repr(n / 100), 5, n / 100))
FORMULAS = st.recursive(
    NUMBERS | st.sampled_from([("x", 5, AT), ("pi", 5, math.pi)]), extend, max_leaves=10
)


def symbolic(text):
    return wrap(Arithmetic({"x": X})(parse(text)))


@given(FORMULAS)
def test_a_formula_has_the_value_of_direct_evaluation(formula):
    text, _, value = formula
    assert Arithmetic({"x": AT})(parse(text)) == pytest.approx(value, abs=1e-9)
    assert evaluate([symbolic(text)], {X: np.array([AT])})[0] == pytest.approx(value, abs=1e-9)


@given(st.text("0123456789.e+-*/^(),[]= xpisnum_'\"", max_size=25))
def test_any_text_is_a_finite_number_or_a_formula_error(text):
    try:
        value = Arithmetic({"x": AT})(parse(text))
    except FormulaError:
        return
    assert math.isfinite(value)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1e-3", 0.001),
        ("−3 × 2²", -12),
        ("2*π", 2 * math.pi),
        ("sum(i^2, i = 1..4)", 30),
        ("ln(exp(2))", 2),
    ],
)
def test_conventions(text, value):
    assert Arithmetic()(parse(text)) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{name}(x)"
            for name in [
                "tan",
                "asin",
                "acos",
                "atan",
                "sinh",
                "cosh",
                "tanh",
                "asinh",
                "atanh",
                "erf",
            ]
        ),
        *(f"{name}(x)" for name in ["exp", "expm1", "log", "log1p", "log2", "sqrt", "abs"]),
        "acosh(1 + x)",
        "x^x / (2 + sin(x)*cos(3*x))",
        "max(x, x^2) + min(x, x^3)",
    ],
)
def test_derivatives_match_finite_differences(text):
    expr = symbolic(text)
    below, above = evaluate([expr], {X: AT + np.array([-1e-5, 1e-5])})[0]
    slope = evaluate([jacobian([expr], [X])[0][0]], {X: np.array([AT])})[0]
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-8)
