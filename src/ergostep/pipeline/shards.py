"""Splitting a run's replicas into shards of about equal cost."""

import itertools
import os
import re
from pathlib import Path

from ergostep.sources.chains.run import Run

Span = tuple[int, int]

_SHARDS_A_STUDY = 24
_SHORTEST, _LONGEST = 6.0, 600.0
_MOST_SUMS = 4_000_000
_NAME = re.compile(r"(\d+)-(\d+)\.(parquet|checkpoint)")


def shard_seconds(study_seconds: float) -> float:
    """Short enough to keep all cores busy to the end, and long next to a job's start-up."""
    return min(max(study_seconds / _SHARDS_A_STUDY, _SHORTEST), _LONGEST)


def shard_size(run: Run, seconds: float) -> int:
    """Whole batches, or half of one where a batch would take far too long."""
    batch = 8 * run.kernel.registers
    if batch * run.seconds > 3 * seconds and batch > 8:
        return batch // 2
    most = _MOST_SUMS // (32 * run.kernel.accumulators + run.kernel.dimension)
    return batch * max(1, int(min(seconds / run.seconds + batch / 2, most) / batch))


def tile(folder: Path, replicas: int, size: int) -> list[Span]:
    """Keep the shards in `folder` that are done or begun, and fill the gaps between them."""
    names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208 (thousands of names)
    found = [(m[3] != "parquet", int(m[1]), -int(m[2])) for m in map(_NAME.fullmatch, names) if m]
    kept: dict[int, int] = {}
    for _, first, stop in sorted(found):
        kept.setdefault(first, -stop)
    spans, position = list[Span](), 0
    for first in [*sorted(f for f in kept if f < replicas), replicas]:
        if first >= position:
            # On a fixed lattice, so that planning again halfway gives the same shards.
            cuts = range((position // size + 1) * size, first, size)
            spans += itertools.pairwise([position, *cuts, first]) if first > position else []
            if first < replicas:
                position = kept[first]
                spans.append((first, position))
    return spans
