"""What planning knows of a method: predicted constants where they exist, and a short pilot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ergostep.analysis.blocks import Estimate
from ergostep.analysis.extrapolate import extrapolate
from ergostep.analysis.order import declared_powers, kink_powers, observed_order, predicted_powers
from ergostep.diagnostics.balance import is_unbiased
from ergostep.diagnostics.resolution import Resolution
from ergostep.planning.old import Forecast, Function
from ergostep.schemes.scheme import Method
from ergostep.sources.chains.run import Run, choose_burn_steps
from ergostep.sources.chains.shard import Shard
from ergostep.sources.chains.simulation import Simulation
from ergostep.stages.exact import conditions_row, exact_rows, expansion_rows
from ergostep.stages.rung import Rung
from ergostep.status import OK, Cause, Unavailable
from ergostep.storage.records import ExpansionRow
from ergostep.study.runs import ladder_of
from ergostep.study.study import ModelStudy

_SECONDS_WITH_CONSTANTS, _SECONDS_WITHOUT = 0.1, 1.5
_SECONDS_IN_ALL = 12.0
_SECONDS_A_TRIAL, _MOST_TRIALS = 0.1, 16


@dataclass(frozen=True)
class MethodForecast:
    method: Method
    forecasts: list[Forecast]
    """For each observable that varies."""
    largest_step: float
    burn_in: float
    steps_per_second: float
    unbiased: bool = False
    """Then one step will do, and `largest_step` is the best one."""


def forecast_method(
    study: ModelStudy, method: Method, gap: float, cache: Path | None
) -> MethodForecast:
    """Raises Unavailable if the method cannot reach the true mean."""
    study = study.seen_by(method.scheme)
    if is_unbiased(method) and not any(map(study.is_dynamic, study.observables)):
        return _best_step(study, method, gap, cache)
    conditions = conditions_row(method)
    if conditions.status.cause is Cause.INCONSISTENT:
        raise Unavailable(Cause.INCONSISTENT)
    terms = expansion_rows(study, method) if conditions.weak_order >= 1 else None
    if terms and any(row.status != OK for rows in terms.values() for row in rows[:3]):
        terms = None
    seconds = _SECONDS_WITHOUT if terms is None else _SECONDS_WITH_CONSTANTS
    seconds = min(seconds, _SECONDS_IN_ALL / (len(study.methods) * len(study.steps)))
    pilots = [
        p for h in study.steps if not (p := _pilot(study, method, h, gap, seconds, cache)).lost
    ]
    if len(pilots) < (3 if terms is None else 1):
        raise Unavailable(
            Cause.TOO_FEW_STEPS,
            "without predicted constants, the pilot needs three that do not diverge",
        )

    steps, forecasts = np.array([pilot.main.run.step for pilot in pilots]), []
    resolution = Resolution(method, steps[-1], pilots[-1].main.states(cache))
    kink = float(np.fmin.reduce(list(map(resolution.kink_power, study.functions))))
    exact = exact_rows(study, method, steps[0]) if terms else []
    for i, name in enumerate(study.observables):
        estimates = [_estimate(pilot, name) for pilot in pilots]
        if not all(estimate.std_error > 0 for estimate in estimates):
            continue
        variances = [e.std_error**2 * _time(p) for e, p in zip(estimates, pilots, strict=True)]
        variance = _variance(steps, variances, study.control_variates)
        if terms is None:
            forecasts.append(_measured(method, steps, estimates, variance, kink))
        else:
            forecasts.append(_predicted(method, terms[name], (steps[0], exact[i].mean), variance))
    speed = sum(p.main.lane_steps for p in pilots) / sum(p.seconds for p in pilots)
    return MethodForecast(method, forecasts, steps[0], max(p.main.burn_in for p in pilots), speed)


def _best_step(study: ModelStudy, method: Method, gap: float, cache: Path | None) -> MethodForecast:
    """The step with the least variance for the work. It may lie beyond the study's own."""
    work: dict[float, float] = {}
    found: dict[float, tuple[Rung, list[float]]] = {}

    def attempt(h: float) -> None:
        pilot, work[h] = _pilot(study, method, h, gap, _SECONDS_A_TRIAL, cache), math.inf
        if not pilot.lost and pilot.main.acceptance(pilot.ladders[()].chain)[1] == OK:
            errors = (_steady_error(pilot, name) for name in study.observables)
            found[h] = pilot, [e**2 * _time(pilot) for e in errors if e > 0]
            work[h] = max(found[h][1], default=0.0) / h

    attempt(study.steps[0])
    for _ in range(_MOST_TRIALS):
        best = min(sorted(work), key=work.__getitem__)
        if best == min(work):
            attempt(float(f"{best / 1.5:.2g}"))
        elif best == max(work):
            attempt(float(f"{best * 1.5:.2g}"))
    if (best := min(work, key=work.__getitem__)) not in found:
        raise Unavailable(Cause.RARELY_ACCEPTS)
    pilot, variances = found[best]
    forecasts = [
        Forecast(np.zeros_like, _variance(np.array([best]), [v], False), [], False)
        for v in variances
    ]
    speed = pilot.main.lane_steps / pilot.seconds
    return MethodForecast(method, forecasts, best, pilot.main.burn_in, speed, unbiased=True)


