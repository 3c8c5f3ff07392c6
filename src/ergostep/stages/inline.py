"""The workflow's stages in the calling process, with no jobs."""

from collections.abc import Iterator
from pathlib import Path

from ergostep.sources.chains.run import Run, choose_burn_steps
from ergostep.sources.chains.shard import Shard
from ergostep.sources.chains.simulation import Simulation
from ergostep.stages.averages import write_averages
from ergostep.stages.bias import write_biases
from ergostep.stages.budget import write_budget
from ergostep.stages.exact import write_method
from ergostep.stages.extrapolation import write_extrapolation
from ergostep.stages.reference import write_reference
from ergostep.stages.safe import write_safe_steps
from ergostep.stages.series import write_series_averages
from ergostep.storage.records import ReferenceRow
from ergostep.storage.tables import Folder, read_rows, write_table
from ergostep.study.study import AnyStudy, ModelStudy, SeriesStudy

_SHARD_VALUES = 4_000_000

Kept = dict[str, list[tuple[Shard, int]]]
"""Shards from which later runs can go on, each with its run's length, by lineage."""


def solve(study: AnyStudy, folder: Folder, *, exact: bool = True) -> None:
    """The tables that need no simulation. Without `exact`, no scheme's own law is solved for."""
    write_reference(study, folder / "solved", folder)
    write_table(folder, ReferenceRow, read_rows(folder / "solved", ReferenceRow), study.provenance)
    parts = []
    if isinstance(study, ModelStudy):
        solved = study if exact else study.choosing(wants_reference=False)
        for i, method in enumerate(study.methods):
            parts.append(folder / f"method{i}")
            write_method(solved, method, parts[-1])
    write_biases(study, parts, folder, folder)


def estimate(study: AnyStudy, folder: Folder, cache: Path | None, kept: Kept | None = None) -> None:
    """The tables that follow those of `solve`."""
    if isinstance(study, SeriesStudy):
        write_series_averages(study, folder)
    else:
        gap = read_rows(folder / "solved", ReferenceRow)[0].spectral_gap

        def shards_of(run: Run, replicas: int) -> Iterator[Shard]:
            return _simulated(run, replicas, choose_burn_steps(run, gap, cache), cache, kept)

        write_averages(study, shards_of, cache, folder / "solved", folder)
    write_extrapolation(study, folder)
    write_budget(study, folder)
    write_safe_steps(study, folder)


def _simulated(
    run: Run, replicas: int, burn_steps: int, cache: Path | None, kept: Kept | None
) -> Iterator[Shard]:
    stored = (kept or {}).pop(run.lineage, [])

    def earlier(replica: int) -> tuple[Shard, int] | None:
        return next((pair for pair in stored if pair[0].first <= replica < pair[0].stop), None)

    size = 64 * max(1, _SHARD_VALUES // 64 // (32 * run.kernel.accumulators + run.kernel.dimension))
    for first in range(0, replicas, size):
        shard = Simulation(
            run, first, min(first + size, replicas), burn_steps, cache, earlier
        ).finish()
        if kept is not None:
            kept.setdefault(run.lineage, []).append((shard, run.length))
        yield shard
