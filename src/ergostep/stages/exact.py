"""The tables `exact`, `expansion` and `conditions` of one method, which need no reference."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ergostep.model.sde import Langevin, Model
from ergostep.records import ConditionsRow, ExactRow, ExpansionRow
from ergostep.reference.balance import Balance, check_balance, is_unbiased
from ergostep.reference.conditions import check_conditions
from ergostep.reference.exact import MAX_DIMENSION, scheme_law
from ergostep.reference.expansion import bias_expansion
from ergostep.reference.grid import Grid, Orders
from ergostep.reference.local import require_series
from ergostep.reference.poisson import working_grid
from ergostep.reference.rejection import law_with_rejections, proposes_gaussian_moves
from ergostep.reference.walls import law_between_walls
from ergostep.schemes.scheme import Method
from ergostep.stages.reference import require_solvable
from ergostep.status import OK, Cause, Status, Unavailable
from ergostep.study.study import ModelStudy
from ergostep.tables import write_table


@cache
def start_grid(study: ModelStudy) -> Grid:
    if study.model.dimension > MAX_DIMENSION:
        raise Unavailable(
            Cause.TOO_MANY_DIMENSIONS, f"a scheme's own law is solved for in up to {MAX_DIMENSION}"
        )
    require_solvable(study)
    return working_grid(study.model, study.functions, 1e-6)


def write_method(study: ModelStudy, method: Method, folder: Path) -> None:
    """The bias is still to be filled in, and power 0 holds a mean."""
    try:
        on_own_grid = study.model.has_walls or proposes_gaussian_moves(method.chain)
        (require_solvable if on_own_grid else start_grid)(study)
        exact = [row for h in study.steps for row in _exact(study, method, h)]
        expansion = list(_expansion(study, method))
    except Unavailable as reason:
        exact = [row for h in study.steps for row in _no_law(study, method, h, reason.status)]
        expansion = list(_no_expansion(study, method, reason.status))
    write_table(folder, ExactRow, exact, {})
    write_table(folder, ExpansionRow, expansion, {})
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
        if proposes_gaussian_moves(method.chain):
            law = law_with_rejections(method.chain, h, study.functions)
        elif is_unbiased(method):
            raise Unavailable(Cause.TOO_COSTLY, "the scheme's law is the SDE's own")
        elif study.model.has_walls:
            law = law_between_walls(method.chain, h, study.functions)
        else:
            law = scheme_law(method.chain, h, study.functions, start_grid(study))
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
        require_series(method.chain)
        if study.model.has_walls:
            raise Unavailable(
                Cause.NO_EXPANSION, "at a wall, the bias is no power series in the step"
            )
        found = bias_expansion(method.chain, study.functions, start_grid(study))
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
