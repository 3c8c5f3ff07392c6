"""A run: one scheme, noise and step, for however many replicas."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ergostep.files import digest
from ergostep.simulate.kernel import Kernel

# Many replicas give an error bar by themselves, so fine blocks are kept only for the first ones.
# The rule cannot depend on the number of replicas, or adding some would invalidate the others.
DETAILED_REPLICAS = 256
FINE_BLOCKS, COARSE_BLOCKS = 1024, 16


def count_steps(time: float, step: float) -> int:
    """The nearest whole number, so that time 0.3 at step 0.1 is 3 steps."""
    return math.floor(time / step + 0.5)


def edges_of(steps: int, blocks: int) -> np.ndarray:
    """Edges of blocks whose lengths differ by one step at most."""
    return np.array([steps * i // blocks for i in range(blocks + 1)], np.int64)


def block_edges(steps: int) -> np.ndarray:
    """A power of two of blocks, so that they can be merged in pairs."""
    return edges_of(steps, min(FINE_BLOCKS, 1 << (steps.bit_length() - 1)))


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
    steps: int
    burn: int | Literal["gap", "pilot"]
    """The steps discarded first, or how they are to be chosen."""

    @cached_property
    def name(self) -> str:
        """A digest of all that a replica's numbers depend on."""
        return digest(self.kernel.name, self.start, self.stream, self.step, self.steps, self.burn)

    @cached_property
    def edges(self) -> np.ndarray:
        return block_edges(self.steps)

    @property
    def seconds(self) -> float:
        """A rough time for each replica."""
        return (self.steps + (self.burn if isinstance(self.burn, int) else 0)) * self.kernel.seconds
