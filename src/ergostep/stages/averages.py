"""The tables that come from shards: `averages`, and those that go with it."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ergostep.analysis.agreement import reach
from ergostep.analysis.average import Average, Theory
from ergostep.analysis.coupled import Level
from ergostep.schemes.scheme import Method
from ergostep.sources.chains.run import Run
from ergostep.sources.chains.shard import Shard
from ergostep.stages.diagnosis import Diagnosis
from ergostep.stages.differences import coupled_rows
from ergostep.stages.extrapolation import estimate_of
from ergostep.stages.histogram import empty_bins, histogram_rows, with_references
from ergostep.stages.rung import Rung
from ergostep.stages.sampled import with_sampled
from ergostep.stages.trace import trace_rows
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import (
    AverageRow,
    BlockingRow,
    CostRow,
    DifferenceRow,
    ExactRow,
    HistogramRow,
    ReferenceRow,
    TraceRow,
)
from ergostep.storage.tables import Folder, Tables, read_rows, write_table
from ergostep.study.runs import ladders_of
from ergostep.study.study import ModelStudy


def write_averages(
    study: ModelStudy,
    shards_of: Callable[[Run, int], Iterable[Shard]],
    cache: Path | None,
    solved: Folder,
    folder: Folder,
) -> None:
    """`shards_of` gives that many replicas of a run, in order.

    `solved` holds the reference as it is before any sampling. The final one is written here.
    `folder` has the table `exact`.
    """
    references, rows = Tables(solved).references, _Rows()
    for method in study.methods:
        ladder, first = ladders_of(study)[method.key], len(rows.averages)
        for k, replicas in enumerate(ladder.replicas):
            shards = partial(_with_run, shards_of, replicas)
            rung = Rung(study.seen_by(method.scheme), ladder, k, replicas, shards)
            rows.add(rung, method, references, cache)
        if ladder.runs[0].path:
            rows.couple(study, first)
    rows.hold_against(read_rows(folder, ExactRow))
    final = [with_sampled(study, references[name], rows.averages) for name in study.observables]
    exact = [method.key for method in study.methods if method.scheme.unbiased]
    bins = with_references(rows.bins, read_rows(solved, HistogramRow), exact)
    write_table(folder, ReferenceRow, final, study.provenance)
    write_table(folder, AverageRow, rows.averages, study.provenance)
    write_table(folder, DifferenceRow, rows.differences, study.provenance)
    write_table(folder, TraceRow, rows.traces, study.provenance)
    write_table(folder, BlockingRow, rows.blocking, study.provenance)
    write_table(folder, CostRow, rows.costs, study.provenance)
    write_table(folder, HistogramRow, bins, study.provenance)


def _with_run(
    shards_of: Callable[[Run, int], Iterable[Shard]], replicas: int, run: Run
) -> tuple[Run, Iterable[Shard]]:
    return run, shards_of(run, replicas)


@dataclass
class _Rows:
    averages: list[AverageRow] = field(default_factory=list)
    blocking: list[BlockingRow] = field(default_factory=list)
    costs: list[CostRow] = field(default_factory=list)
    bins: list[HistogramRow] = field(default_factory=list)

    traces: list[TraceRow] = field(default_factory=list)
    differences: list[DifferenceRow] = field(default_factory=list)
    levels: dict[tuple[float, str], Level] = field(default_factory=dict)
    """Of the coupled ladder in hand, by step and observable."""

    def couple(self, study: ModelStudy, first: int) -> None:
        """The averages from `first` on are one ladder's."""
        for i, name in enumerate(study.observables):
            own = slice(first + i, None, len(study.observables))
            levels = [self.levels.pop((row.step, name), None) for row in self.averages[own]]
            self.averages[own], differences = coupled_rows(
                self.averages[own], levels, study.confidence
            )
            self.differences += differences

    def hold_against(self, exact: Iterable[ExactRow]) -> None:
        """Flags each average that is far from its scheme's exact mean, and what rests on it."""
        laws = {(law.method, law.step, law.observable): law for law in exact}
        flags = {}
        for row in self.averages:
            place = row.method, row.step, row.observable
            if place in laws and (status := _against_exact(row, laws[place])) != OK:
                flags[place] = status

        def flagged(row: Any, *steps: float) -> Any:
            statuses = (flags.get((row.method, h, row.observable)) for h in (row.step, *steps))
            return replace(row, status=next(filter(None, statuses), row.status))

        self.averages = list(map(flagged, self.averages))
        self.bins = list(map(flagged, self.bins))
        self.differences = [flagged(row, row.finer_step) for row in self.differences]

    def add(
        self, rung: Rung, method: Method, references: Mapping[str, ReferenceRow], cache: Path | None
    ) -> None:
        study, main, key = rung.study, rung.main, method.key
        rate, of_tests = main.acceptance(rung.ladders[()].chain)
        speed = main.lane_steps / max(rung.seconds, 1e-9)
        cost = CostRow(method=key, step=main.run.step, seconds=rung.seconds, steps_per_second=speed)
        self.costs.append(replace(cost, acceptance=rate))
        if rung.lost:
            rows = {name: rung.lost.row(key, name) for name in study.observables}
        else:
            rows = self._judged(rung, method, references, of_tests, cache)
        self.averages += rows.values()
        for histogram in study.histograms:
            bins = empty_bins(histogram) if rung.lost else rung.bins(histogram)
            self.bins += histogram_rows(rows[histogram.observable], bins)

    def _judged(
        self,
        rung: Rung,
        method: Method,
        references: Mapping[str, ReferenceRow],
        of_tests: Status,
        cache: Path | None,
    ) -> dict[str, AverageRow]:
        """A derived observable has the faults of its parts in the study's own run."""
        study, main, step = rung.study, rung.main, rung.main.run.step
        diagnosis = Diagnosis(study, method, main.run, main.states(cache))
        found, rows = dict[str, Average](), {}
        for name in (*study.quantities, *study.derived):
            quantity = study.quantities.get(name)
            altered = study.control_variates or bool(method.chain.accepted)
            theory = theory_of(references[name], altered or not quantity or quantity.is_rate)
            own = rung.average(name, theory)
            if quantity:
                own, parts = diagnosis.judge(own, references[name], of_tests), [name]
            else:
                parts = [atom.name for atom in study.derived[name].atoms.values()]
                own = replace(
                    own, status=next((s for p in parts if (s := found[p].status) != OK), own.status)
                )
            found[name] = own
            row = with_average(main.row(method.key, name), own, step, study.confidence)
            rows[name] = diagnosis.with_resolution(row, parts)
        for name in study.observables:
            self.blocking += blocking_rows(rows[name], found[name], step)
            if name in study.quantities:
                self.traces += trace_rows(
                    rows[name], *main.course(rung.ladders[()].chain.place(name))
                )
            if main.run.path and (level := rung.level(name, found[name])):
                self.levels[step, name] = level
        return {name: rows[name] for name in study.observables}


