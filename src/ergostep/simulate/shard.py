"""A shard: a range of one run's replicas, simulated with checkpoints."""

import itertools
import time
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ergostep.files import atomic
from ergostep.simulate.kernel import Batch
from ergostep.simulate.run import (
    COARSE_BLOCKS,
    DETAILED_REPLICAS,
    FINE_BLOCKS,
    SERIES_REPLICAS,
    Run,
    coarsen,
    edges_of,
    tracked_replicas,
)

_CHECKPOINT_VERSION = 2
_SLICE_SECONDS = 0.2


@dataclass
class Shard:
    """What is kept of replicas `first` onward. Sums are indexed [replica, accumulator, block]."""

    first: int
    burn_steps: int
    coarse: np.ndarray
    fine: np.ndarray
    """Only for those of the run's first DETAILED_REPLICAS that are in this shard."""
    faults: np.ndarray
    """For each replica, the step by which it was lost or 0, and whether a solve failed."""
    seconds: float = 0.0
    """Processor time spent in the kernel."""
    lane_steps: int = 0
    """The steps taken in that time, counting lanes that held no replica."""
    fine_states: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)))
    coarse_states: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)))
    """Of the run's tracked replicas, indexed [replica, coordinate, block]. Format 1 has none."""
    series: np.ndarray = field(default_factory=lambda: np.empty((1, 0, 0)))
    """Indexed [0, accumulator of `Run.series`, block], with each replica's blocks in turn."""


def series_starts(run: Run, first: int, stop: int) -> np.ndarray:
    """Where each replica's blocks begin in `Shard.series`, and where the last one's end."""
    kept = range(first, min(stop, SERIES_REPLICAS) if run.series else 0)
    return np.cumsum([0, *map(run.series_blocks, kept)])


