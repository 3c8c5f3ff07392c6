"""Quadrature finds the mass wherever it is, and its error bounds the true one."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf, gamma, iv, ndtr

from ergostep import build_study
from ergostep.formula.evaluate import evaluate
from ergostep.formula.interval import bounds
from ergostep.reference.sde.quadrature import gibbs_means
from tests.formula.test_formula import FORMULAS, X, symbolic
from tests.inline import study_of
from tests.models import SHORT, cosine, shipped

NOTCH = 0.5 * math.exp(-2) * 2e-5 * (math.expm1(9) / 9 - 1) / (0.5 * math.sqrt(2 * math.pi))


@pytest.mark.parametrize(
    ("state", "potential", "observable", "truth", "digits"),
    [
        ("x", "x^2/2 - 60*exp(-(x - 10)^2/0.02)", "x", 9.96376665847, 11),
        ("x y", "(x^2 + y^2)/2 - 50*exp(-((x - 6)^2 + (y + 6)^2)/0.08)", "x", 5.9890715422, 10),
        ("x", "(x - 1e6)^2*1e6", "(x - 1e6)^2", 5e-7, 7),
        ("x", "abs(x)^2.5", "x^2", gamma(3 / 2.5) / gamma(1 / 2.5), 11),
        ("x", "x^2/2", "(1 + sign(x - 9))/2", ndtr(-9), 9),
        ("x", "x^2/2", "exp(x^2/3)", math.sqrt(3), 11),
        ("x", "x^2/2", "exp(-1e10*(x - 1)^2)", math.exp(-1e10 / (1 + 2e10)) / (1 + 2e10) ** 0.5, 8),
        ("x", "x^2/2 - 9*max(0, 1 - abs(x - 2)*1e5)", "x", 2 * NOTCH / (1 + NOTCH), 7),
        ("x", "2.5*log(1 + x^2/4)", "x^2", 2, 10),
        ("x y", "abs(x + y) + (x - y)^2", "(x + y)^2", 2, 4),
        ("x y", "(x^2 + y^2)/2", "(1 + sign(1 - abs(x)))/2", erf(0.5**0.5), 9),
        ("x y", "x^2/2 + (y - x^2)^2/0.18", "y^2", 3.09, 8),
    ],
)
def test_against_known_means(state, potential, observable, truth, digits):
    model = {"kind": "overdamped", "state": dict.fromkeys(state.split(), "real")}
    settings = {"model": model | {"potential": potential}, "observables": {"phi": observable}}
    study = study_of(settings | SHORT)
    ((mean, error),) = gibbs_means(study.model, study.functions)
    assert abs(mean - truth) <= error + 10.0**-digits * truth
    assert error < 10.0 ** (3 - digits) * truth


def test_a_circle_and_a_momentum():
    study = study_of(shipped("pendulum", "cos(q)*p_q^2"))
    ((mean, error),) = gibbs_means(study.model, study.functions)
    assert abs(mean - iv(1, 1) / iv(0, 1)) < error < 1e-9


def test_the_closed_form_takes_over_from_a_grid_that_misses_the_mass():
    settings = cosine()
    settings["model"] = {"kind": "overdamped", "state": {"x": "real"}}
    settings["model"]["potential"] = "x^2/2 - 60*exp(-(x - 10)^2/0.02)"
    found = build_study("a", settings).solve_poisson("x")
    assert found.mean == pytest.approx(9.96376665847, abs=1e-10)
    # Two states, with the rare one's weight w and a distance of 10 between them.
    w = 1 - found.mean / 10
    assert found.asymptotic_variance == pytest.approx(200 * w / found.spectral_gap, rel=0.1)
    assert found.spectral_gap < 1e-15


@given(FORMULAS, st.floats(-5, 5), st.floats(0, 3))
def test_interval_bounds_hold(formula, low, width):
    expr = symbolic(formula[0])
    ((least, most),) = bounds([expr], {X: (np.array([low]), np.array([low + width]))})
    (values,) = evaluate([expr], {X: np.linspace(low, low + width, 50)})
    values = values[np.abs(values) < 1e10]
    slack = 1e-9 * (1 + np.abs(values))
    assert np.all((least - slack <= values) & (values <= most + slack))
