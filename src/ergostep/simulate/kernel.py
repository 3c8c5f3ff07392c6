"""A generated kernel, and a batch of replicas that advance together in its lanes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from ergostep.files import digest
from ergostep.simulate import machine
from ergostep.simulate.brownian import BrownianPath
from ergostep.simulate.streams import seed_streams

WIDEST = 64
_RUNTIME = ("lanes", "maths", "rows", "streams", "vector")


@cache
def _runtime_digest() -> str:
    """Of the files that are compiled into every kernel."""
    return digest([Path(__file__).with_name(f"{name}.py").read_bytes() for name in _RUNTIME])


@dataclass(frozen=True)
class Kernel:
    chain: str
    """The name of the chain that it runs."""
    source: str
    """Python source that lacks only a value for WIDTH."""
    dimension: int
    accumulators: int
    noise_rows: int
    cost: float
    """Roughly how many multiply-adds one step takes."""
    data: np.ndarray = field(compare=False, repr=False)
    """The fixed numbers that its loops read."""
    chunk: int
    """The steps for which noise is drawn at a time. A call that stops at a multiple of them from
    the start of a block changes no bit. In a coupled kernel they are steps of the coarsest run."""
    path_rows: int = 0
    """If it is coupled: the Gaussians of one step."""
    released_source: str | None = field(default=None, compare=False, repr=False)
    """The same chain as release 0.1.0 wrote it, if that differs. Its samples are as good."""

    @cached_property
    def name(self) -> str:
        """Of its machine code, which is cheap to make again. Runs do not depend on it."""
        return digest(self.source, _runtime_digest())

    @property
    def seconds(self) -> float:
        """A rough time for one step of one replica, in a full batch on a recent processor."""
        return max(self.cost, 1) * 2e-11

    @property
    def registers(self) -> int:
        """How many registers of replicas to keep in flight.

        A small kernel is a short chain of dependent operations, and needs several to keep the
        processor busy. A large one has enough to do with one, unless it is a loop with a short
        body, which also reads its data once for all of them.
        """
        looped = len(self.data) > 0 and self.noise_rows < 100_000
        return 8 if self.cost < 120 else 4 if self.cost < 1500 or looped else 1

    def width(self, replicas: int) -> int:
        """How many replicas to hold at once. It changes the speed, and never a result."""
        return min(machine.register_lanes() * self.registers, lanes_for(replicas))

    def compile(self, width: int, folder: Path | None) -> Callable[..., None]:
        """The kernel for `width` lanes, from the cache in `folder` if it is there and whole."""
        return machine.load(
            self.source, width, _runtime_digest(), folder and folder.resolve() / self.name
        )


def lanes_for(replicas: int) -> int:
    """The most lanes that this many replicas can use."""
    return 1 if replicas == 1 else min(WIDEST, max(4, 1 << (replicas - 1).bit_length()))


def _aligned(rows: int, width: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(rows * width + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + rows * width].reshape(rows, width)


class Batch:
    """Replicas `first` to `first + width`. Its three arrays are all that a run needs to resume."""

    def __init__(
        self,
        kernel: Kernel,
        cache: Path | None,
        width: int,
        start: Sequence[float],
        key: str,
        first: int,
        path: BrownianPath | None = None,
    ) -> None:
        self.kernel, self.width = kernel, width
        self.state = _aligned(kernel.dimension, width)
        self.state[:] = np.array(start)[:, None]
        keys = [key, *(path.streams if path else ())]
        self.streams = np.vstack([seed_streams(name, first, width) for name in keys])
        self.faults = np.zeros((2, width))
        """The step by which each replica was lost, or 0; and whether an implicit solve failed."""
        self._advance = kernel.compile(width, cache)
        rows = kernel.noise_rows + len(kernel.data) // width + 1
        header, room = path.layout(kernel.chunk * kernel.path_rows) if path else ([], 0)
        self._noise = _aligned(rows + room, width).ravel()
        self._noise[kernel.noise_rows * width :][: len(kernel.data)] = kernel.data
        self._noise[rows * width :][: len(header)] = header

    def blank(self, blocks: int) -> np.ndarray:
        """Zero sums, indexed [block, accumulator, replica]."""
        count = self.kernel.accumulators
        return _aligned(blocks * count, self.width).reshape(blocks, count, self.width)

    def advance(self, edges: np.ndarray, step: float, decay: float = 0.0) -> np.ndarray:
        """Sums between neighbouring `edges`, indexed [replica, accumulator, block]."""
        sums = self.blank(len(edges) - 1)
        self.add_to(sums, edges, step, decay=decay)
        return sums.T

    def add_to(
        self,
        sums: np.ndarray,
        edges: np.ndarray,
        step: float,
        stops: Sequence[int] = (),
        decay: float = 0.0,
    ) -> np.ndarray:
        """Returns the states after `stops` blocks, indexed [replica, coordinate, stop]."""
        edges = np.ascontiguousarray(edges, np.int64)
        states = np.empty((len(stops), *self.state.shape))
        state, streams, noise, first_sum, faults, first_edge = (
            a.ctypes.data for a in (self.state, self.streams, self._noise, sums, self.faults, edges)
        )
        row = 8 * self.kernel.accumulators * self.width
        for i, (a, b) in enumerate(itertools.pairwise([0, *stops, len(edges) - 1])):
            summed, edge = first_sum + row * a, first_edge + 8 * a
            self._advance(state, streams, noise, summed, faults, edge, b - a, step, decay)
            states[i : i + 1] = self.state
        return states.T


def batches(
    kernel: Kernel,
    cache: Path | None,
    start: Sequence[float],
    key: str,
    replicas: int,
    path: BrownianPath | None = None,
) -> Iterator[Batch]:
    """Batches that hold the first `replicas` replicas, and a few more if the last is not full."""
    width = kernel.width(replicas)
    return (Batch(kernel, cache, width, start, key, k, path) for k in range(0, replicas, width))
