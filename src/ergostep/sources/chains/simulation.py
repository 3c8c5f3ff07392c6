"""Simulating a shard: batch after batch, going on from earlier work where there is some."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ergostep.sources.chains.batch import BatchSimulation
from ergostep.sources.chains.lattice import DETAILED_REPLICAS
from ergostep.sources.chains.run import Run
from ergostep.sources.chains.shard import Shard, joined

Earlier = Callable[[int], tuple[Shard, int] | None]
"""Gives a shorter run's shard that holds this replica, and that run's length."""


class Simulation:
    """Of the replicas `first` to `stop`."""

    batch_type = BatchSimulation

    def __init__(
        self,
        run: Run,
        first: int,
        stop: int,
        burn_steps: int,
        cache: Path | None,
        earlier: Earlier = lambda replica: None,
    ) -> None:
        self.run = run
        self.first = first
        self.stop = stop
        self.burn_steps = burn_steps
        self.cache = cache
        self.earlier = earlier
        self.width = run.kernel.width(stop - first)
        self.done: list[Shard] = []
        self.open: BatchSimulation | None = None

    @property
    def _next_replica(self) -> int:
        return self.done[-1].stop if self.done else self.first

    @property
    def share_done(self) -> float:
        replicas: float = self._next_replica - self.first
        if self.open:
            replicas += self.open.count * self.open.position / (self.burn_steps + self.run.length)
        return replicas / (self.stop - self.first)

    def finish(self, between_calls: Callable[[], None] = lambda: None) -> Shard:
        """`between_calls` is called about ten times a second."""
        while self._next_replica < self.stop:
            self.open = self.open or self._next_batch()
            if part := self.open.advance():
                self.done.append(part)
                self.open = None
            between_calls()
        return joined(self.done)

    def _next_batch(self) -> BatchSimulation:
        first = self._next_replica
        stop = min(first + self.width, self.stop)
        if first < DETAILED_REPLICAS:
            stop = min(stop, DETAILED_REPLICAS)
        shard, length = self.earlier(first) or (None, 0)
        if shard is None or shard.burn_steps != self.burn_steps or shard.faults.any():
            return self.batch(first, stop, self.width)
        stop = min(stop, shard.stop)
        batch = self.batch(first, stop, self.width)
        batch.go_on_from(shard.part(first, stop), replace(self.run, length=length).ticks)
        return batch

    def batch(self, first: int, stop: int, width: int) -> BatchSimulation:
        return self.batch_type(self.run, first, stop, self.burn_steps, width, self.cache)
