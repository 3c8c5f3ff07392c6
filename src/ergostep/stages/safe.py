"""The table `safe_step`."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ergostep.analysis.blocks import Estimate
from ergostep.analysis.safe import safe_step
from ergostep.stages.extrapolation import covariance_of, estimate_of
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import (
    AverageRow,
    ExactRow,
    ExtrapolationRow,
    ReferenceRow,
    SafeStepRow,
)
from ergostep.storage.tables import Folder, Tables, write_table
from ergostep.study.study import AnyStudy


def write_safe_steps(study: AnyStudy, folder: Folder) -> None:
    tables, rows = Tables(folder), []
    for limit in tables(ExtrapolationRow):
        if tolerance := study.tolerance(limit.observable):
            key, reference = (
                {"method": limit.method, "observable": limit.observable},
                tables.references[limit.observable],
            )
            truth = limit.mean if math.isnan(reference.mean) else reference.mean
            size = tolerance.of(truth)
            row = SafeStepRow(method=limit.method, observable=limit.observable, tolerance=size)
            rows.append(
                _safe(
                    row,
                    limit,
                    tables(AverageRow, **key),
                    tables(ExactRow, **key),
                    reference,
                    study.confidence,
                )
            )
    write_table(folder, SafeStepRow, rows, study.provenance)


def _safe(
    row: SafeStepRow,
    limit: ExtrapolationRow,
    averages: Sequence[AverageRow],
    exact: Sequence[ExactRow],
    reference: ReferenceRow,
    confidence: float,
) -> SafeStepRow:
    # No step counts as stable if a smaller one was not.
    stable = list(itertools.takewhile(lambda r: r.std_error >= 0, reversed(averages)))[::-1]
    largest = "that is the largest stable step that was tried"
    if limit.status.trusted and not limit.powers:  # It is a constant, or its steps were pooled.
        return replace(row, step=max(r.step for r in averages if r.status.trusted), note=largest)
    if not (limit.status.trusted and limit.powers and stable):
        return replace(row, status=limit.status)
    steps, estimates = [r.step for r in stable], list(map(estimate_of, stable))
    laws = [
        law for law in exact if law.step in steps and law.error >= 0 and not math.isnan(law.bias)
    ]
    joint = covariance_of(stable, averages)
    if len(laws) == len(steps):
        estimates, joint = [Estimate(law.mean, law.error, math.inf) for law in laws], None
    if not math.isnan(reference.mean):
        steps, estimates = (
            [*steps, 0.0],
            [*estimates, Estimate(reference.mean, reference.error, math.inf)],
        )
        joint = None if joint is None else block_diag(joint, reference.error**2)
    found = safe_step(np.array(steps), estimates, limit.powers, row.tolerance, confidence, joint)
    step, note, status = _rounded_down(found.step), None, OK
    if found.step >= steps[0] * (1 - 1e-9):
        step, note = steps[0], largest
    elif found.more > 1:
        more = (
            f"about {found.more:,.0f} times the simulation"
            if found.more < math.inf
            else "smaller steps"
        )
        note = f"steps up to {found.likely:.2g} may be safe too, and {more} would settle that"
    if step < stable[-1].step:
        note = "that is below the steps that were run" + (f", but {note}" if note else "")
    if found.step < stable[-1].step / 4:
        # So far below the data, the answer would rest on the declared order alone.
        text = (
            f"even the step {stable[-1].step:g} is far from safe. Add steps near {found.likely:.2g}"
        )
        status = Status(Cause.UNSETTLED, text if found.likely < stable[-1].step / 2 else "")
    return replace(row, step=step or math.nan, note=note, status=status)


def _rounded_down(step: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(step)) - 2) if step else 1.0
    return float(f"{math.floor(step / unit) * unit:.3g}")
