"""The tables `averages`, `blocking` and `cost`, from shards read as a stream."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ergostep.estimate.average import NEVER_VARIED, Average, Theory, average
from ergostep.estimate.blocks import Estimate
from ergostep.estimate.moments import Moments
from ergostep.model.expression import Expr, corners
from ergostep.resolve.runs import Ladder, ladders_of
from ergostep.resolve.study import ModelStudy
from ergostep.simulate.run import Run, coarsen
from ergostep.simulate.shard import Shard
from ergostep.simulate.store import read_shards
from ergostep.status import is_unsound_model
from ergostep.tables import Row, read_rows, write_table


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

    def row(self, replicas: int) -> Row:
        what = "diverged: {} blew up or stopped being finite"
        if self.unsolved:
            what = "solve failed: in {} the implicit equation had no unique solution"
        when = f"the first by time {self.first:.3g} and the last by {self.last:.3g}"
        return {
            "lost_replicas": self.count,
            "first_lost_time": self.first,
            "last_lost_time": self.last,
            "status": (
                f"{what.format(f'{self.count} of {replicas} replicas')}, {when}. Use a smaller step"
            ),
        }


class Reduction:
    """One run's shards, taken in order of replica."""

    def __init__(self, run: Run, replicas: int, shards: Iterable[Shard]) -> None:
        self.run, self.counts = run, np.diff(run.edges)
        self.moments = [Moments(coarsen(self.counts)) for _ in range(run.kernel.summands)]
        self.losses, self.seconds, self.steps = _Losses(), 0.0, 0.0
        fine = []
        for shard in shards:
            # A shard may be left from a study with more replicas.
            wanted = slice(replicas - shard.first)
            self.burn_in = shard.burn_steps * run.step
            self.losses.add(shard.faults[wanted], run.step)
            self.seconds += shard.seconds
            self.steps += shard.lane_steps
            fine += [shard.fine[wanted]] if len(shard.fine) else []
            for k, moments in enumerate(self.moments):
                moments.add(shard.coarse[wanted, k])
        self.fine = np.concatenate(fine)

    def average(self, summand: int, theory: Theory | None) -> Average:
        sums = np.ascontiguousarray(self.fine[:, summand])
        return average(
            sums, self.counts, self.run.step, self.burn_in, theory, self.moments[summand]
        )


def write_averages(study: ModelStudy, shards: Sequence[Path], folder: Path) -> None:
    """A run's shards are those in the folder with its name."""
    files: dict[str, list[Path]] = {}
    for path in sorted(set(shards), key=lambda path: int(path.stem.partition("-")[0])):
        files.setdefault(path.parent.name, []).append(path)
    references = {row["observable"]: row for row in read_rows(folder, "reference")}
    tables: dict[str, list[Row]] = {"averages": [], "blocking": [], "cost": []}
    for key, ladder in ladders_of(study).items():
        for run in ladder.runs:
            reduction = Reduction(run, study.spec.replicas, read_shards(files[run.name]))
            for name, row in _rows(study, ladder, reduction, references):
                tables[name].append(key._asdict() | {"step": run.step} | row)
    for name, rows in tables.items():
        write_table(folder, name, rows, study.provenance)


def _rows(
    study: ModelStudy, ladder: Ladder, reduction: Reduction, references: Mapping[str, Row]
) -> Iterator[tuple[str, Row]]:
    run, replicas = reduction.run, study.spec.replicas
    speed = reduction.steps / max(reduction.seconds, 1e-9)
    yield "cost", {"seconds": reduction.seconds, "steps_per_second": speed}
    common = {"time": run.steps * run.step, "burn_in": reduction.burn_in, "replicas": replicas}
    for name, observable in study.observables.items():
        row = common | {"observable": name, "lost_replicas": 0}
        if reduction.losses.count:
            yield "averages", row | reduction.losses.row(replicas)
            continue
        found = reduction.average(
            ladder.summands[name], theory_of(references[name], study.spec.control_variates)
        )
        if _is_identity(study, observable.function, found):
            value = float(f"{study.model.at([observable.function], study.start)[0]:.15g}")
            found = Average(Estimate(value, 0.0, math.inf), finite_time_bias=0.0)
        elif is_unsound_model(references[name]["status"]):
            found = replace(found, status=references[name]["status"])
        elif found.status == NEVER_VARIED and _is_cancelled(study, observable.function):
            mean = found.estimate.mean
            found = Average(
                replace(found.estimate, std_error=1e-14 * abs(mean), freedom=30),
                finite_time_bias=0.0,
            )
        yield "averages", row | average_row(found, run.step, study.spec.confidence)
        yield from (
            ("blocking", level | {"observable": name}) for level in blocking_rows(found, run.step)
        )


def theory_of(reference: Row, controlled: bool) -> Theory | None:
    """Control variates change the variance and the start's bias, and leave the gap."""
    if math.isnan(reference["spectral_gap"]):
        return None
    if controlled:
        return Theory(math.nan, reference["spectral_gap"], math.nan)
    return Theory(
        reference["asymptotic_variance"], reference["spectral_gap"], reference["psi_start"]
    )


def _is_identity(study: ModelStudy, function: Expr, found: Average) -> bool:
    """Whether it is constant everywhere. An indicator that was never hit only looks so."""
    if function.uniform:
        return True
    return (
        found.status == NEVER_VARIED
        and not corners([function])
        and study.model.is_constant([function])
    )


def _is_cancelled(study: ModelStudy, function: Expr) -> bool:
    """Whether an exact control variate may have left only rounding."""
    return study.spec.control_variates and bool(study.model.diffusion) and not corners([function])


def interval(estimate: Estimate, confidence: float) -> Row:
    half = estimate.half_width(confidence)
    return {
        "mean": estimate.mean,
        "std_error": estimate.std_error,
        "ci_low": estimate.mean - half,
        "ci_high": estimate.mean + half,
    }


def average_row(found: Average, spacing: float, confidence: float) -> Row:
    return interval(found.estimate, confidence) | {
        "degrees_of_freedom": float(found.estimate.freedom),
        "block_time": found.chosen.length * spacing if found.chosen else math.nan,
        "finite_time_bias": found.finite_time_bias,
        "status": found.status,
    }


def blocking_rows(found: Average, spacing: float) -> list[Row]:
    """Scaled to all replicas, where only the first ones kept fine blocks."""
    scale = (
        found.estimate.std_error / found.chosen.std_error
        if found.chosen and found.chosen.std_error
        else 1.0
    )
    return [
        {
            "block_time": level.length * spacing,
            "blocks": level.blocks,
            "std_error": scale * level.std_error,
        }
        for level in found.levels
    ]
