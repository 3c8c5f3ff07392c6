"""The table `histogram`: each bin's density with its error, beside the SDE's own."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ergostep.analysis.blocks import blocking_curve, choose_blocking
from ergostep.quantities.histogram import Histogram
from ergostep.schemes.key import MethodKey
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import AverageRow, HistogramRow

# A bin that has had fewer independent visits has no Gaussian error.
_FEWEST_VISITS = 20


@dataclass(frozen=True)
class Bin:
    low: float
    high: float
    density: float
    std_error: float
    status: Status


def bins_of(histogram: Histogram, below: np.ndarray, counts: np.ndarray) -> Iterator[Bin]:
    """`below` has the sums of each edge's accumulator, indexed [edge, replica, block]."""
    for k, (low, high) in enumerate(itertools.pairwise(histogram.edges.tolist())):
        sums = below[k + 1] - below[k]
        share, curve = float(sums.sum() / (len(sums) * counts.sum())), blocking_curve(sums, counts)
        if not (curve and 0 < share < 1):
            status = Status(Cause.NEVER_VARIED, "no sample fell in this bin, or all did")
            yield Bin(low, high, share / (high - low), math.nan, status)
            continue
        chosen, independent = choose_blocking(curve)
        few = share**2 < _FEWEST_VISITS * chosen.std_error**2
        status = OK if independent else Status(Cause.TOO_SHORT)
        status = Status(Cause.TOO_SHORT, "the paths seldom came to this bin") if few else status
        yield Bin(low, high, share / (high - low), chosen.std_error / (high - low), status)


def histogram_rows(average: AverageRow, bins: Iterable[Bin]) -> Iterator[HistogramRow]:
    """A fault of the observable's average is one of each bin, unless it lies in the tails."""
    shared = average.status.cause not in (Cause.OK, Cause.HEAVY_TAILS, Cause.NO_MEAN)
    for found in bins:
        row = HistogramRow(
            method=average.method, step=average.step, observable=average.observable, **vars(found)
        )
        yield replace(row, status=average.status) if shared else row


def empty_bins(histogram: Histogram) -> list[Bin]:
    return [
        Bin(a, b, math.nan, math.nan, OK) for a, b in itertools.pairwise(histogram.edges.tolist())
    ]


def with_references(
    rows: Sequence[HistogramRow], solved: Sequence[HistogramRow], exact: Sequence[MethodKey]
) -> list[HistogramRow]:
    """A bin with no solved density takes the pooled one of the `exact` schemes, if any."""
    known = {(row.observable, row.low): row.reference for row in solved if row.reference >= 0}
    sampled: dict[tuple[str, float], list[HistogramRow]] = {}
    for row in rows:
        if row.method in exact and row.status == OK and row.std_error > 0:
            sampled.setdefault((row.observable, row.low), []).append(row)
    for key, same in sampled.items():
        weights = [(same[0].std_error / row.std_error) ** 2 for row in same]
        known.setdefault(key, float(np.average([row.density for row in same], weights=weights)))
    return [replace(row, reference=known.get((row.observable, row.low), math.nan)) for row in rows]