def _against_exact(row: AverageRow, law: ExactRow) -> Status:
    if not (row.status.trusted and row.std_error > 0):
        return OK
    start = 0.0 if math.isnan(row.finite_time_bias) else abs(row.finite_time_bias)
    if not abs(row.mean - law.mean) > reach(estimate_of(row)) + law.error + start:
        return OK
    return Status(
        Cause.DISAGREES,
        "the simulated average is far from the scheme's exact mean in the table `exact`. Run for "
        "longer, and if that stays so, please report it",
    )


def theory_of(reference: ReferenceRow, altered: bool) -> Theory | None:
    """Control variates and rejections change the variance and the start's bias."""
    if math.isnan(reference.spectral_gap):
        return None
    if altered:
        return Theory(math.nan, reference.spectral_gap, math.nan)
    return Theory(reference.asymptotic_variance, reference.spectral_gap, reference.psi_start)


def with_average(row: AverageRow, found: Average, spacing: float, confidence: float) -> AverageRow:
    """`spacing` is the time between samples."""
    low, high = found.estimate.interval(confidence)
    return replace(
        row,
        mean=found.estimate.mean,
        std_error=found.estimate.std_error,
        ci_low=low,
        ci_high=high,
        degrees_of_freedom=float(found.estimate.freedom),
        block_time=found.chosen.length * spacing if found.chosen else math.nan,
        finite_time_bias=found.finite_time_bias,
        status=found.status,
    )


def blocking_rows(row: AverageRow, found: Average, spacing: float) -> Iterator[BlockingRow]:
    """Scaled to all replicas, where only the first ones kept fine blocks."""
    chosen = found.chosen
    scale = found.estimate.std_error / chosen.std_error if chosen and chosen.std_error else 1.0
    for blocking in found.curve:
        yield BlockingRow(
            method=row.method,
            step=row.step,
            observable=row.observable,
            block_time=blocking.length * spacing,
            blocks=blocking.blocks,
            std_error=scale * blocking.std_error,
        )
