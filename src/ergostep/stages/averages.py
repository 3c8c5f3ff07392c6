"""The tables `averages`, `blocking`, `cost` and `reference`, from shards read as a stream."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ergostep.estimate.average import Average, Theory, average
from ergostep.estimate.moments import Moments
from ergostep.records import AverageRow, BlockingRow, CostRow, MethodKey, ReferenceRow
from ergostep.schemes.chain import ACCEPTED, Chain
from ergostep.simulate.run import Run, coarsen
from ergostep.simulate.shard import Shard, Simulation
from ergostep.simulate.store import read_shard
from ergostep.stages.diagnosis import Diagnosis
from ergostep.stages.sampled import with_sampled
from ergostep.status import OK, Cause, Status
from ergostep.study.runs import ladders_of
from ergostep.study.study import ModelStudy
from ergostep.tables import Tables, write_table

_LEAST_ACCEPTANCE = 0.05


@dataclass
class _Losses:
    count: int = 0
    unsolved: int = 0
    first: float = math.inf
    last: float = -math.inf

    def add(self, faults: np.ndarray, step: float) -> None:
        times = step * faults[faults[:, 0] > 0, 0]
        self.count += len(times)
        self.unsolved += int(faults[:, 1].sum())
        self.first = float(times.min(initial=self.first))
        self.last = float(times.max(initial=self.last))

    def status(self, replicas: int) -> Status:
        share = f"{self.count} of {replicas} replicas"
        when = f"the first by time {self.first:.3g} and the last by {self.last:.3g}"
        cause, what = Cause.DIVERGED, f"{share} blew up or stopped being finite"
        if self.unsolved:
            cause = Cause.SOLVE_FAILED
            what = f"in {share} the implicit equation had no unique solution"
        return Status(cause, f"{what}, {when}. Use a smaller step")


class Reduction:
    """One run's shards, taken in order of replica."""

    def __init__(self, run: Run, replicas: int, shards: Iterable[Shard]) -> None:
        self.run, self.replicas, self.counts = run, replicas, np.diff(run.edges)
        self.moments = [Moments(coarsen(self.counts)) for _ in range(run.kernel.accumulators)]
        self.losses, self.seconds, self.lane_steps = _Losses(), 0.0, 0.0
        fine, self._states = [], list[np.ndarray]()
        for shard in shards:
            # A shard may be left from a study with more replicas.
            wanted = slice(replicas - shard.first)
            self.burn_steps, self.burn_in = shard.burn_steps, shard.burn_steps * run.step
            self.losses.add(shard.faults[wanted], run.step)
            self.seconds += shard.seconds
            self.lane_steps += shard.lane_steps
            fine += [shard.fine[wanted]] if len(shard.fine) else []
            self._states += [a[wanted] for a in (shard.fine_states, shard.coarse_states)]
            for k, moments in enumerate(self.moments):
                moments.add(shard.coarse[wanted, k])
        self.fine = np.concatenate(fine)

    def states(self, cache: Path) -> np.ndarray:
        """States along the paths, indexed [row of the kernel, state].

        Shards of format 1 kept none, so then about a second's worth of the run is replayed.
        """
        # Fine ones first, in an order that does not depend on the shards.
        arrays = [a for a in (*self._states[::2], *self._states[1::2]) if a.size]
        if not arrays:
            replicas, run = min(self.replicas, 64), self.run
            length = min(run.length, math.ceil(1 / (64 * run.kernel.seconds)))
            burn = min(self.burn_steps, length)
            shard = Simulation(replace(run, length=length), 0, replicas, burn, cache).finish()
            arrays = [shard.fine_states, shard.coarse_states]
        states = np.hstack([np.hstack(list(array)) for array in arrays])
        return states[:, np.isfinite(states).all(axis=0)]

    def row(self, key: MethodKey, observable: str) -> AverageRow:
        """All but the estimate."""
        run, losses = self.run, self.losses
        return AverageRow(
            method=key,
            step=run.step,
            observable=observable,
            time=run.length * run.step,
            burn_in=self.burn_in,
            replicas=self.replicas,
            lost_replicas=losses.count,
            first_lost_time=losses.first,
            last_lost_time=losses.last,
            status=losses.status(self.replicas) if losses.count else OK,
        )

    def acceptance(self, chain: Chain) -> tuple[float, Status]:
        """The share of moves that were accepted, and whether the paths can be trusted with that."""
        if not chain.accepted or self.losses.count:
            return math.nan, OK
        accepted = self.fine[:, chain.place(ACCEPTED)]
        rate = float(accepted.sum() / (len(accepted) * self.run.length))
        if rate < _LEAST_ACCEPTANCE:
            text = (
                f"{100 * rate:.2g}% of the moves are accepted. Use a smaller step, or another start"
            )
            return rate, Status(Cause.RARELY_ACCEPTS, text)
        # A path that stands still for a sixteenth of the run is stuck where the step is too large.
        stuck = (coarsen(accepted) == 0) & (rate * coarsen(self.counts) > 50)
        if count := int(stuck.any(axis=1).sum()):
            text = (
                f"{count} of {len(accepted)} replicas accepted no move for a sixteenth of the run "
                "or more. Use a smaller step, a start nearer the mode, or barker"
            )
            return rate, Status(Cause.RARELY_ACCEPTS, text)
        return rate, OK

    def average(self, accumulator: int, theory: Theory | None) -> Average:
        sums = np.ascontiguousarray(self.fine[:, accumulator])
        return average(
            sums, self.counts, self.run.step, self.burn_in, theory, self.moments[accumulator]
        )


def write_averages(
    study: ModelStudy,
    shards: Mapping[str, Sequence[str | Path]],
    cache: Path,
    solved: Path,
    folder: Path,
) -> None:
    """`shards` has each run's files in order of replica, by the run's name.

    `solved` holds the reference as it is before any sampling. The final one is written here.
    """
    references = Tables(solved).references
    averages: list[AverageRow] = []
    blocking: list[BlockingRow] = []
    costs: list[CostRow] = []
    for method in study.methods:
        key, ladder = method.key, ladders_of(study)[method.key]
        for run in ladder.runs:
            reduction = Reduction(run, study.replicas, map(read_shard, shards[run.name]))
            seconds = reduction.seconds
            speed = reduction.lane_steps / max(seconds, 1e-9)
            rate, of_tests = reduction.acceptance(ladder.chain)
            cost = CostRow(method=key, step=run.step, seconds=seconds, steps_per_second=speed)
            costs.append(replace(cost, acceptance=rate))
            if reduction.losses.count:
                averages += [reduction.row(key, name) for name in study.observables]
                continue
            diagnosis = Diagnosis(study, method, run, reduction.states(cache))
            for name, reference in references.items():
                theory = theory_of(reference, study.control_variates or bool(ladder.chain.accepted))
                found = diagnosis.judge(
                    reduction.average(ladder.chain.place(name), theory), reference, of_tests
                )
                row = with_average(reduction.row(key, name), found, run.step, study.confidence)
                averages.append(diagnosis.with_resolution(row))
                blocking += blocking_rows(row, found, run.step)
    final = [with_sampled(study, row, averages) for row in references.values()]
    write_table(folder, ReferenceRow, final, study.provenance)
    write_table(folder, AverageRow, averages, study.provenance)
    write_table(folder, BlockingRow, blocking, study.provenance)
    write_table(folder, CostRow, costs, study.provenance)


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
