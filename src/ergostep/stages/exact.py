"""The tables `exact`, `expansion` and `conditions` of one method, which need no reference."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ergostep.model.sde import Langevin, Model
from ergostep.records import ConditionsRow, ExactRow, ExpansionRow
from ergostep.reference.balance import Balance, check_balance, is_unbiased
from ergostep.reference.conditions import check_conditions
from ergostep.reference.grid import Orders
from ergostep.schemes.scheme import Method
from ergostep.stages.laws import expansion_of, law_of
from ergostep.status import OK, Cause, Status, Unavailable
from ergostep.study.study import ModelStudy
from ergostep.tables import write_table


def write_method(study: ModelStudy, method: Method, folder: Path) -> None:
    """The bias is still to be filled in, and power 0 holds a mean."""
    exact = [row for h in study.steps for row in _exact(study, method, h)]
    write_table(folder, ExactRow, exact, {})
    write_table(folder, ExpansionRow, _expansion(study, method), {})
    write_table(folder, ConditionsRow, [_conditions(method)], {})


def _no_law(study: ModelStudy, method: Method, h: float, status: Status) -> Iterator[ExactRow]:
    for name in study.observables:
        yield ExactRow(method=method.key, step=h, observable=name, status=status)


def _no_expansion(study: ModelStudy, method: Method, status: Status) -> Iterator[ExpansionRow]:
    for name, power in itertools.product(study.observables, (1, 2, 3)):
        yield ExpansionRow(method=method.key, observable=name, power=power, status=status)


def _resolved(value: float) -> Status:
    return Status(Cause.UNRESOLVED) if math.isnan(value) else OK


def _exact(study: ModelStudy, method: Method, h: float) -> Iterator[ExactRow]:
    try:
        law = law_of(study, method, h)
    except Unavailable as reason:
        yield from _no_law(study, method, h, reason.status)
        return
    for i, name in enumerate(study.observables):
        mean, variance = float(law.mean[i]), float(law.asymptotic_variance[i])
        yield ExactRow(
            method=method.key,
            step=h,
            observable=name,
            mean=mean,
            asymptotic_variance=max(variance, 0.0),
            error=float(law.mean_error[i]),
            variance_error=float(law.variance_error[i]),
            status=_resolved(mean),
        )


def _expansion(study: ModelStudy, method: Method) -> Iterator[ExpansionRow]:
    try:
        found = expansion_of(study, method)
    except Unavailable as reason:
        yield from _no_expansion(study, method, reason.status)
        return
    for i, name in enumerate(study.observables):
        pairs = zip(found.coefficients[:, i].tolist(), found.errors[:, i].tolist(), strict=True)
        for power, (value, error) in enumerate(pairs):
            if power <= 3 or not math.isnan(value):
                yield ExpansionRow(
                    method=method.key,
                    observable=name,
                    power=power,
                    coefficient=value,
                    error=error,
                    status=_resolved(value),
                )


def _conditions(method: Method) -> ConditionsRow:
    row = ConditionsRow(method=method.key, declared_order=method.declared_order)
    if is_unbiased(method):
        text = "a Metropolis test keeps the stationary law at every step, so means have no bias"
        return replace(row, unbiased=True, status=Status(Cause.NO_EXPANSION, text))
    if check_balance(method.chain) is Balance.FALSE_FORCE:
        text = (
            "the acceptance probability breaks detailed balance by a term that no smaller step "
            "removes. Check that it has the ratio of the proposal's densities"
        )
        return replace(row, unbiased=False, status=Status(Cause.INCONSISTENT, text))
    if method.boundary == "truncate" and (name := _open_wall(method.chain.model)):
        text = (
            f"the noise does not vanish at the wall of {name}, so a state that may leave is not "
            "reflected however small the step. Use `reflect` or `project`"
        )
        return replace(row, status=Status(Cause.INCONSISTENT, text))
    try:
        found = check_conditions(method.chain)
    except Unavailable as reason:
        return replace(row, status=reason.status)
    row = replace(row, weak_order=float(found.weak_order), defect=found.defect)
    if found.moment is None:
        text = f"the weak order is {found.weak_order:g} or more"
        return replace(row, status=Status(Cause.NONE_FAILS, text))
    status = Status(Cause.INCONSISTENT) if found.weak_order < 1 else OK
    return replace(row, failing_moment=_moment(method.chain.model, found.moment), status=status)


def _open_wall(model: Model) -> str | None:
    """A coordinate that noise, or its own momentum, carries through a wall."""
    points = model.sample(4)
    for span, walls in itertools.product(model.spans, model.walls):
        if np.isfinite(walls[i := span.start]):
            at_wall = np.where(np.arange(len(points))[:, None] == i, walls[i], points)
            there, typical = (model.at(model.variances, p)[i].max() for p in (at_wall, points))
            if isinstance(model, Langevin) or there > 1e-12 * typical:
                return model.coordinates[i].name
    return None


def _moment(model: Model, orders: Orders) -> str:
    pairs = [(c.name, n) for c, n in zip(model.coordinates, orders, strict=True) if n]
    return "E[" + " ".join(f"Δ{name}^{n}" if n > 1 else f"Δ{name}" for name, n in pairs) + "]"
