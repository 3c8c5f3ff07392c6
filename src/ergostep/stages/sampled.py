"""The last source of a reference: the pooled mean of the built-in schemes that have no bias."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ergostep.analysis.agreement import DISAGREEMENT, reach
from ergostep.analysis.pool import pool
from ergostep.model.sde import Langevin
from ergostep.stages.extrapolation import estimate_of
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import AverageRow, ReferenceRow
from ergostep.study.study import ModelStudy


def with_sampled(
    study: ModelStudy, solved: ReferenceRow, averages: Sequence[AverageRow]
) -> ReferenceRow:
    """A stated mean stays, unless the sampler contradicts it."""
    if solved.source not in (None, "stated") and not math.isnan(solved.mean):
        return solved
    if not (study.wants_reference and study.model.gibbs) or solved.status.faults_model:
        return solved
    if study.is_dynamic(solved.observable):
        return solved
    keys = [method.key for method in study.methods if method.scheme.unbiased]
    rows = [r for r in averages if r.method in keys and r.observable == solved.observable]
    sound = [estimate_of(row) for row in rows if row.status == OK and row.std_error > 0]
    found, chance = pool(sound) if sound else (None, 0.0)
    if found is None or chance < DISAGREEMENT:
        name = "ghmc" if isinstance(study.model, Langevin) else "mala"
        note = f"adding {name} to the schemes would give a reference"
        note = f"{keys[0].label} would give a reference, if its runs were sound" if keys else note
        return solved if solved.source == "stated" else replace(solved, note=note)
    status = OK
    if solved.source == "stated":
        slack = reach(found) + 1e-4 * abs(solved.mean)
        if abs(found.mean - solved.mean) <= slack:
            return solved
        text = f"the study states a mean of {solved.mean:.10g}; the sampled one is used"
        status = Status(Cause.DISAGREES, text)
    note = f"there is no variance or gap, since {solved.status.explanation}"
    return replace(
        solved,
        mean=found.mean,
        error=found.std_error,
        source="metropolis",
        note=note,
        status=status,
    )
