"""Replicas that advance together in one kernel's lanes."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ergostep.simulate.kernel import Kernel
from ergostep.simulate.streams import seed_streams


def _aligned(rows: int, width: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(rows * width + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + rows * width].reshape(rows, width)


class Batch:
    """Replicas `first` to `first + width`. Its three arrays are all that a run needs to resume."""

    def __init__(
        self, kernel: Kernel, cache: Path, width: int, start: Sequence[float], key: str, first: int
    ) -> None:
        self.kernel, self.width = kernel, width
        self.state = _aligned(kernel.dimension, width)
        self.state[:] = np.array(start)[:, None]
        self.streams = seed_streams(key, first, width)
        self.faults = np.zeros((2, width))
        """The step by which each replica was lost, or 0; and whether an implicit solve failed."""
        self._advance = kernel.compile(width, cache)
        self._noise = _aligned(kernel.noise_rows, width)

    def advance(self, edges: np.ndarray, step: float, decay: float = 0.0) -> np.ndarray:
        """Sums between neighbouring step counts in `edges`, indexed [replica, summand, block]."""
        sums = _aligned((len(edges) - 1) * self.kernel.summands, self.width)
        edges = np.ascontiguousarray(edges, np.int64)
        arrays = self.state, self.streams, self._noise, sums, self.faults, edges
        self._advance(*(array.ctypes.data for array in arrays), len(edges) - 1, step, decay)
        return sums.reshape(-1, self.kernel.summands, self.width).T


def batches(
    kernel: Kernel, cache: Path, start: Sequence[float], key: str, replicas: int
) -> Iterator[Batch]:
    """Batches that hold the first `replicas` replicas, and a few more if the last is not full."""
    width = kernel.width(replicas)
    return (Batch(kernel, cache, width, start, key, first) for first in range(0, replicas, width))
