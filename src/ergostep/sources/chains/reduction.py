"""One run's shards, read as a stream and reduced to what the estimates need."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ergostep.analysis.average import Average, Theory, average
from ergostep.analysis.derived import Integral, Samples, of_mean
from ergostep.analysis.moments import Moments
from ergostep.schemes.chain import ACCEPTED, Chain
from ergostep.schemes.key import MethodKey
from ergostep.sources.chains.lattice import (
    COARSE,
    FINE,
    SERIES_REPLICAS,
    coarsen,
    lattice_of,
    series_lattice,
)
from ergostep.sources.chains.run import Run
from ergostep.sources.chains.shard import Shard
from ergostep.sources.chains.simulation import Simulation
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import AverageRow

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

    def __init__(
        self, run: Run, replicas: int, shards: Iterable[Shard], jointly: bool = False
    ) -> None:
        """If accumulators are to be used `jointly`, more replicas' blocks are kept."""
        shards = iter(shards)
        leading = next(shards)
        self.run = run = replace(run, released=leading.released)
        self.replicas, self.counts = replicas, np.diff(run.edges(FINE))
        self._coarse_counts = np.diff(run.edges(COARSE))
        self.moments = [Moments(self._coarse_counts) for _ in range(run.kernel.accumulators)]
        self.losses, self.seconds, self.lane_steps = _Losses(), 0.0, 0.0
        fine, self._states, self._burning = [], list[np.ndarray](), list[np.ndarray]()
        self._coarse, self._series = list[np.ndarray](), list[np.ndarray]()
        # All replicas' series are cut as the last one's is.
        last = min(replicas, SERIES_REPLICAS) - 1
        self._unit, self._whole = (
            series_lattice(last).unit(run.ticks),
            lattice_of(last).whole(run.ticks),
        )
        for stored in itertools.chain([leading], shards):
            self.seconds += stored.seconds
            self.lane_steps += stored.lane_steps
            # A shard may be left from a study with more replicas.
            shard = stored.part(stored.first, min(stored.stop, replicas))
            self.burn_steps, self.burn_in = shard.burn_steps, shard.burn_steps * run.step
            self.losses.add(shard.faults, run.step)
            if len(shard.fine):
                fine.append(np.add.reduceat(shard.fine, FINE.starts(run.ticks), axis=2))
            coarse = np.add.reduceat(shard.coarse, COARSE.starts(run.ticks), axis=2)
            self._burning += [shard.burning] * bool(len(shard.burning))
            self._states += [shard.fine_states, shard.coarse_states]
            if jointly and shard.first < SERIES_REPLICAS:
                self._coarse.append(coarse[: SERIES_REPLICAS - shard.first])
                for k, cells in enumerate(shard.series, shard.first):
                    whole = cells[:, : self._whole // series_lattice(k).unit(run.ticks)]
                    self._series.append(coarsen(whole, self._whole // self._unit))
            for k, moments in enumerate(self.moments):
                moments.add(coarse[:, k])
        self.fine = np.concatenate(fine)

    @cached_property
    def joint(self) -> tuple[np.ndarray, np.ndarray]:
        """Nearly all replicas' sums, as [replica, accumulator, block], and the blocks' steps."""
        if self.replicas == len(self.fine):
            return self.fine, self.counts
        return np.concatenate(self._coarse), self._coarse_counts

    def samples(self, accumulator: int, integral: Integral | None = None) -> Samples:
        sums, counts = self.joint
        if integral is None:
            more = self.replicas > len(sums)
            return of_mean(
                sums[:, accumulator],
                counts,
                self.moments[accumulator].mean().mean if more else None,
            )
        series = np.array([rows[self.run.series.index(accumulator)] for rows in self._series])
        run, lattice = self.run, FINE if self.replicas == len(self.fine) else COARSE
        steps = np.diff(run.steps_at(np.arange(0, self._whole + 1, self._unit)))
        starts = lattice.starts(run.ticks) * (lattice.unit(run.ticks) // self._unit)
        found = integral.samples(series, steps, run.step, starts)
        # The series lacks the cell that the run's end cut short.
        return replace(found, centred=found.centred * (counts.sum() / steps.sum()))

    def course(self, accumulator: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Block means over the first replicas, their edges in time, and how many are the
        burn-in."""
        sums, counts, start = self.fine[:, accumulator].mean(axis=0), self.counts, self.burn_steps
        if self._burning and self.burn_steps:
            sums = np.append(np.concatenate(self._burning)[:, accumulator].mean(axis=0), sums)
            counts, start = np.append(np.diff(self.run.burn_edges(start)), counts), 0
        edges = np.cumsum([start, *counts]) * self.run.step
        return sums / counts, edges, len(counts) - len(self.counts)

    def states(self, cache: Path | None) -> np.ndarray:
        """States along the paths, indexed [row of the kernel, state].

        Shards of format 1 kept none, so then about a second's worth of the run is replayed.
        """
        # Fine ones first, in an order that does not depend on the shards.
        arrays = [a for a in (*self._states[::2], *self._states[1::2]) if a.size]
        if not arrays:
            replicas, run = min(self.replicas, 64), self.run
            length = min(run.length, math.ceil(1 / (64 * run.kernel.seconds)))
            burn = min(self.burn_steps, length)
            shard = Simulation(
                replace(run, length=length, released=False), 0, replicas, burn, cache
            ).finish()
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
