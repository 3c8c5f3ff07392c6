"""The last source of a reference: the pooled samples of the built-in schemes that have no bias."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ergostep.analysis.agreement import reach
from ergostep.analysis.ladders.pool import pool
from ergostep.analysis.thresholds import DISAGREEMENT
from ergostep.model.sde import Langevin
from ergostep.schemes.key import MethodKey
from ergostep.stages.rows import estimate_of
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import AverageRow, HistogramRow, ReferenceRow
from ergostep.storage.tables import grouped
from ergostep.study.study import ModelStudy, Study

# A mean that the study states may have been rounded to four digits.
_STATED_DIGITS = 1e-4


def _samplers(study: Study) -> list[MethodKey]:
    return [method.key for method in study.methods if method.scheme.unbiased]


def with_sampled(
    study: Study, solved: ReferenceRow, averages: Sequence[AverageRow]
) -> ReferenceRow:
    """A stated mean stays, unless the sampler contradicts it."""
    is_stated = solved.source == "stated"
    is_solved = solved.source and not is_stated and not math.isnan(solved.mean)
    if is_solved or solved.status.faults_model or study.is_dynamic(solved.observable):
        return solved
    if not (isinstance(study, ModelStudy) and study.wants_reference and study.model.gibbs):
        return solved
    samplers = _samplers(study)
    rows = [r for r in averages if r.method in samplers and r.observable == solved.observable]
    sound = [estimate_of(row) for row in rows if row.status == OK and row.std_error > 0]
    pooled, chance = pool(sound) if sound else (None, 0.0)
    if pooled is None or chance < DISAGREEMENT:
        name = "ghmc" if isinstance(study.model, Langevin) else "mala"
        note = f"adding {name} to the schemes would give a reference"
        if samplers:
            note = f"{samplers[0].label} would give a reference, if its runs were sound"
        return solved if is_stated else replace(solved, note=note)
    status = OK
    if is_stated:
        if abs(pooled.mean - solved.mean) <= reach(pooled) + _STATED_DIGITS * abs(solved.mean):
            return solved
        text = f"the study states a mean of {solved.mean:.10g}; the sampled one is used"
        status = Status(Cause.DISAGREES, text)
    return replace(
        solved,
        mean=pooled.mean,
        error=pooled.std_error,
        source="metropolis",
        note=f"there is no variance or gap, since {solved.status.explanation}",
        status=status,
    )


def with_references(
    study: Study, bins: Sequence[HistogramRow], solved: Sequence[HistogramRow]
) -> list[HistogramRow]:
    """A bin with no solved density takes the samplers' pooled one, if there are any."""
    known = {(row.observable, row.low): row.reference for row in solved if row.reference >= 0}
    samplers = _samplers(study)
    sound = (r for r in bins if r.method in samplers and r.status == OK and r.std_error > 0)
    for key, same in grouped(sound, "observable", "low").items():
        weights = [(same[0].std_error / row.std_error) ** 2 for row in same]
        known.setdefault(key, float(np.average([row.density for row in same], weights=weights)))
    return [replace(row, reference=known.get((row.observable, row.low), math.nan)) for row in bins]
