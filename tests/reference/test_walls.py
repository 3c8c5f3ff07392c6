"""Walls, and noise that vanishes at them, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import iv
from scipy.stats import gamma, norm

from ergostep import build_study
from ergostep.status import Cause
from ergostep.storage.records import AverageRow, ExactRow, ExtrapolationRow, ReferenceRow
from tests.models import SHORT, on_circle


def between(extent, drift, noise, observable, **changes):
    return on_circle(drift, noise, observable, extent) | changes


@pytest.mark.parametrize(
    ("settings", "mean", "variance", "gap"),
    [
        (between("positive", "2*(0.04 - x)", "0.3*sqrt(x)", "x"), 0.04, 9e-4, 2),
        (between("positive", "0.04 - x", "0.4*sqrt(x)", "x"), 0.04, 6.4e-3, 1),
        (between("positive", "4e-11 - 1e-2*x", "4e-6*sqrt(x)", "x"), 4e-9, 6.4e-16, 1e-2),
        (between([0, 1], "1 - 2.5*x", "sqrt(x*(1 - x))", "x"), 0.4, 0.8 * 0.04, 2.5),
        (between([2, 3], 0, "sqrt(2)", "cos(pi*x)"), 0, 1 / np.pi**2, np.pi**2),
        (between("positive", "-x", "sqrt(2)", "x^2"), 1, 2, 2),
    ],
)
def test_the_poisson_equation(settings, mean, variance, gap):
    found = build_study("a", settings).solve_poisson("phi")
    assert abs(found.mean - mean) <= found.error < 1e-8 * (mean or 1)
    assert (found.asymptotic_variance, found.spectral_gap) == pytest.approx(
        (variance, gap), rel=1e-7
    )


def test_an_indicator_psi_and_the_density():
    study = build_study("a", between("positive", "1 - x", "sqrt(2*x/3)", "x"))
    found, x, law = study.solve_poisson("x"), np.array([0.3, 1, 2]), gamma(3, scale=1 / 3)
    assert found.psi(x) == pytest.approx(1 - x, abs=1e-7)
    assert found.density(x) == pytest.approx(law.pdf(x), rel=1e-3)
    above = study.solve_poisson("x > 1.5")
    assert abs(above.mean - law.sf(1.5)) < above.error < 1e-4


def test_two_dimensions():
    """v only sets the pace of x, so the two are independent."""
    model = {
        "state": {"v": "positive", "x": "2*pi"},
        "drift": {"v": "1 - v", "x": "-v*sin(x)/2"},
        "diffusion": {"v": ["sqrt(v/2)", 0], "x": [0, "sqrt(v)"]},
    }
    study = build_study("a", {"model": model, "observables": {"phi": "v*cos(x)"}} | SHORT)
    assert study.solve_poisson("phi").mean == pytest.approx(iv(1, 1) / iv(0, 1), abs=1e-6)


def test_each_boundary_rule_has_its_own_bias(tables_of):
    rules = [{"scheme": "euler", "boundary": rule} for rule in ("reflect", "project", "truncate")]
    settings = between("positive", "1 - x", "1.2*sqrt(x)", "x", schemes=rules, time=2e4)
    tables = tables_of(settings)
    assert [key.scheme for key in tables.methods] == ["euler", "euler_project", "euler_truncate"]
    for average, exact in zip(tables(AverageRow), tables(ExactRow), strict=True):
        assert abs(average.mean - exact.mean) < 4 * average.std_error + exact.error
    # Reflection adds most. Under truncation the drift's mean is zero, so that of x+ is exactly 1.
    reflect, project, truncate = tables(ExactRow, step=0.2)
    assert reflect.bias > 1.5 * project.bias > 0.005
    assert abs(truncate.bias) < truncate.error < 1e-3
    assert all(abs(r.mean - 1) < 4 * r.std_error < 0.1 for r in tables(ExtrapolationRow))


def test_projection_errs_as_the_root_of_the_step_and_truncation_for_ever(tables_of):
    rules = [{"scheme": "euler", "boundary": rule} for rule in ("project", "truncate")]
    settings = between("positive", "1 - x", "sqrt(2)", "x", schemes=rules, reference=False)
    project, truncate = tables_of(settings | {"time": 2e4, "steps": [0.08, 0.04, 0.02, 0.01]})(
        ExtrapolationRow
    )
    assert (project.powers[:2], project.status.trusted) == ([0.5, 1], True)
    assert abs(project.mean - 1 - norm.pdf(1) / norm.cdf(1)) < 3 * project.std_error < 0.1
    assert truncate.status.cause is Cause.INCONSISTENT


def test_a_wall_turns_the_momentum_round(tables_of):
    model = {"kind": "langevin", "state": {"q": [0, 1]}, "potential": "2*q"}
    settings = {"model": model, "observables": {"q": "q", "p": "p_q^2"}, "schemes": "baoab"}
    tables = tables_of(settings | SHORT | {"time": 4e3})
    for reference, limit, truth in zip(
        tables(ReferenceRow), tables(ExtrapolationRow), (0.5 - 1 / math.expm1(2), 1), strict=True
    ):
        assert reference.mean == pytest.approx(truth, abs=1e-9)
        assert abs(limit.mean - truth) < 4 * limit.std_error < 0.1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (between("positive", "-x", "sqrt(x)", "x"), Cause.NOT_ERGODIC),
        (between("positive", "x*(0.4 - x)", "x", "x"), Cause.NOT_ERGODIC),
        (between("positive", "0.4 - x", "sqrt(x)", "1/x"), Cause.NO_MEAN),
    ],
)
def test_absorption_and_a_pole_at_the_wall_are_flagged(tables_of, settings, cause):
    assert tables_of(settings, simulate=False)(ReferenceRow)[0].status.cause is cause


@pytest.mark.parametrize(
    ("phi", "truth", "largest_error"),
    [("x > 0.4", 0.6, 1e-4), ("(x > 0.4)*(y < 2)", 0.6 / np.pi, 3e-3)],
)
def test_a_jump_between_walls_in_two_dimensions(phi, truth, largest_error):
    """The law is uniform. The error must cover where the jump falls between the samples."""
    model = {"state": {"x": [0, 1], "y": [0, "2*pi"]}, "drift": {"x": 0, "y": 0}, "diffusion": 1}
    study = build_study("a", {"model": model, "observables": {"phi": phi}} | SHORT)
    solution = study.solve_poisson("phi")
    assert abs(solution.mean - truth) <= solution.error < largest_error
