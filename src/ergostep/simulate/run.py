"""A run: one method at one step, for however many replicas. Its name, blocks and burn-in."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from ergostep.files import digest
from ergostep.simulate.kernel import Kernel, batches

NUMERICS = 1
"""The version of all that turns a run's mathematics into its bits: the generated arithmetic, the
elementary functions, the streams, the blocks and the choice of a burn-in. Raise it when any of them
changes, which makes every study simulate again. tests/simulate/test_numerics.py says when."""

# The start's influence falls to exp(-16), or 1e-7, of what it was.
RELAXATIONS = 16
_PILOT_REPLICAS, _PILOT_BLOCKS = 16, 16
# Many replicas give an error bar by themselves, so fine blocks are kept only for the first ones.
# The rule cannot depend on the number of replicas, or adding some would invalidate the others.
DETAILED_REPLICAS = 256
FINE_BLOCKS, COARSE_BLOCKS = 1024, 16
SERIES_VALUES = 2**18
SERIES_REPLICAS = SERIES_VALUES // COARSE_BLOCKS


def tracked_replicas(dimension: int) -> tuple[int, int]:
    """How many replicas keep their state after each fine block, and after each coarse one."""
    fine = min(max(64 // dimension, 1), 16) if dimension <= 256 else 0
    return fine, min(max(16_384 // dimension, 4), DETAILED_REPLICAS)


def count_steps(time: float, step: float) -> int:
    """The nearest whole number, so that time 0.3 at step 0.1 is 3 steps."""
    return math.floor(time / step + 0.5)


def edges_of(length: int, blocks: int) -> np.ndarray:
    """Edges of blocks whose lengths differ by one step at most."""
    return np.array([length * i // blocks for i in range(blocks + 1)], np.int64)


def block_edges(length: int) -> np.ndarray:
    """A power of two of blocks, so that they can be merged in pairs."""
    return edges_of(length, min(FINE_BLOCKS, 1 << (length.bit_length() - 1)))


def coarsen(sums: np.ndarray, blocks: int = COARSE_BLOCKS) -> np.ndarray:
    """Merge along the last axis in pairs, which rounds alike for any layout in memory."""
    while sums.shape[-1] > blocks:
        sums = sums[..., ::2] + sums[..., 1::2]
    return sums


@dataclass(frozen=True)
class Run:
    kernel: Kernel
    start: tuple[float, ...]
    stream: str
    """The key of the random streams."""
    step: float
    length: int
    """The number of steps that are averaged."""
    burn: int | Literal["gap", "pilot"]
    """The steps discarded first, or how they are to be chosen."""
    period: float | None = None
    """Of the model's coefficients in time. Blocks then hold whole periods, to the nearest step."""
    series: tuple[int, ...] = ()
    """The accumulators whose spectra are wanted. They are kept in many more blocks."""
    lead: "Run | None" = None
    """The run whose draws this one shares, and so whose burn-in it takes."""

    @property
    def settings(self) -> tuple[object, ...]:
        """What a replica depends on, besides the chain and the numerics."""
        given = self.start, self.stream, self.step, self.length, self.burn
        more = self.period, self.series, self.lead and self.lead.meaning
        return (*given, *filter(None, more))

    @cached_property
    def meaning(self) -> str:
        """A digest of the run as mathematics, which no edit to ergostep changes."""
        return digest(self.kernel.chain, *self.settings)

    @property
    def name(self) -> str:
        return f"{self.meaning}-{NUMERICS}"

    @cached_property
    def edges(self) -> np.ndarray:
        if not self.period or self.period < 2 * self.step:
            return block_edges(self.length)
        periods = max(1, round(self.length * self.step / self.period))
        edges = np.floor(block_edges(periods) * (self.period / self.step) + 0.5).astype(np.int64)
        return np.append(edges[:-1], self.length)

    @cached_property
    def finest_edges(self) -> np.ndarray:
        """Each block, cut into a power of two of parts if a series is kept."""
        counts = np.diff(self.edges)
        if not self.series or self.period:
            return self.edges
        parts = min(SERIES_VALUES // len(counts), 1 << max(0, int(counts.min()).bit_length() - 3))
        inner = self.edges[:-1, None] + counts[:, None] * np.arange(parts) // parts
        return np.append(inner, self.length)

    def series_blocks(self, replica: int) -> int:
        """How many a replica keeps. Any number of replicas then has about SERIES_VALUES in all."""
        return min(len(self.finest_edges) - 1, SERIES_VALUES >> replica.bit_length())

    @property
    def seconds(self) -> float:
        """A rough time for each replica."""
        return (
            self.length + (self.burn if isinstance(self.burn, int) else 0)
        ) * self.kernel.seconds


def choose_burn_steps(run: Run, gap: float, cache: Path) -> int:
    """The same for every shard of a run. It is at most ten times the averaged time."""
    if isinstance(run.burn, int):
        return run.burn
    if run.lead:
        return choose_burn_steps(run.lead, gap, cache)
    if run.burn == "gap" and gap > 0:
        return min(math.ceil(float(f"{RELAXATIONS / gap:.2g}") / run.step), 10 * run.length)
    return _pilot(run, cache)


def _pilot(run: Run, cache: Path) -> int:
    """Double a few separate trajectories until their second half shows no drift and no memory."""
    group = list(batches(run.kernel, cache, run.start, f"pilot {run.stream}", _PILOT_REPLICAS))
    done, more = 0, 128
    while done + more <= max(run.length, 256):
        edges = done + edges_of(more, _PILOT_BLOCKS)
        sums = np.concatenate([batch.advance(edges, run.step) for batch in group])
        if not np.isfinite(sums).all() or (done and _settled(coarsen(sums, 8))):
            return done + more
        done += more
        more = done
    return run.length


def _settled(sums: np.ndarray) -> bool:
    centred = sums - sums.mean(axis=(0, 2), keepdims=True)
    variance = np.mean(centred**2, axis=(0, 2)) + 1e-26 * np.mean(sums**2, axis=(0, 2))
    memory = np.mean(centred[..., 1:] * centred[..., :-1], axis=(0, 2))
    drift = centred[..., :2].mean(axis=(0, 2))
    return bool(np.all((memory <= 0.25 * variance) & (drift**2 * 2 * len(sums) <= 9 * variance)))
