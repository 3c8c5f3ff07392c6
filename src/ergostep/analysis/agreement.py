"""Whether two of our own numbers are further apart than chance allows."""

import itertools
import math
from collections.abc import Sequence

from ergostep.analysis.averages.blocks import Estimate
from ergostep.analysis.thresholds import DISAGREEMENT


def reach(estimate: Estimate) -> float:
    """How far from the truth chance may have put it."""
    return estimate.half_width(1 - DISAGREEMENT)


def in_conflict(estimates: Sequence[Estimate]) -> dict[int, int]:
    """For each that disagrees with another, by their places: the first such other."""
    others: dict[int, int] = {}
    for (i, a), (j, b) in itertools.permutations(enumerate(estimates), 2):
        if abs(a.mean - b.mean) > math.hypot(reach(a), reach(b)):
            others.setdefault(i, j)
    return others
