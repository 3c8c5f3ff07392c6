"""The tables `averages` and `blocking`, from another simulator's series."""

import itertools
import math
from pathlib import Path

import numpy as np

from ergostep.engines.reader import block_sums, open_series
from ergostep.errors import StudyError
from ergostep.estimate.average import Average, average, pool
from ergostep.estimate.blocks import transient_blocks
from ergostep.records import AverageRow, BlockingRow, CostRow, HistogramRow
from ergostep.simulate.run import block_edges, count_steps
from ergostep.stages.averages import blocking_rows, with_average
from ergostep.study.study import SeriesFile, SeriesStudy
from ergostep.tables import write_table


def average_series(
    sums: np.ndarray, counts: np.ndarray, interval: float, burn_in: float
) -> Average:
    """One trajectory's blocks, merged into a power of two of them."""
    starts = block_edges(len(counts))[:-1]
    return average(
        np.add.reduceat(sums, starts)[None], np.add.reduceat(counts, starts), interval, burn_in
    )


def write_series_averages(study: SeriesStudy, folder: Path) -> None:
    groups: dict[tuple[int, float], list[SeriesFile]] = {}
    for file in study.files:
        groups.setdefault((study.keys.index(file.key), -file.step), []).append(file)
    averages: list[AverageRow] = []
    blocking: list[BlockingRow] = []
    for _, files in sorted(groups.items()):
        found, times, burn_ins, notes = zip(*(_read(study, file) for file in files), strict=True)
        first = files[0]
        for name, parts in zip(study.observables, zip(*found, strict=True), strict=True):
            row = AverageRow(
                method=first.key,
                step=first.step,
                observable=name,
                time=math.fsum(times) / len(files),
                burn_in=max(burn_ins),
                replicas=len(files),
                note="; ".join(itertools.chain(*notes)) or None,
            )
            averages.append(with_average(row, pool(parts, times), first.interval, study.confidence))
            blocking += blocking_rows(row, parts[0], first.interval)
    write_table(folder, AverageRow, averages, study.provenance)
    write_table(folder, BlockingRow, blocking, study.provenance)
    write_table(folder, HistogramRow, [], study.provenance)
    write_table(folder, CostRow, [], study.provenance)


def _read(study: SeriesStudy, file: SeriesFile) -> tuple[list[Average], float, float, list[str]]:
    """Each observable's average, the time averaged and discarded, and notes on the file."""
    reader, given = open_series(file.path), study.burn_in
    skipped = count_steps(given or 0.0, file.interval)
    sums, counts = block_sums(reader, file.columns, skipped)
    if not len(counts):
        raise StudyError(
            f"{file.path}: no row is left after a burn-in of {skipped:,} rows. Lower burn_in, or "
            "give `interval`, the time between rows."
        )
    cut = max(transient_blocks(column, counts) for column in sums) if given is None else 0
    burn_in = (skipped + int(counts[:cut].sum())) * file.interval
    found = [average_series(column[cut:], counts[cut:], file.interval, burn_in) for column in sums]
    return found, int(counts[cut:].sum()) * file.interval, burn_in, reader.notes
