"""One series from another simulator, read once and turned into averages."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ergostep.analysis.average import Average, average
from ergostep.analysis.blocks import Estimate, transient_blocks
from ergostep.analysis.derived import Integral, estimate, of_mean
from ergostep.analysis.stationarity import drift_of, is_running_mean
from ergostep.errors import StudyError
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import Expr, substitute, symbols_of
from ergostep.quantities.histogram import Histogram
from ergostep.sources.chains.lattice import SERIES_VALUES, block_edges
from ergostep.sources.chains.run import count_steps
from ergostep.sources.files.blocks import block_sums, even_chunks
from ergostep.sources.files.clock import Timeline, find_clock
from ergostep.sources.files.reader import open_series, reading
from ergostep.sources.files.screen import Screen
from ergostep.stages.histogram import Bin, bins_of
from ergostep.stages.trace import trace_rows
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import AverageRow, TraceRow
from ergostep.study.study import SeriesFile, SeriesStudy

_BLOCKS = 8192


def average_series(
    sums: np.ndarray, counts: np.ndarray, interval: float, burn_in: float
) -> Average:
    """One trajectory's blocks, merged into a power of two of them."""
    starts = block_edges(len(counts))[:-1]
    return average(
        np.add.reduceat(sums, starts)[None], np.add.reduceat(counts, starts), interval, burn_in
    )


