"""Schemes with a Metropolis test, built in or typed, and the analyses that follow from it."""

import math

import numpy as np
import pytest

from ergostep.analysis.averages.blocks import Estimate
from ergostep.analysis.ladders.pool import pool
from ergostep.diagnostics.balance import Balance, check_balance
from ergostep.report.adjusting import adjusting
from ergostep.stages.pilots.independent import Options
from ergostep.status import OK, Cause
from ergostep.storage.records import (
    AverageRow,
    BudgetRow,
    ConditionsRow,
    CostRow,
    ExactRow,
    ExpansionRow,
    ExtrapolationRow,
)
from ergostep.study.runs import ladders_of
from tests.inline import study_of

EULER = "Y = X + h*f(X) + g(X)*dW"
MALA = [
    EULER,
    "back = X - Y - h*f(Y)",
    "X' = where(u < exp(V(X) - V(Y) - dot(back, back)/(4*h) + dot(xi, xi)/2), Y, X)",
]
FORGETFUL = [EULER, "X' = where(log(u) <= V(X) - V(Y), Y, X)"]
RANDOM_WALK = ["Y = X + sqrt(2*h)*xi", "a = u > exp(V(X) - V(Y))", "X' = a*X + (1 - a)*Y"]
GHMC = [
    "p0 = exp(-friction*h)*p + sqrt((1 - exp(-2*friction*h))*mass/beta)*xi",
    "p1 = p0 + h/2*F(q)",
    "Q = q + h*p1/mass",
    "P = p1 + h/2*F(Q)",
    "a = u < exp(beta*(V(q) - V(Q) + dot(p0, p0/mass)/2 - dot(P, P/mass)/2))",
    "q' = where(a, Q, q)",
    "p' = where(a, P, -p0)",
]
RING = "sum(-cos(x[i] - x[mod(i, 40) + 1]), i = 1..40)"


def own(stages):
    return {"scheme": "mine", "stages": stages}


def study(schemes, potential="x^2/2 + cos(2*x)/2", state=None, kind="overdamped", **changes):
    model = {"kind": kind, "state": state or {"x": "real"}, "potential": potential}
    rest = {"observables": {"phi": "x^2"}, "steps": [0.8, 0.4, 0.2], "time": 1000}
    return {"model": model, "schemes": schemes} | rest | changes


def ring(schemes, kind="overdamped", **changes):
    return study(schemes, RING, {"x[1..40]": "2*pi"}, kind, observables={"phi": RING}, **changes)


def test_typed_mala_is_the_built_in_one_and_its_steps_are_pooled(tables_of):
    tables = tables_of(study(["mala", own(MALA), "euler"], replicas=1024, time=200))
    built_in, typed = (tables(ExactRow, method=key) for key in tables.methods[:2])
    for a, b in zip(built_in, typed, strict=True):
        assert (a.mean, b.mean) == pytest.approx((1.28064303214,) * 2, abs=1e-10)
        assert a.asymptotic_variance == pytest.approx(b.asymptotic_variance, rel=1e-9)
    for key in tables.methods[:2]:
        averages, (limit,) = tables(AverageRow, method=key), tables(ExtrapolationRow, method=key)
        assert (limit.status, limit.powers_source) == (OK, "pooled")
        assert abs(limit.mean - 1.28064303214) < 4 * limit.std_error
        assert limit.std_error < min(row.std_error for row in averages)
        expected = [math.sqrt(row.asymptotic_variance / (1024 * 200)) for row in built_in]
        assert [row.std_error for row in averages] == pytest.approx(expected, rel=0.1)
        assert tables(CostRow, method=key)[0].acceptance == pytest.approx(0.7487377, abs=0.006)
        assert {r.status.cause for r in tables(ExpansionRow, method=key)} == {Cause.NO_EXPANSION}
        assert {row.step_bias for row in tables(BudgetRow, method=key)} == {0.0}
    assert math.isnan(tables(CostRow)[-1].acceptance)
    best, _, verdict = adjusting(tables, "phi")
    assert "least variance" in best
    assert "cheaper to adjust" in verdict


