"""Simulating a shard: batch after batch, going on from earlier work, with checkpoints."""

import io
import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ergostep.files import SEAL, is_sealed, write_sealed
from ergostep.sources.chains.lattice import DETAILED_REPLICAS
from ergostep.sources.chains.passage import BURNING, Passage
from ergostep.sources.chains.run import Run
from ergostep.sources.chains.shard import Shard, joined

_CHECKPOINT_VERSION = 2
_LIVE = ("state", "streams", "faults")

Earlier = Callable[[int], tuple[Shard, int] | None]
"""Gives a shorter run's shard that holds this replica, and that run's length."""


class Simulation:
    def __init__(
        self,
        run: Run,
        first: int,
        stop: int,
        burn_steps: int,
        cache: Path | None,
        earlier: Earlier = lambda replica: None,
    ) -> None:
        self.run, self.first, self.stop, self.burn_steps = run, first, stop, burn_steps
        self.cache, self.earlier, self.done = cache, earlier, list[Shard]()
        self.width = run.kernel.width(stop - first)
        self.passage: Passage | None = None

    @property
    def _next(self) -> int:
        return self.done[-1].stop if self.done else self.first

    @property
    def share_done(self) -> float:
        passage, steps = self.passage, self.burn_steps + self.run.length
        partly = passage.count * passage.position / steps if passage else 0.0
        return (self._next - self.first + partly) / (self.stop - self.first)

    def finish(
        self,
        checkpoint: Path | None = None,
        every: float = 5.0,
        stopping: Callable[[], bool] = lambda: False,
    ) -> Shard:
        """Run to the end, resuming from `checkpoint` and saving to it every so many seconds.

        Once `stopping`, it saves and raises KeyboardInterrupt.
        """
        if checkpoint:
            self.restore(checkpoint)
        due = time.monotonic() + every / 5
        while self._next < self.stop:
            self.passage = self.passage or self._begin()
            if part := self.passage.advance():
                self.done.append(part)
                self.passage = None
            if checkpoint and ((stop := stopping()) or time.monotonic() > due):
                began = time.monotonic()
                self._save(checkpoint)
                if stop:
                    raise KeyboardInterrupt
                # A large checkpoint must not take over the run.
                due = time.monotonic() + every * max(1, 4 * (time.monotonic() - began))
        return joined(self.done)

    def _begin(self) -> Passage:
        first = self._next
        stop = min(first + self.width, self.stop)
        stop = min(stop, DETAILED_REPLICAS) if first < DETAILED_REPLICAS else stop
        shard, length = self.earlier(first) or (None, 0)
        if shard is None or shard.burn_steps != self.burn_steps or shard.faults.any():
            return self._passage(first, stop, self.width)
        passage = self._passage(first, stop := min(stop, shard.stop), self.width)
        passage.go_on_from(shard.part(first, stop), replace(self.run, length=length).ticks)
        return passage

    def _passage(self, first: int, stop: int, width: int) -> Passage:
        return Passage(self.run, first, stop, self.burn_steps, width, self.cache)

    @property
    def _identity(self) -> list[Any]:
        run = self.run
        return [_CHECKPOINT_VERSION, run.name, run.released, self.first, self.stop, self.burn_steps]

    def _save(self, path: Path) -> None:
        self.done = [joined(self.done)] if self.done else []
        about: dict[str, Any] = {"identity": self._identity, "share_done": self.share_done}
        arrays, shards = dict[str, Any](), {"done": self.done[0]} if self.done else {}
        if passage := self.passage:
            batch, shards["open"] = passage.batch, passage.shard
            about["place"] = passage.began, passage.position
            arrays = {"sums": passage.sums} | {k: getattr(batch, k) for k in _LIVE}
        for label, shard in shards.items():
            about[label] = shard.numbers()
            arrays |= {f"{label} {name}": array for name, array in shard.arrays().items()}
        np.savez(file := io.BytesIO(), allow_pickle=False, **arrays)
        write_sealed(path, f"{json.dumps(about)}\n".encode() + file.getvalue() + SEAL.encode())

    def restore(self, path: Path) -> None:
        """A checkpoint that is missing or damaged costs only time: the run starts afresh."""
        try:
            sealed = is_sealed(raw := path.read_bytes())
        except (OSError, ValueError):
            return
        if sealed:
            head, _, body = raw[: -len(SEAL)].partition(b"\n")
            if (about := json.loads(head))["identity"] == self._identity:
                self._take(about, dict(np.load(io.BytesIO(body))))
        elif self.run.released:
            # A zip file with a wrong bit can fail in nearly any way.
            with suppress(Exception):
                self._take_released(dict(np.load(io.BytesIO(raw))))

    def _take(self, about: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        def shard(label: str) -> Shard:
            own = {k.partition(" ")[2]: v for k, v in arrays.items() if k.startswith(f"{label} ")}
            return Shard.of(about[label], own)

        self.done = [shard("done")] if "done" in about else []
        if "open" in about:
            part = shard("open")
            # The batch in progress keeps its width, even if this processor prefers another.
            self.passage = passage = self._passage(part.first, part.stop, arrays["state"].shape[1])
            passage.begin(about["place"][0])
            passage.shard, passage.position, passage.sums[...] = (
                part,
                about["place"][1],
                arrays["sums"],
            )
            for name in _LIVE:
                getattr(passage.batch, name)[...] = arrays[name]

    def _take_released(self, saved: dict[str, np.ndarray]) -> None:
        """Format 1 has the sums of the burn-in's blocks and the run's in one array."""
        version, burn_steps, done, block, lane_steps = map(int, saved["counts"])
        if (version, burn_steps, len(saved["lost"])) != (
            1,
            self.burn_steps,
            self.stop - self.first,
        ):
            return
        arrays = saved["coarse"], saved["fine"], saved["lost"]
        parts = [Shard(self.first, burn_steps, *arrays).part(self.first, self.first + done)]
        first, width = self.first + done, saved["state"].shape[1]
        stop = min(first + width, self.stop)
        passage = self._passage(first, stop, width)
        if (burning := len(passage.edges) - 1) <= block:
            passage.begin(0)
            passage.sums[...] = saved["sums"][..., burning:].T
        passage.position = int(passage.edges[block - burning * (passage.began != BURNING)])
        passage.shard.seconds, passage.shard.lane_steps = float(saved["seconds"]), lane_steps
        for name in _LIVE:
            getattr(passage.batch, name)[...] = saved[name]
        # A batch may no longer straddle two lattices, and such a one starts again.
        self.done = parts if done else []
        self.passage = None if first < DETAILED_REPLICAS < stop else passage


def share_done(checkpoint: Path) -> float:
    """Of the shard that is saving to this file. 0 if it cannot be told."""
    with suppress(OSError, ValueError, LookupError, TypeError), checkpoint.open("rb") as file:
        return float(json.loads(file.readline(10_000))["share_done"])
    return 0.0
