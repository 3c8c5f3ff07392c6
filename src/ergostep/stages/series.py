"""The tables `averages` and `blocking`, from another simulator's series."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ergostep.errors import StudyError
from ergostep.estimate.average import Average, average, pool
from ergostep.estimate.transient import transient_blocks
from ergostep.resolve.study import SeriesFile, SeriesStudy
from ergostep.series.reader import block_sums, open_series
from ergostep.simulate.run import block_edges, count_steps
from ergostep.stages.averages import average_row, blocking_rows
from ergostep.tables import Row, write_table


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
    averages: list[Row] = []
    blocking: list[Row] = []
    for _, files in sorted(groups.items()):
        _add_rows(study, files, averages, blocking)
    for name, rows in (("averages", averages), ("blocking", blocking), ("cost", [])):
        write_table(folder, name, rows, study.provenance)


def _add_rows(
    study: SeriesStudy, files: Sequence[SeriesFile], averages: list[Row], blocking: list[Row]
) -> None:
    found, times, burn_ins, notes = zip(*(_read(study, file) for file in files), strict=True)
    note = "; ".join(note for listed in notes for note in listed) or None
    for name, parts in zip(study.observables, zip(*found, strict=True), strict=True):
        key = files[0].key._asdict() | {"step": files[0].step, "observable": name}
        row = average_row(pool(parts, times), files[0].interval, study.spec.confidence)
        about = {
            "time": math.fsum(times) / len(files),
            "burn_in": max(burn_ins),
            "replicas": len(files),
        }
        averages.append(key | row | about | {"note": note})
        blocking += [key | level for level in blocking_rows(parts[0], files[0].interval)]


def _read(study: SeriesStudy, file: SeriesFile) -> tuple[list[Average], float, float, list[str]]:
    """Each observable's average, the time averaged and discarded, and notes on the file."""
    reader, given = open_series(file.path), study.spec.burn_in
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
