"""The tables `exact`, `expansion` and `conditions`: first for each method, then for the study."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path

from ergostep.model.sde import Model
from ergostep.reference.conditions import check_conditions
from ergostep.reference.exact import MAX_DIMENSION, scheme_law
from ergostep.reference.grid import Grid, Orders
from ergostep.reference.poisson import working_grid
from ergostep.reference.refine import Unavailable
from ergostep.reference.series import bias_series
from ergostep.reference.standing import check_standing
from ergostep.resolve.study import Method, ModelStudy
from ergostep.stages.reference import require_sound
from ergostep.status import INCONSISTENT, OK
from ergostep.tables import Row, write_table

UNRESOLVED = "unresolved: no affordable grid fixes every value"


@cache
def start_grid(study: ModelStudy) -> Grid:
    if study.model.dimension > MAX_DIMENSION:
        raise Unavailable(
            f"too many dimensions: a scheme's own law is solved for in up to {MAX_DIMENSION}"
        )
    require_sound(study, check_standing(study.model))
    return working_grid(study.model, study.functions, 1e-6)


def write_method(study: ModelStudy, method: Method, folder: Path) -> None:
    """What needs no reference: the bias is still to be filled in, and power 0 holds a mean."""
    try:
        start_grid(study)
        exact = [row for h in study.spec.steps for row in _exact(study, method, h)]
        expansion = list(_expansion(study, method))
    except Unavailable as reason:
        exact, expansion = unavailable(study.observables, study.spec.steps, str(reason))
    tables = {"exact": exact, "expansion": expansion, "conditions": [_conditions(method)]}
    for name, rows in tables.items():
        write_table(folder, name, (row | method.key._asdict() for row in rows), {})


def unavailable(
    observables: Iterable[str], steps: Sequence[float], status: str
) -> tuple[list[Row], list[Row]]:
    """Rows of `exact` and of `expansion` that have only a status."""
    return (
        [{"step": h, "observable": name, "status": status} for h in steps for name in observables],
        [
            {"power": p, "observable": name, "status": status}
            for name in observables
            for p in (1, 2, 3)
        ],
    )


def _exact(study: ModelStudy, method: Method, h: float) -> Iterator[Row]:
    try:
        law = scheme_law(method.step, h, study.functions, start_grid(study))
    except Unavailable as reason:
        yield from unavailable(study.observables, [h], str(reason))[0]
        return
    for i, name in enumerate(study.observables):
        mean, variance = float(law.mean[i]), float(law.asymptotic_variance[i])
        yield {
            "step": h,
            "observable": name,
            "mean": mean,
            "asymptotic_variance": max(variance, 0.0),
            "error": float(law.mean_error[i]),
            "variance_error": float(law.variance_error[i]),
            "status": UNRESOLVED if math.isnan(mean + variance) else OK,
        }


def _expansion(study: ModelStudy, method: Method) -> Iterator[Row]:
    try:
        series = bias_series(method.step, study.functions, start_grid(study))
    except Unavailable as reason:
        yield from unavailable(study.observables, [], str(reason))[1]
        return
    for i, name in enumerate(study.observables):
        pairs = zip(series.coefficients[:, i].tolist(), series.errors[:, i].tolist(), strict=True)
        for power, (value, error) in enumerate(pairs):
            if power <= 3 or not math.isnan(value):
                status = UNRESOLVED if math.isnan(value) else OK
                yield {
                    "observable": name,
                    "power": power,
                    "coefficient": value,
                    "error": error,
                    "status": status,
                }


def _conditions(method: Method) -> Row:
    row: Row = {"declared_order": method.declared_order, "status": OK}
    try:
        found = check_conditions(method.step)
    except Unavailable as reason:
        return row | {"status": str(reason)}
    row |= {"weak_order": float(found.weak_order), "defect": found.defect}
    if found.moment is None:
        return row | {"status": f"none fails: the weak order is {found.weak_order:g} or more"}
    if found.weak_order < 1:
        row["status"] = INCONSISTENT
    return row | {"failing_moment": _moment(method.step.model, found.moment)}


def _moment(model: Model, orders: Orders) -> str:
    pairs = [(c.name, n) for c, n in zip(model.coordinates, orders, strict=True) if n]
    return "E[" + " ".join(f"Δ{name}^{n}" if n > 1 else f"Δ{name}" for name, n in pairs) + "]"