class Trajectory:
    """One file, read once. Unless it has a `failure`, `sums` and `counts` are past its burn-in."""

    def __init__(self, study: SeriesStudy, file: SeriesFile) -> None:
        self.study, self.file, self.failure = study, file, file.failure
        self.time = self.burn_in = 0.0
        self.notes: list[str] = []
        if not self.failure:
            with reading(file.path):
                self._read()

    def _read(self) -> None:
        study, file = self.study, self.file
        self.reader = reader = open_series(file.path, file.run)
        self.functions = dict(study.columns.functions)
        self.functions |= {
            k: e for histogram in study.histograms for k, e in histogram.below.items()
        }
        self.screen, self.timeline = Screen(len(file.columns)), Timeline()
        skipped, clocks = count_steps(study.burn_in or 0.0, file.interval), find_clock(reader)
        # The row at step 0 is the start that the engine was given, and no sample.
        skipped, clock = max(skipped, clocks.begins_at_start), clocks.column
        if clock is None:
            rows = even_chunks(reader.rows(file.columns or [0]), skipped)
        else:
            kept = self.timeline(reader.rows([clock, *file.columns]), skipped)
            rows = even_chunks(values[:, 1:] for values in kept)
        integrals = any(a.integral for d in study.derived.values() for a in d.atoms.values())
        sums, counts = block_sums(
            self._values(rows), len(self.functions), SERIES_VALUES if integrals else _BLOCKS
        )
        self.notes = [*reader.notes, *self.timeline.notes(file.path.name)]
        self.failure = reader.failure
        if not self.failure and (found := self.screen.blown_up()):
            self.failure = (
                f"{list(study.columns.symbols.values())[found[0]]} reaches {found[1]:.3g}"
            )
        if self.failure:
            return
        if not len(counts):
            raise StudyError(
                f"{file.path}: no row is left after a burn-in of {skipped:,} rows. Lower "
                "burn_in, or "
                "give `interval`, the time between rows."
            )
        self.whole = dict(zip(self.functions, sums / counts, strict=True))
        # What is no sample has no transient either, and must not cut the others short.
        sound = [
            sums[i] for i, name in enumerate(study.columns.functions) if self._kind(name) == OK
        ]
        cut = (
            max((transient_blocks(s, counts) for s in sound), default=0)
            if study.burn_in is None
            else 0
        )
        self.sums, self.counts = dict(zip(self.functions, sums[:, cut:], strict=True)), counts[cut:]
        self.starts = block_edges(len(self.counts))[:-1]
        line = self.timeline
        spacing = file.interval * (1 if line.is_even else line.elapsed / line.rows / line.spacing)
        self.burn_in = skipped * file.interval + int(counts[:cut].sum()) * spacing
        self.time = int(self.counts.sum()) * spacing
        self._edges, self._cut = skipped * file.interval + np.cumsum([0, *counts]) * spacing, cut

    def trace(self, name: str) -> list[TraceRow]:
        if name not in self.whole:
            return []
        row = AverageRow(
            method=self.file.key,
            step=self.file.step,
            observable=name,
            time=0,
            burn_in=0,
            replicas=1,
        )
        return list(trace_rows(row, self.whole[name], self._edges, self._cut))

    def _values(self, chunks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        columns, previous = self.study.columns, None
        for chunk in chunks:
            given = dict(
                zip(columns.symbols, self.screen(chunk[: len(columns.symbols)]), strict=True)
            )
            if columns.rates:
                places = evaluate(list(columns.rates.values()), given)
                before = 2 * places[:, :1] - places[:, :2][:, -1:] if previous is None else previous
                given |= zip(
                    columns.rates, np.diff(places, prepend=before) / self.file.interval, strict=True
                )
                previous = places[:, -1:]
            values = evaluate(list(self.functions.values()), given).reshape(len(self.functions), -1)
            yield np.broadcast_to(values, (len(values), chunk.shape[1]))

    def _kind(self, name: str) -> Status:
        """Why its values are no samples, if they are not."""
        means, function = self.whole[name], self.functions[name]
        if not np.isfinite(means).all():
            return Status(
                Cause.NOT_FINITE,
                f"the formula has no finite value in some rows of {self.file.path.name}",
            )
        parts = np.add.reduceat(means, starts := block_edges(len(means))[:-1]) / np.diff(
            starts, append=len(means)
        )
        if is_running_mean(parts):
            return Status(
                Cause.NO_SAMPLES,
                f"in {self.file.path.name} it behaves as a running mean, whose spread says "
                "nothing of "
                "its error. Write the instantaneous value instead, as with `ave one`",
            )
        for i, (x, label) in enumerate(self.study.columns.symbols.items()):
            period = self.screen.period(i, self.reader.periods.get(self.file.columns[i]))
            if period and self._feels_the_cut(function, x, period):
                return Status(
                    Cause.NO_SAMPLES,
                    f"{label} is an angle that jumps at its cut, so the result depends on "
                    "where that "
                    f"lies. Use its cosine and sine, or atan2(mean(sin({label})), "
                    f"mean(cos({label}))) in radians",
                )
        return OK

    def _feels_the_cut(self, function: Expr, x: Expr, period: float) -> bool:
        columns = self.study.columns
        (function,) = substitute([function], columns.rates)
        if x not in symbols_of([function]):
            return False
        point = dict(zip(columns.symbols, self.screen.head, strict=True))
        here, there = (
            evaluate([function], point | {x: point[x] + shift})[0] for shift in (0, period)
        )
        ends = evaluate(
            [function],
            point
            | {
                x: np.array(
                    [
                        [self.screen.low[list(point).index(x)]],
                        [self.screen.high[list(point).index(x)]],
                    ]
                )
            },
        )[0]
        # x^2 and abs(x) are not periodic, and yet have no jump at the cut.
        return bool(
            np.abs(here - there).max() > 1e-6 * np.ptp(here)
            and np.abs(ends[0] - ends[1]).max() > 0.1 * np.ptp(here)
        )

    def _plain(self, name: str) -> Average:
        if (status := self._kind(name)).cause is Cause.NOT_FINITE:
            return Average(Estimate(math.nan, math.nan, 1), status)
        found = average_series(self.sums[name], self.counts, self.file.interval, self.burn_in)
        if (
            status == OK
            and found.status != OK
            and (change := drift_of(self.sums[name] / self.counts))
        ):
            status = Status(
                Cause.DRIFTS,
                f"it changes steadily, by {change:.3g} over {self.file.path.name}. Equilibrate for "
                "longer, add a thermostat, or measure its rate with velocity(...)",
            )
        return found if status == OK else replace(found, status=status)

    def average(self, name: str) -> Average:
        if (derived := self.study.derived.get(name)) is None:
            return self._plain(name)
        atoms, interval = list(derived.atoms.values()), self.file.interval
        counts = np.add.reduceat(self.counts, self.starts)
        statuses = [self._plain(atom.name).status for atom in atoms]
        if derived.dynamic and not self.timeline.is_even:
            text = (
                f"the rows of {self.file.path.name} are not evenly spaced in time. Use a part "
                "that is"
            )
            statuses.append(Status(Cause.IRREGULAR, text))
        status = next((status for status in statuses if status != OK), OK)
        if status.cause is Cause.NOT_FINITE:
            return Average(Estimate(math.nan, math.nan, 1), status)
        samples = [
            Integral().samples(self.sums[atom.name][None], self.counts, interval, self.starts)
            if atom.integral
            else of_mean(np.add.reduceat(self.sums[atom.name], self.starts)[None], counts)
            for atom in atoms
        ]
        found = estimate(derived, samples, counts, interval, self.burn_in)
        return found if status == OK else replace(found, status=status)

    def bins(self, histogram: Histogram) -> list[Bin]:
        below = np.add.reduceat(np.array([self.sums[k] for k in histogram.below]), self.starts, 1)
        return list(bins_of(histogram, below[:, None], np.add.reduceat(self.counts, self.starts)))
