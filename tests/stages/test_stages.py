"""Whole studies, from stage to stage: the right answer or a plain warning."""

import math

import pytest
from scipy.special import iv

from ergostep.report.answer import answers, warnings
from ergostep.status import OK, Cause
from ergostep.storage.records import AverageRow, BudgetRow, ExtrapolationRow
from tests.inline import settings_of
from tests.models import cosine, double_well, on_circle


def test_constant_observables(tables_of):
    tables = tables_of(cosine(observables={"one": 1, "also": "sin(x)**2 + cos(x)**2"}))
    for row in [*tables(AverageRow), *tables(ExtrapolationRow)]:
        assert (row.mean, row.std_error, row.ci_low) == (1, 0, 1)
    assert not warnings(tables)


@pytest.mark.parametrize("replicas", [1, 2, 3])
def test_two_or_three_blocks(tables_of, replicas):
    (row,) = tables_of(cosine(steps=0.1, time=0.3, replicas=replicas))(AverageRow)
    assert row.time == pytest.approx(0.3)
    assert math.isfinite(row.mean)
    assert row.status.cause is Cause.TOO_SHORT


@pytest.mark.parametrize("beta", [7, 30])
def test_a_deep_double_well_is_not_trusted(tables_of, beta):
    tables = tables_of(double_well(beta, steps=[0.04, 0.02, 0.01]))
    assert tables(AverageRow)[0].mean > 0.9
    assert not any(row.status.trusted for row in [*tables(AverageRow), *tables(ExtrapolationRow)])


@pytest.mark.parametrize("reference", [True, False])
def test_a_far_start_needs_a_burn_in_and_gets_one_if_it_is_left_out(tables_of, reference):
    settings = on_circle("-x", "sqrt(2)", "x", "real", start={"x": 50}, reference=reference)
    for row in tables_of(settings | {"burn_in": 0})(AverageRow):
        assert row.status.cause is Cause.NOT_EQUILIBRATED
        assert row.finite_time_bias == pytest.approx(50 / 200, rel=0.25)
    for row in tables_of(settings | {"burn_in": None})(AverageRow):
        assert row.status == OK
        assert abs(row.mean) < 4 * row.std_error


def test_the_budget_names_the_error_that_dominates(tables_of):
    def dominant(**changes):
        return tables_of(cosine(**changes))(BudgetRow)[0].dominant

    assert dominant(steps=0.4) == "step"
    assert dominant(steps=0.001) == "statistical"
    assert dominant(steps=0.01, burn_in=0, time=10) == "finite time"


def test_divergence_is_reported_and_left_out(tables_of):
    tables = tables_of(settings_of("quartic", schemes="euler", steps=[0.2, 0.02, 0.01, 0.005]))
    (lost, *_), (limit,) = tables(AverageRow), tables(ExtrapolationRow)
    assert lost.status.cause is Cause.DIVERGED
    assert math.isnan(lost.mean)
    assert lost.lost_replicas > 0 < lost.first_lost_time <= lost.last_lost_time
    assert "0.2 left out" in limit.note
    assert abs(limit.mean - math.gamma(3 / 4) / math.gamma(1 / 4)) < 4 * limit.std_error


def test_a_solve_that_fails_is_reported(tables_of):
    (row,) = tables_of(cosine(schemes="split_step", steps=3))(AverageRow)
    assert row.status.cause is Cause.SOLVE_FAILED


def test_a_chain_of_64_rotors(tables_of):
    (answer,) = answers(tables_of(settings_of("rotors")))
    assert answer.trusted
    assert abs(answer.row.mean - iv(1, 1) / iv(0, 1)) < 4 * answer.row.std_error < 0.01
