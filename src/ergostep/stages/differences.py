"""A coupled ladder's averages taken together, and the table `differences`."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ergostep.analysis.blocks import Estimate
from ergostep.analysis.coupled import Level, joint
from ergostep.status import OK
from ergostep.storage.records import AverageRow, DifferenceRow


def coupled_rows(
    rows: Sequence[AverageRow], levels: Sequence[Level | None], confidence: float
) -> tuple[list[AverageRow], list[DifferenceRow]]:
    """One observable's, from the largest step down. A row with no spread has no level."""
    places = [k for k, level in enumerate(levels) if level]
    rows, C, ratios = list(rows), np.diag(np.nan_to_num([r.std_error**2 for r in rows])), {}
    if len(places) > 1:
        found = joint(list(filter(None, levels)))
        C[np.ix_(places, places)] = found.covariance
        ratios = dict(zip(itertools.pairwise(places), found.ratios.tolist(), strict=True))
        for k, mean in zip(places, found.means.tolist(), strict=True):
            estimate = Estimate(mean, math.sqrt(C[k, k]), found.freedom)
            low, high = estimate.interval(confidence)
            rows[k] = replace(
                rows[k],
                mean=mean,
                std_error=estimate.std_error,
                ci_low=low,
                ci_high=high,
                degrees_of_freedom=float(found.freedom),
                covariances=C[k].tolist(),
            )
    differences = []
    for k, (row, finer) in enumerate(itertools.pairwise(rows)):
        variance = max(C[k, k] + C[k + 1, k + 1] - 2 * C[k, k + 1], 1e-15 * C[k, k])
        differences.append(
            DifferenceRow(
                method=row.method,
                step=row.step,
                observable=row.observable,
                finer_step=finer.step,
                difference=row.mean - finer.mean,
                std_error=math.sqrt(variance) + 0 * (row.std_error + finer.std_error),
                variance_ratio=ratios.get((k, k + 1), math.nan),
                status=next((r.status for r in (row, finer) if r.status != OK), OK),
            )
        )
    return rows, differences
