"""The table `trace`: block means along a run, few enough to draw."""

import math
from collections.abc import Iterator

import numpy as np

from ergostep.storage.records import AverageRow, TraceRow

_POINTS = 160


def trace_rows(
    row: AverageRow, means: np.ndarray, edges: np.ndarray, discarded: int
) -> Iterator[TraceRow]:
    """`edges` are the blocks' in time, and the first `discarded` blocks are the burn-in."""
    kept = len(means) - discarded
    starts = np.append(
        np.arange(
            0,
            discarded,
            max(1, math.ceil(discarded / 40), math.ceil(kept / _POINTS) * (discarded > 16)),
        ),
        np.arange(discarded, len(means), math.ceil(kept / _POINTS)),
    )
    times = np.add.reduceat(np.diff(edges), starts)
    values = np.add.reduceat(means * np.diff(edges), starts) / times
    for start, time, value in zip(starts.tolist(), edges[starts] + times / 2, values, strict=True):
        yield TraceRow(
            method=row.method,
            step=row.step,
            observable=row.observable,
            time=float(time),
            mean=float(value),
            discarded=start < discarded,
        )
