"""Error bars and extrapolation: the right answer or a plain warning."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import iv

from benchmarks.inline import settings_of
from ergostep.estimate.average import average
from ergostep.estimate.blocks import Estimate
from ergostep.estimate.extrapolate import TERMS, extrapolate
from ergostep.estimate.moments import Moments
from ergostep.estimate.order import observed_order
from ergostep.report.answer import answers, warnings
from ergostep.status import cause, is_trusted
from tests.models import cosine, double_well, on_circle

STEPS = np.array([0.3, 0.17, 0.1, 0.03])


def autoregressive(coefficient, seed, length=2**17):
    noise = np.random.default_rng(seed).normal(size=length + 2000)
    return lfilter([1], [1, -coefficient], noise)[2000:]


def of_series(values):
    sums = values.reshape(1, min(1024, len(values)), -1).sum(axis=2)
    return average(sums, np.full(sums.shape[1], len(values) // sums.shape[1]), 1.0)


@pytest.mark.parametrize("coefficient", [-0.9, 0.0, 0.99])
def test_autoregressive_series(coefficient):
    found = [of_series(autoregressive(coefficient, seed)) for seed in range(200)]
    errors = [a.estimate.std_error for a in found if a.status == "ok"]
    assert len(errors) > 180
    assert np.mean(errors) == pytest.approx(2**-8.5 / (1 - coefficient), rel=0.07)


def test_an_offset_changes_only_the_mean():
    values = autoregressive(0.9, 0)
    plain, moved = of_series(values).estimate, of_series(values + 1e6).estimate
    assert moved.mean - 1e6 == pytest.approx(plain.mean, abs=1e-9)
    assert moved.std_error == pytest.approx(plain.std_error, rel=1e-7)


@pytest.mark.parametrize("length", [1, 2, 4, 256])
def test_a_short_series_is_flagged(length):
    found = of_series(autoregressive(0.99, 0, length))
    assert math.isfinite(found.estimate.mean)
    assert found.status != "ok"


def test_moments_do_not_depend_on_the_split():
    sums, found = np.random.default_rng(0).normal(size=(10_000, 16)), []
    for parts in (1, 7):
        moments = Moments(np.ones(16))
        for part in np.array_split(sums, parts):
            moments.add(part)
        found.append(moments.mean())
    assert found[0] == found[1]
    assert found[0].std_error == pytest.approx(sums.mean(axis=1).std(ddof=1) / 100)


def noisy(bias, error, seed):
    noise = np.random.default_rng(seed).normal(size=len(STEPS))
    return [Estimate(mean, error, 255) for mean in 1 + bias + error * noise]


@pytest.mark.parametrize("error", [1e-2, 1e-4, 1e-7])
def test_extrapolation_covers_truncation_as_well_as_noise(error):
    ladders = (noisy(0.3 * STEPS / (1 - STEPS), error, seed) for seed in range(200))
    found = [extrapolate(STEPS, ladder, range(1, TERMS + 1)).estimate for ladder in ladders]
    assert np.mean([abs(e.mean - 1) < e.half_width(0.95) for e in found]) > 0.9
    assert max(e.std_error for e in found) < 3 * error + 0.3 * STEPS[-1] / 10


def test_observed_order():
    order = observed_order(STEPS, noisy(STEPS**1.5, 1e-3, 0))
    assert abs(order.value - 1.5) < 3 * order.error < 0.15
    lost = observed_order(STEPS, noisy(1e-4 * STEPS, 1e-3, 0))
    assert math.isnan(lost.value)
    assert cause(lost.reason) == "bias lost in the noise"


def test_constant_observables(tables_of):
    tables = tables_of(cosine(observables={"one": 1, "also": "sin(x)**2 + cos(x)**2"}))
    for row in [*tables("averages"), *tables("extrapolation")]:
        assert (row["mean"], row["std_error"], row["ci_low"]) == (1, 0, 1)
    assert not warnings(tables)


@pytest.mark.parametrize("replicas", [1, 2, 3])
def test_two_or_three_blocks(tables_of, replicas):
    (row,) = tables_of(cosine(steps=0.1, time=0.3, replicas=replicas))("averages")
    assert row["time"] == pytest.approx(0.3)
    assert math.isfinite(row["mean"])
    assert cause(row["status"]) == "too short"


@pytest.mark.parametrize("beta", [7, 30])
def test_a_deep_double_well_is_not_trusted(tables_of, beta):
    tables = tables_of(double_well(beta, steps=[0.04, 0.02, 0.01]))
    assert tables("averages")[0]["mean"] > 0.9
    assert not any(
        is_trusted(row["status"]) for row in [*tables("averages"), *tables("extrapolation")]
    )


@pytest.mark.parametrize("reference", [True, False])
def test_a_far_start_needs_a_burn_in_and_gets_one_if_it_is_left_out(tables_of, reference):
    settings = on_circle("-x", "sqrt(2)", "x", "real", start={"x": 50}, reference=reference)
    for row in tables_of(settings | {"burn_in": 0})("averages"):
        assert cause(row["status"]) == "not equilibrated"
        assert row["finite_time_bias"] == pytest.approx(50 / 200, rel=0.25)
    for row in tables_of(settings | {"burn_in": None})("averages"):
        assert row["status"] == "ok"
        assert abs(row["mean"]) < 4 * row["std_error"]


def test_the_budget_names_the_error_that_dominates(tables_of):
    def dominant(**changes):
        return tables_of(cosine(**changes))("budget")[0]["dominant"]

    assert dominant(steps=0.4) == "step"
    assert dominant(steps=0.001) == "statistical"
    assert dominant(steps=0.01, burn_in=0, time=10) == "finite time"


def test_divergence_is_reported_and_left_out(tables_of):
    tables = tables_of(settings_of("quartic", schemes="euler", steps=[0.2, 0.02, 0.01, 0.005]))
    (lost, *_), (limit,) = tables("averages"), tables("extrapolation")
    assert cause(lost["status"]) == "diverged"
    assert math.isnan(lost["mean"])
    assert lost["lost_replicas"] > 0 < lost["first_lost_time"] <= lost["last_lost_time"]
    assert "0.2 left out" in limit["note"]
    assert abs(limit["mean"] - math.gamma(3 / 4) / math.gamma(1 / 4)) < 4 * limit["std_error"]


def test_a_solve_that_fails_is_reported(tables_of):
    (row,) = tables_of(cosine(schemes="split_step", steps=3))("averages")
    assert cause(row["status"]) == "solve failed"


def test_a_chain_of_64_rotors(tables_of):
    (answer,) = answers(tables_of(settings_of("rotors")))
    assert answer.trusted
    assert (
        answer.row["ci_low"]
        < iv(1, 1) / iv(0, 1)
        < answer.row["ci_high"]
        < answer.row["ci_low"] + 0.01
    )


@pytest.mark.parametrize(
    "settings",
    [
        cosine(),
        cosine(schemes={"scheme": "euler", "noise": "two_point"}),
        cosine(schemes="implicit_euler"),
        cosine(schemes="taylor2"),
        cosine(schemes="leimkuhler_matthews"),
        settings_of("quartic", schemes="split_step"),
    ],
)
def test_control_variates_cut_the_variance_and_keep_the_bias(tables_of, settings):
    tables = tables_of(
        settings | {"steps": 0.02, "time": 1000, "replicas": 64, "control_variates": True}
    )
    (row,), (exact,) = tables("averages"), tables("exact")
    assert abs(row["mean"] - exact["mean"]) < 4 * row["std_error"]
    assert row["std_error"] ** 2 * 64_000 < exact["asymptotic_variance"] / 20


def test_a_rough_psi_of_your_own_needs_no_reference(tables_of):
    phi = {"phi": {"formula": "cos(x)", "psi": "-0.85*cos(x)"}}
    settings = cosine(observables=phi, steps=0.2, time=1000, reference=False, control_variates=True)
    (row,) = tables_of(settings)("averages")
    assert abs(row["mean"] + 0.40566336745146) < 4 * row["std_error"]
    assert row["std_error"] ** 2 * 64_000 < 0.633 / 5


def test_an_exact_control_variate_is_not_taken_for_a_stuck_run(tables_of):
    (limit,) = tables_of(on_circle("-x", 1, "1e6 + x", "real", control_variates=True))(
        "extrapolation"
    )
    assert is_trusted(limit["status"])
    assert limit["ci_low"] < 1e6 < limit["ci_high"] < 1e6 + 1e-6