def test_a_ratio_that_forgets_the_proposal_has_its_bias_measured(tables_of):
    tables = tables_of(study([own(FORGETFUL)], "x^2/2", steps=[0.5, 1e-3]))
    # As the step shrinks, the test adds the force once more, and the variance is halved.
    assert tables(ExactRow)[1].bias == pytest.approx(-0.5, abs=0.02)
    assert tables(ExactRow)[0].error < 1e-5
    assert all(abs(row.deviation) < 4 for row in tables(BudgetRow))
    assert tables(ConditionsRow)[0].status.cause is Cause.INCONSISTENT
    assert tables(ExtrapolationRow)[0].status.cause is Cause.INCONSISTENT


@pytest.mark.parametrize(
    ("stages", "kind", "balance"),
    [
        (MALA, "overdamped", Balance.HOLDS),
        (RANDOM_WALK, "overdamped", Balance.HOLDS),
        (FORGETFUL, "overdamped", Balance.FALSE_FORCE),
        ([*MALA[:1], "back = X - Y - h*f(X)", MALA[2]], "overdamped", Balance.UNKNOWN),
        (GHMC, "langevin", Balance.HOLDS),
        ([*GHMC[:-1], "p' = where(a, P, p0)"], "langevin", Balance.UNKNOWN),
        (["p0 = p + sqrt(h)*xi", *GHMC[1:]], "langevin", Balance.UNKNOWN),
        ([*GHMC[:3], "P = p1 + h/2*F(q)", *GHMC[4:]], "langevin", Balance.UNKNOWN),
    ],
)
def test_detailed_balance_is_checked_in_many_dimensions(stages, kind, balance):
    assert check_balance(study_of(ring([own(stages)], kind)).methods[0].chain) is balance


@pytest.mark.parametrize(("scheme", "kind"), [("mala", "overdamped"), ("ghmc", "langevin")])
def test_a_large_model_evaluates_its_potential_once_a_step(tables_of, scheme, kind):
    settings = ring([scheme], kind, steps=[0.2], time=300, replicas=16, burn_in=30)
    assert check_balance(study_of(settings).methods[0].chain) is Balance.HOLDS
    (ladder,) = ladders_of(study_of(settings)).values()
    assert ladder.runs[0].kernel.source.partition("for n in")[2].count("sincos(") == 1
    (limit,) = tables_of(settings)(ExtrapolationRow)
    assert abs(limit.mean + 40 * 0.4463899659) < 4 * limit.std_error < 0.5


def test_a_chain_that_sticks_is_flagged_and_left_out(tables_of):
    tables = tables_of(study(["mala"], "x^4/4", start={"x": 5}, steps=[0.5, 0.02], time=200))
    assert [row.status.cause for row in tables(AverageRow)] == [Cause.RARELY_ACCEPTS, Cause.OK]
    (limit,) = tables(ExtrapolationRow)
    assert (limit.status, limit.mean) == (OK, tables(AverageRow)[1].mean)


@pytest.mark.parametrize(
    ("potential", "space", "phi", "truth"),
    [
        ("x - 2*log(x)", "positive", "x", 3.0),
        ("x^2/2 + (x > 0)", "real", "x > 0", 1 / (1 + math.e)),
    ],
)
def test_walls_and_jumps_are_sampled_exactly(tables_of, potential, space, phi, truth):
    settings = study(["barker"], potential, {"x": space}, observables={"phi": phi}, steps=[0.5])
    (limit,) = tables_of(settings | {"time": 4000})(ExtrapolationRow)
    assert limit.status == OK
    assert abs(limit.mean - truth) < 4 * limit.std_error < 0.03 * truth


def test_the_plan_looks_beyond_the_given_steps(cache):
    given = study_of(study(["mala"], "x^2/2", steps=[0.05]))
    option = Options(given, 1e-3, cache).of(given.methods[0])
    assert option.is_unbiased
    assert 0.6 < option.plan.steps[0] < 1.6


def test_pooled_intervals_cover_when_the_weights_are_rough():
    random, sizes, covered = np.random.default_rng(1), np.array([1, 1.5, 2, 3]), 0
    for _ in range(2000):
        errors = sizes * np.sqrt(random.chisquare(12, 4) / 12)
        found, _ = pool(
            [Estimate(*e, 12) for e in zip(random.normal(0, sizes), errors, strict=True)]
        )
        covered += abs(found.mean) < found.half_width(0.95)
    assert 0.935 < covered / 2000 < 0.97
