"""A simulation's progress on disk: a line of JSON, its arrays as .npz, and a seal."""

import io
import json
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ergostep.files import SEAL, is_sealed, write_sealed
from ergostep.sources.chains.shard import Shard, joined
from ergostep.sources.chains.simulation import Simulation
from ergostep.storage.legacy import format_1

_FORMAT_VERSION = 2
_BATCH_ARRAYS = ("state", "streams", "faults")
# A large checkpoint must not take over the run, so it gets at most this share of the time.
_SAVING_SHARE = 0.05


def finish_with_checkpoints(
    simulation: Simulation,
    path: Path,
    stopping: Callable[[], bool] = lambda: False,
    every: float = 5.0,
) -> Shard:
    """Resumes from `path`, and saves to it every so many seconds. Once `stopping`, it saves and
    raises KeyboardInterrupt."""
    restore(simulation, path)
    due = time.monotonic() + every / 5

    def save_if_due() -> None:
        nonlocal due
        must_stop = stopping()
        began = time.monotonic()
        if must_stop or began > due:
            _save(simulation, path)
            due = time.monotonic() + max(every, (time.monotonic() - began) / _SAVING_SHARE)
        if must_stop:
            raise KeyboardInterrupt

    return simulation.finish(save_if_due)


def _identity(simulation: Simulation) -> list[Any]:
    run = simulation.run
    span = simulation.first, simulation.stop
    return [_FORMAT_VERSION, run.name, format_1.began(run), *span, simulation.burn_steps]


def _save(simulation: Simulation, path: Path) -> None:
    about: dict[str, Any] = {"identity": _identity(simulation), "share_done": simulation.share_done}
    arrays: dict[str, Any] = {}
    shards = {}
    if simulation.done:
        shards["done"] = joined(simulation.done)
        simulation.done = [shards["done"]]
    if batch := simulation.open:
        shards["open"] = batch.shard
        about["place"] = batch.began, batch.position
        arrays = {"sums": batch.sums} | {name: getattr(batch.lanes, name) for name in _BATCH_ARRAYS}
    for label, shard in shards.items():
        about[label] = shard.numbers() | format_1.mark(simulation.run)
        arrays |= {f"{label} {name}": array for name, array in shard.arrays().items()}
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **arrays)
    write_sealed(path, f"{json.dumps(about)}\n".encode() + file.getvalue() + SEAL.encode())


def restore(simulation: Simulation, path: Path) -> None:
    """A checkpoint that is missing or damaged costs only time: the run starts afresh."""
    try:
        raw = path.read_bytes()
        sealed = is_sealed(raw)
    except (OSError, ValueError):
        return
    if not sealed:
        format_1.restore(simulation, raw)
        return
    head, _, body = raw[: -len(SEAL)].partition(b"\n")
    about = json.loads(head)
    if about["identity"] == _identity(simulation):
        _resume(simulation, about, dict(np.load(io.BytesIO(body))))


def _resume(simulation: Simulation, about: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    def shard(label: str) -> Shard:
        prefix = f"{label} "
        names = [name for name in arrays if name.startswith(prefix)]
        return Shard.of(about[label], {name.removeprefix(prefix): arrays[name] for name in names})

    simulation.done = [shard("done")] if "done" in about else []
    if "open" not in about:
        return
    part = shard("open")
    began, position = about["place"]
    # The batch in progress keeps its width, even if this processor prefers another.
    simulation.open = batch = simulation.batch(part.first, part.stop, arrays["state"].shape[1])
    batch.begin(began)
    batch.shard = part
    batch.position = position
    batch.sums[...] = arrays["sums"]
    for name in _BATCH_ARRAYS:
        getattr(batch.lanes, name)[...] = arrays[name]


def share_done(checkpoint: Path) -> float:
    """Of the shard that is saving to this file. 0 if it cannot be told."""
    with suppress(OSError, ValueError, LookupError, TypeError), checkpoint.open("rb") as file:
        return float(json.loads(file.readline(10_000))["share_done"])
    return 0.0