class Simulation:
    def __init__(self, run: Run, first: int, stop: int, burn_steps: int, cache: Path) -> None:
        self.run, self.cache, self.count = run, cache, stop - first
        self.width = run.kernel.width(self.count)
        # Burn-in is cut into blocks too, since a checkpoint can fall only between blocks.
        burn = edges_of(burn_steps, min(1024, burn_steps // 4096 + 1))
        self.edges = np.concatenate([burn[:-1], burn_steps + run.edges])
        self.blocks = len(run.edges) - 1
        detailed = max(0, min(stop, DETAILED_REPLICAS) - first)
        accumulators, d = run.kernel.accumulators, run.kernel.dimension
        fine_states, coarse_states = (
            np.full((max(0, min(stop, most) - first), d, min(blocks, self.blocks)), np.nan)
            for most, blocks in zip(tracked_replicas(d), (FINE_BLOCKS, COARSE_BLOCKS), strict=True)
        )
        self._starts = series_starts(run, first, stop)
        self._parts = (len(run.finest_edges) - 1) // self.blocks
        self.shard = Shard(
            first,
            burn_steps,
            coarse=np.zeros((self.count, accumulators, min(COARSE_BLOCKS, self.blocks))),
            fine=np.zeros((detailed, accumulators, self.blocks)),
            faults=np.zeros((self.count, 2), np.int64),
            fine_states=fine_states,
            coarse_states=coarse_states,
            series=np.zeros((1, len(run.series), self._starts[-1])),
        )
        self.done = 0
        self._begin_batch()

    def _begin_batch(self) -> None:
        run = self.run
        first = self.shard.first + self.done
        self.batch = Batch(run.kernel, self.cache, self.width, run.start, run.stream, first)
        self.sums = np.zeros((self.width, run.kernel.accumulators, len(self.edges) - 1))
        self.position = 0

    def finish(self, checkpoint: Path | None = None, every: float = 5.0) -> Shard:
        """Run to the end, resuming from `checkpoint` and saving to it every so many seconds."""
        if checkpoint:
            self.restore(checkpoint)
        due = time.monotonic() + every / 5
        while self.done < self.count:
            self._advance()
            if checkpoint and time.monotonic() > due:
                self._save(checkpoint)
                due = time.monotonic() + every
        return self.shard

    @property
    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        return self.shard.fine_states, self.shard.coarse_states

    def _advance(self) -> None:
        shard, last = self.shard, len(self.edges) - 1
        length = _SLICE_SECONDS / (self.run.kernel.seconds * max(self.width, 16))
        reach = int(np.searchsorted(self.edges, self.edges[self.position] + length))
        end, burning = min(last, max(self.position + 1, reach)), last - self.blocks
        edges, parts = self.edges[self.position : end + 1], 1
        if self.run.series and self.position < burning:
            end, edges = min(end, burning), edges[: burning + 1 - self.position]
        elif self.run.series:
            end, parts = min(end, self.position + 64), self._parts
            span = slice((self.position - burning) * parts, (end - burning) * parts + 1)
            edges = shard.burn_steps + self.run.finest_edges[span]
        # Blocks of the averaged part that end within this slice, counted from 1.
        ending = np.arange(self.position, end) + 1 - (last - self.blocks)
        tracked = [
            a[self.done : self.done + self.width] for a in self._states if len(a) > self.done
        ]
        stride = min((self.blocks // a.shape[2] for a in tracked), default=self.blocks)
        stops = np.flatnonzero((ending > 0) & (ending % stride == 0))
        began = time.thread_time()
        sums, states = self.batch.trace(edges, self.run.step, (parts * (stops + 1)).tolist())
        shard.seconds += time.thread_time() - began
        if self.run.series and self.position >= burning:
            self._keep_series(sums, (self.position - burning) * parts)
            sums = coarsen(sums, end - self.position)
        for array in tracked:
            place, rest = np.divmod(ending[stops], self.blocks // array.shape[2])
            array[:, :, place[rest == 0] - 1] = states[: len(array), :, rest == 0]
        shard.lane_steps += int(edges[-1] - edges[0]) * self.width
        self.sums[:, :, self.position : end], self.position = sums, end

        count = min(self.width, self.count - self.done)
        lost = self.batch.faults[0, :count] > 0
        if end == last or lost.all():
            sums = np.where(lost[:, None, None], np.nan, self.sums[:count, :, -self.blocks :])
            rows = slice(self.done, self.done + count)
            shard.coarse[rows] = coarsen(sums)
            shard.fine[rows] = sums[: len(shard.fine[rows])]
            for k, own in self._series_of_batch():
                if own.shape[1] < self.blocks:
                    own[:] = coarsen(sums[k, list(self.run.series)], own.shape[1])
            shard.faults[rows] = self.batch.faults.T[:count]
            self.done += count
            self._begin_batch()

    def _series_of_batch(self) -> list[tuple[int, np.ndarray]]:
        """Each lane that keeps a series, with its part of the shard's."""
        spans = itertools.pairwise(self._starts[self.done : self.done + self.width + 1])
        return [(k, self.shard.series[0, :, a:b]) for k, (a, b) in enumerate(spans)]

    def _keep_series(self, sums: np.ndarray, first: int) -> None:
        for k, own in self._series_of_batch():
            if own.shape[1] >= self.blocks:
                merged = self.blocks * self._parts // own.shape[1]
                values = coarsen(sums[k, list(self.run.series)], sums.shape[2] // merged)
                own[:, first // merged :][:, : values.shape[1]] = values

    def _arrays(self) -> dict[str, np.ndarray]:
        shard, batch = self.shard, self.batch
        finished = {"coarse": shard.coarse, "fine": shard.fine, "lost": shard.faults}
        live = {"state": batch.state, "streams": batch.streams, "faults": batch.faults}
        finished |= dict(zip(("fine_states", "coarse_states"), self._states, strict=True))
        return finished | live | {"sums": self.sums, "series": shard.series}

    def _save(self, path: Path) -> None:
        shard = self.shard
        counts = [_CHECKPOINT_VERSION, shard.burn_steps, self.done, self.position, shard.lane_steps]
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez(
                file, allow_pickle=False, counts=counts, seconds=shard.seconds, **self._arrays()
            )

    def restore(self, path: Path) -> None:
        """A checkpoint that is missing or damaged costs only time: the run starts afresh."""
        try:
            with path.open("rb") as file, np.load(file) as archive:
                saved = dict(archive)
            version, burn_steps, done, position, lane_steps = map(int, saved["counts"])
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return
        if version > _CHECKPOINT_VERSION or burn_steps != self.shard.burn_steps:
            return
        self.done = done
        self.shard.seconds, self.shard.lane_steps = float(saved["seconds"]), lane_steps
        # The batch in progress keeps its width, even if this processor prefers another.
        self.width = saved["state"].shape[1]
        self._begin_batch()
        self.position = position
        for name, array in self._arrays().items():
            array[...] = saved.get(name, np.nan)  # Version 1 has no states.
