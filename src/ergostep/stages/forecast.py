"""What planning knows of a method: predicted constants where they exist, and a short pilot."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ergostep.estimate.blocks import Estimate
from ergostep.estimate.extrapolate import extrapolate
from ergostep.estimate.order import observed_order
from ergostep.estimate.planning import Forecast, Function
from ergostep.estimate.powers import declared_powers, fitted_powers, predicted_powers
from ergostep.reference.conditions import check_conditions
from ergostep.reference.exact import scheme_law
from ergostep.reference.refine import Unavailable
from ergostep.reference.series import Series, bias_series
from ergostep.resolve.runs import ladders_of
from ergostep.resolve.study import Method, ModelStudy
from ergostep.simulate.burn_in import choose_burn_steps
from ergostep.simulate.run import Run
from ergostep.simulate.shard import Simulation
from ergostep.stages.averages import Reduction
from ergostep.stages.exact import start_grid
from ergostep.status import INCONSISTENT

_SECONDS_WITH_CONSTANTS, _SECONDS_WITHOUT = 0.1, 1.5


@dataclass(frozen=True)
class Outlook:
    method: Method
    forecasts: list[Forecast]
    """For each observable that varies."""
    largest_step: float
    burn_in: float
    steps_per_second: float


def outlook(study: ModelStudy, method: Method, gap: float, cache: Path) -> Outlook:
    """Raises Unavailable if the method cannot reach the true mean."""
    series, order = None, 1.0
    with suppress(Unavailable):
        order = check_conditions(method.step).weak_order
        series = bias_series(method.step, study.functions, start_grid(study))
    if order < 1:
        raise Unavailable(INCONSISTENT)
    if series is not None and np.isnan(series.coefficients[:3]).any():
        series = None
    ladder = ladders_of(study)[method.key]
    seconds = _SECONDS_WITHOUT if series is None else _SECONDS_WITH_CONSTANTS
    pilots = [p for run in ladder.runs if not (p := _pilot(run, gap, seconds, cache)).losses.count]
    if len(pilots) < (3 if series is None else 1):
        raise Unavailable(
            "too few steps: without predicted constants, the pilot needs three that do not diverge"
        )

    steps, forecasts = np.array([pilot.run.step for pilot in pilots]), []
    even = method.scheme.even and method.key.noise == "gaussian"
    for i, summand in enumerate(ladder.summands.values()):
        estimates = [pilot.average(summand, None).estimate for pilot in pilots]
        if not all(estimate.std_error > 0 for estimate in estimates):
            continue
        variances = [
            e.std_error**2 * len(p.fine) * p.run.steps * p.run.step
            for e, p in zip(estimates, pilots, strict=True)
        ]
        variance = _variance(steps, variances, study.spec.control_variates)
        if series is None:
            forecasts.append(_measured(method, steps, estimates, variance, even))
        else:
            forecasts.append(_predicted(study, method, series, i, steps[0], variance, even))
    speed = sum(p.steps for p in pilots) / sum(p.seconds for p in pilots)
    return Outlook(method, forecasts, steps[0], max(p.burn_in for p in pilots), speed)


def _pilot(run: Run, gap: float, seconds: float, cache: Path) -> Reduction:
    replicas = 256 if run.kernel.registers > 1 else 64
    run = replace(run, stream=f"plan {run.stream}")
    burn = choose_burn_steps(run, gap, cache)
    run = replace(run, steps=max(3 * burn, math.ceil(seconds / replicas / run.kernel.seconds)))
    return Reduction(run, replicas, [Simulation(run, 0, replicas, burn, cache).finish()])


def _variance(steps: np.ndarray, variances: Sequence[float], controlled: bool) -> Function:
    """Nearly constant, except that control variates make it fall as a power of the step."""
    if not controlled or len(steps) < 2:
        return lambda h: np.full(len(h), np.mean(variances))
    logs = np.log(steps[::-1]), np.log(variances[::-1])
    # Below the pilot's steps, the error in psi sets a floor, so the fall is not continued far.
    slope = max(0.0, (logs[1][1] - logs[1][0]) / (logs[0][1] - logs[0][0]))
    return lambda h: np.exp(np.interp(np.log(h), *logs)) * np.clip(h / steps[-1], 0.25, 1) ** slope


def _measured(
    method: Method, steps: np.ndarray, estimates: list[Estimate], variance: Function, even: bool
) -> Forecast:
    observed, declared = observed_order(steps, estimates), method.declared_order
    powers = (
        declared_powers(declared, even, observed) if declared else fitted_powers(observed)
    ).values
    coefficients = np.array(extrapolate(steps, estimates, powers).coefficients)
    return Forecast(
        lambda h: h[:, None] ** np.array(powers) @ coefficients, variance, powers, False
    )


def _predicted(
    study: ModelStudy,
    method: Method,
    series: Series,
    i: int,
    largest: float,
    variance: Function,
    even: bool,
) -> Forecast:
    """The series, with one more term that makes it exact at the largest step."""
    coefficients = np.nan_to_num(series.coefficients[:, i])
    terms = dict(enumerate(zip(series.coefficients[:, i], series.errors[:, i], strict=True)))
    remainder = 0.0
    with suppress(Unavailable):
        law = scheme_law(method.step, largest, study.functions[i : i + 1], start_grid(study), 1e-8)
        remainder = np.nan_to_num(law.mean[0] - np.polynomial.Polynomial(coefficients)(largest))
    bias = np.polynomial.Polynomial(
        [0, *coefficients[1:], remainder / largest ** len(coefficients)]
    )
    return Forecast(bias, variance, predicted_powers(terms, even).values, True)
