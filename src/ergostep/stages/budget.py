"""The table `budget`: the three errors of each average, and which one to work on."""

import math
from dataclasses import replace

from ergostep.status import OK, Cause, Status
from ergostep.storage.records import AverageRow, BudgetRow, ExactRow, ExtrapolationRow, ReferenceRow
from ergostep.storage.tables import Folder, Tables, write_table
from ergostep.study.study import AnyStudy

_ADVICE = {
    "step": "use the extrapolation, a smaller step or a scheme of higher order",
    "finite time": "raise burn_in",
    "statistical": "average longer or over more replicas: four times the work halves it",
}


def write_budget(study: AnyStudy, folder: Folder) -> None:
    tables = Tables(folder)
    laws = {(r.method, r.step, r.observable): r for r in tables(ExactRow)}
    limits = {(r.method, r.observable): r for r in tables(ExtrapolationRow)}
    references, rows = tables.references, []
    for average in tables(AverageRow):
        key, step, name = average.method, average.step, average.observable
        law = laws.get((key, step, name)) or ExactRow(method=key, step=step, observable=name)
        rows.append(_budget(average, law, limits[key, name], references[name]))
    write_table(folder, BudgetRow, rows, study.provenance)


def _step_bias(
    average: AverageRow, exact: ExactRow, limit: ExtrapolationRow, reference: ReferenceRow
) -> tuple[float, float, str | None]:
    """With its error and its source."""
    if limit.powers_source == "pooled" and not limit.truncation_error:
        return 0.0, 0.0, "exact"
    if not math.isnan(exact.bias):
        return exact.bias, exact.error, "exact"
    if not math.isnan(reference.mean):
        error = math.hypot(average.std_error, reference.error)
        return average.mean - reference.mean, error, "reference"
    if limit.powers:
        return average.mean - limit.mean, limit.std_error, "extrapolation"
    return math.nan, math.nan, None


def _budget(
    average: AverageRow, exact: ExactRow, limit: ExtrapolationRow, reference: ReferenceRow
) -> BudgetRow:
    row = BudgetRow(method=average.method, step=average.step, observable=average.observable)
    if not average.std_error > 0:
        constant = average.std_error == 0
        return replace(row, status=Status(Cause.CONSTANT) if constant else average.status)
    bias, error, source = _step_bias(average, exact, limit, reference)
    errors = {
        "statistical": average.std_error,
        "step": bias,
        "finite time": average.finite_time_bias,
    }
    # A bias that was measured, and not computed, must stand clear of its own noise to dominate.
    noise = 0.0 if source == "exact" else 2 * error
    known = {k: abs(v) for k, v in errors.items() if abs(v) > (noise if k == "step" else 0)}
    dominant = max(known, key=known.__getitem__)
    difference = average.mean - exact.mean
    status = OK if source else Status(Cause.NO_STEP_BIAS)
    if not average.status.trusted:
        status = average.status
    return replace(
        row,
        step_bias=bias,
        step_bias_error=error,
        step_bias_source=source,
        finite_time_bias=average.finite_time_bias,
        statistical_error=average.std_error,
        dominant=dominant,
        advice=_ADVICE[dominant],
        deviation=difference / average.std_error,
        status=status,
    )