def _pilot(
    study: ModelStudy, method: Method, h: float, gap: float, seconds: float, cache: Path | None
) -> Rung:
    ladder, known = ladder_of(study, method), h in study.steps
    k = study.steps.index(h) if known else 0
    main = replace(ladder.runs[k], stream=f"plan {ladder.runs[k].stream}", step=h)
    main = main if known else replace(main, burn="gap" if gap > 0 else "pilot")
    replicas, burn = 256 if main.kernel.registers > 1 else 64, choose_burn_steps(main, gap, cache)
    affordable = seconds / replicas / main.kernel.seconds / (1 + len(ladder.shifted))
    length = max(3 * burn, math.ceil(affordable))

    def shortened(run: Run) -> tuple[Run, list[Shard]]:
        run = replace(run, stream=main.stream, step=h, length=length)
        return run, [Simulation(run, 0, replicas, burn, cache).finish()]

    return Rung(study, ladder, k, replicas, shortened)


def _time(pilot: Rung) -> float:
    return pilot.main.replicas * pilot.main.run.length * pilot.main.run.step


def _estimate(pilot: Rung, name: str) -> Estimate:
    found = pilot.average(name, None)
    if found.status.cause is Cause.NEAR_ZERO:
        raise Unavailable(Cause.NEAR_ZERO, f"in the pilot, a denominator of {name} may be zero")
    return found.estimate


def _steady_error(pilot: Rung, name: str) -> float:
    """Steps are ranked by it, so it comes from the shortest blocks that far outlast the burn-in."""
    found, shortest = pilot.average(name, None), 4 * pilot.main.burn_steps
    blocking = next((b for b in found.curve if b.length >= shortest), None)
    return blocking.std_error if blocking else _estimate(pilot, name).std_error


def _variance(steps: np.ndarray, variances: Sequence[float], controlled: bool) -> Function:
    """Nearly constant, except that control variates make it fall as a power of the step."""
    if not controlled or len(steps) < 2:
        return lambda h: np.full(len(h), np.mean(variances))
    logs = np.log(steps[::-1]), np.log(variances[::-1])
    # Below the pilot's steps, the error in psi sets a floor, so the fall is not continued far.
    slope = max(0.0, (logs[1][1] - logs[1][0]) / (logs[0][1] - logs[0][0]))
    return lambda h: np.exp(np.interp(np.log(h), *logs)) * np.clip(h / steps[-1], 0.25, 1) ** slope


def _measured(
    method: Method, steps: np.ndarray, estimates: list[Estimate], variance: Function, kink: float
) -> Forecast:
    observed = observed_order(steps, estimates, 1 + method.even)
    powers = declared_powers(method.declared_order, method.even, observed).values
    powers = kink_powers(kink).values if kink > 0 else powers
    coefficients = np.array(extrapolate(steps, estimates, powers).coefficients)
    return Forecast(
        lambda h: h[:, None] ** np.array(powers) @ coefficients, variance, powers, False
    )


def _predicted(
    method: Method, rows: Sequence[ExpansionRow], exact: tuple[float, float], variance: Function
) -> Forecast:
    """The expansion, with one more term that takes it through `exact`, a step and its mean."""
    coefficients, (step, mean) = np.nan_to_num([row.coefficient for row in rows]), exact
    terms = {row.power: (row.coefficient, row.error) for row in rows}
    remainder = np.nan_to_num(mean - np.polynomial.Polynomial(coefficients)(step))
    bias = np.polynomial.Polynomial([0, *coefficients[1:], remainder / step ** len(coefficients)])
    return Forecast(bias, variance, predicted_powers(terms, method.even).values, True)
