"""Simulating one shard. Its job loads neither pandas nor the model's formulas."""

import math
from pathlib import Path

from ergostep.files import write_text
from ergostep.records import ReferenceRow
from ergostep.simulate.kernel import Kernel
from ergostep.simulate.run import Run, choose_burn_steps
from ergostep.simulate.shard import Simulation
from ergostep.simulate.store import write_shard
from ergostep.tables import read_rows


def compile_kernel(kernel: Kernel, replicas: int, listing: Path) -> None:
    """Fill the cache beside `listing`, which gets the source for people to read."""
    kernel.compile(kernel.width(replicas), listing.parent)
    write_text(listing, kernel.source)


def simulate_shard(
    run: Run, first: int, stop: int, cache: Path, reference: Path | None, path: Path
) -> None:
    gap = read_rows(reference.parent, ReferenceRow)[0].spectral_gap if reference else math.nan
    checkpoint = path.with_suffix(".checkpoint")
    simulation = Simulation(run, first, stop, choose_burn_steps(run, gap, cache), cache)
    write_shard(path, simulation.finish(checkpoint))
    checkpoint.unlink(missing_ok=True)
