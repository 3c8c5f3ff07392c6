"""The tables `averages`, `blocking` and `histogram`, from another simulator's series."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ergostep.analysis.average import Average, pool
from ergostep.sources.files.trajectory import Trajectory
from ergostep.stages.averages import blocking_rows, with_average
from ergostep.stages.histogram import Bin, empty_bins, histogram_rows
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import (
    AverageRow,
    BlockingRow,
    CostRow,
    DifferenceRow,
    HistogramRow,
    TraceRow,
)
from ergostep.storage.tables import Folder, write_table
from ergostep.study.study import SeriesFile, SeriesStudy


def write_series_averages(study: SeriesStudy, folder: Folder) -> None:
    groups: dict[tuple[int, float], list[SeriesFile]] = {}
    for file in study.files:
        groups.setdefault((study.keys.index(file.key), -file.step), []).append(file)
    averages: list[AverageRow] = []
    blocking: list[BlockingRow] = []
    bins: list[HistogramRow] = []
    traces: list[TraceRow] = []
    for _, files in sorted(groups.items()):
        first, results, histograms = files[0], list[list[Average]](), []
        times, burn_ins, notes, failures = [], [], [], []
        for path in (Trajectory(study, file) for file in files):  # One is in memory at a time.
            times.append(path.time)
            burn_ins.append(path.burn_in)
            notes += path.notes
            if path.failure:
                failures.append(
                    f"{path.file.path.name} blew up: {path.failure}"
                    if not study.runs
                    else f"a run blew up or failed: {path.failure}"
                )
            else:
                traces += [
                    row for name in study.observables if not results for row in path.trace(name)
                ]
                results.append(list(map(path.average, study.observables)))
                histograms.append(list(map(path.bins, study.histograms)))
        rows = {}
        for k, name in enumerate(study.observables):
            rows[name] = AverageRow(
                method=first.key,
                step=first.step,
                observable=name,
                time=math.fsum(times) / len(files),
                burn_in=max(burn_ins),
                replicas=len(files),
                lost_replicas=len(failures) or None,
                note="; ".join(itertools.islice(dict.fromkeys(notes), 6)) or None,
                status=Status(Cause.DIVERGED, f"{failures[0]}. This step is left out")
                if failures
                else OK,
            )
            if not failures:
                parts = [result[k] for result in results]
                rows[name] = with_average(
                    rows[name], pool(parts, times), first.interval, study.confidence
                )
                blocking += blocking_rows(rows[name], parts[0], first.interval)
        for k, histogram in enumerate(study.histograms):
            found = (
                empty_bins(histogram) if failures else _pooled([h[k] for h in histograms], times)
            )
            row = rows[histogram.observable]
            # An angle's histogram is sound, though its mean is not.
            angle = row.status.cause is Cause.NO_SAMPLES and "angle" in row.status.explanation
            bins += histogram_rows(replace(row, status=OK) if angle else row, found)
        averages += rows.values()
    write_table(folder, AverageRow, averages, study.provenance)
    write_table(folder, BlockingRow, blocking, study.provenance)
    write_table(folder, HistogramRow, bins, study.provenance)
    write_table(folder, DifferenceRow, [], study.provenance)
    write_table(folder, TraceRow, traces, study.provenance)
    write_table(folder, CostRow, [], study.provenance)


def _pooled(histograms: Sequence[Sequence[Bin]], times: Sequence[float]) -> Iterator[Bin]:
    weights = np.array(times) / sum(times)
    for same in zip(*histograms, strict=True):
        densities, errors = np.nan_to_num([(b.density, b.std_error) for b in same]).T
        status = next((b.status for b in same if b.status != OK), OK)
        error = float(np.linalg.norm(weights * errors)) or math.nan
        yield replace(same[0], density=float(weights @ densities), std_error=error, status=status)
