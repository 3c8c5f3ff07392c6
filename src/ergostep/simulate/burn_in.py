"""Choosing a burn-in that the study leaves out."""

import math
from pathlib import Path

import numpy as np

from ergostep.simulate.batch import batches
from ergostep.simulate.run import Run, coarsen, edges_of

# The start's influence falls to exp(-16), or 1e-7, of what it was.
RELAXATIONS = 16
_PILOT_REPLICAS, _PILOT_BLOCKS = 16, 16


def choose_burn_steps(run: Run, gap: float, cache: Path) -> int:
    """The same for every shard of a run. It is at most ten times the averaged time."""
    if isinstance(run.burn, int):
        return run.burn
    if run.burn == "gap" and gap > 0:
        return min(math.ceil(float(f"{RELAXATIONS / gap:.2g}") / run.step), 10 * run.steps)
    return _pilot(run, cache)


def _pilot(run: Run, cache: Path) -> int:
    """Double a few separate trajectories until their second half shows no drift and no memory."""
    group = list(batches(run.kernel, cache, run.start, f"pilot {run.stream}", _PILOT_REPLICAS))
    done, more = 0, 128
    while done + more <= max(run.steps, 256):
        edges = done + edges_of(more, _PILOT_BLOCKS)
        sums = np.concatenate([batch.advance(edges, run.step) for batch in group])
        if not np.isfinite(sums).all() or (done and _settled(coarsen(sums, 8))):
            return done + more
        done += more
        more = done
    return run.steps


def _settled(sums: np.ndarray) -> bool:
    centred = sums - sums.mean(axis=(0, 2), keepdims=True)
    variance = np.mean(centred**2, axis=(0, 2)) + 1e-26 * np.mean(sums**2, axis=(0, 2))
    memory = np.mean(centred[..., 1:] * centred[..., :-1], axis=(0, 2))
    drift = centred[..., :2].mean(axis=(0, 2))
    return bool(np.all((memory <= 0.25 * variance) & (drift**2 * 2 * len(sums) <= 9 * variance)))
