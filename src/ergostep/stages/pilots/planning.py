"""The runs of a study that has a tolerance and no time: a first plan, and each next one.

Later rounds only add replicas, time and finer steps, so that no finished work is lost.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from ergostep.analysis.blocks import MANY_REPLICAS
from ergostep.diagnostics.resolution import Resolution
from ergostep.errors import RunError
from ergostep.planning.outlook import Prospect
from ergostep.sources.chains.lattice import SERIES_REPLICAS
from ergostep.stages import inline
from ergostep.stages.extrapolation import covariance_of, estimate_of
from ergostep.stages.pilots.trial import stable_trial
from ergostep.status import Cause
from ergostep.storage.records import AverageRow, ExtrapolationRow
from ergostep.storage.tables import Memory, Tables
from ergostep.study.runs import ladders_of
from ergostep.study.study import ModelStudy, Plan

_MOST_ROUNDS, _MOST_LEVELS, _PILOT_SECONDS = 8, 12, 3.0
# With three, the truncation error would rest on the prior alone.
_FEWEST_LEVELS = 4
# The largest step, times the drift's fastest rate. Near 1 the bias leaves its expansion by an
# amount that the ladder cannot show, and intervals cover too seldom.
_TOP_STEP = 0.5
# Aiming a little inside the tolerance usually spares a round.
_AIM = 0.93
# Of a forecast over this many seconds, the first round spends only a part, to forecast again.
_LONG_SECONDS, _FIRST_SHARE = 10.0, 0.2
# Less work than this costs less than another round would, so it is not spared.
_CHEAP_SECONDS = 0.2
_LONGER = (Cause.TOO_SHORT, Cause.NOT_EQUILIBRATED, Cause.NEAR_ZERO)
_FINER = (Cause.STIFF, Cause.IRREGULAR, Cause.DISAGREES, Cause.TOO_FEW_STEPS, Cause.DIVERGED)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def first_steps(study: ModelStudy, cache: Path | None) -> tuple[float, float]:
    """The largest step worth trying, and a burn-in."""
    tops, burn_ins = [], []
    for method in study.methods:
        if not (found := stable_trial(study, method, study.steps[-1], cache)):
            raise RunError(
                f"{study.file.origin}: {method.key.label} diverges at every step that was tried. "
                "Check the model and its start."
            )
        trial, burn, _, states = found
        h = trial.run.step
        resolution = Resolution(method, h, states.reshape(len(states), -1))
        functions = study.seen_by(method.scheme).functions
        rate = np.nanmax([_TOP_STEP / (4 * h), *map(resolution.fastest_rate, functions)])
        tops.append(min(_TOP_STEP / rate, (study.model.period or math.inf) / 8))
        burn_ins.append(burn * h)
    unit = 10.0 ** math.floor(math.log10(top := min(tops)))
    top = _rounded(unit * max(k for k in (1, 1.6, 2, 3.2, 4, 6.4, 8) if k * unit <= top * 1.001))
    return top, _rounded(max(burn_ins)) if study.written.burn_in is None else study.written.burn_in


def seconds_of(study: ModelStudy, plan: Plan) -> float:
    """Roughly, and the same on every machine."""
    steps = (plan.time + plan.burn_in) * np.array(plan.replicas) / plan.steps
    return float(_step_seconds(study) @ steps.sum(axis=1))


def _step_seconds(study: ModelStudy) -> np.ndarray:
    ladders = ladders_of(study).values()
    return np.array([own.runs[0].kernel.seconds * (1 + len(own.shifted)) for own in ladders])


def first_plan(study: ModelStudy, top: float, burn_in: float, cache: Path | None) -> Plan:
    steps = study.written.steps or [top / 2**k for k in range(5)]
    fewest = max(study.replicas, MANY_REPLICAS)

    def plain(steps: list[float]) -> Plan:
        time = _rounded(max(2 * burn_in, 256 * steps[0]))
        return Plan(steps, time, burn_in, [[fewest] * len(steps)] * len(study.methods))

    if not study.written.steps and seconds_of(study, plain(steps)) > _PILOT_SECONDS:
        steps = steps[:-1]
    pilot, folder = study.choosing(plan=plain(steps), seed=f"pilot {study.seed}"), Memory()
    inline.solve(pilot.choosing(wants_reference=False), folder)
    inline.estimate(pilot, folder, cache)
    chosen = _Choice.of(pilot, plain(steps), Tables(folder), free=True)
    if not chosen.prospects:
        return plain(steps)
    if (plan := chosen.best()).forecast < _CHEAP_SECONDS:
        plan = replace(chosen.best(2), forecast=plan.forecast)
    if plan.forecast > _LONG_SECONDS and plan.forecast < study.written.work_limit:
        return replace(chosen.part_of(plan, _FIRST_SHARE), forecast=plan.forecast, round=0)
    return replace(_affordable(chosen, plan), round=0)


def next_plan(study: ModelStudy, tables: Tables) -> Plan | None:
    """None once the tolerance is reached, or cannot be."""
    if not (plan := study.plan) or plan.round >= _MOST_ROUNDS:
        return None
    causes = {r.status.cause for r in tables(ExtrapolationRow) if study.tolerance(r.observable)}
    later = replace(plan, round=plan.round + 1)
    if Cause.HEAVY_TAILS in causes and study.control_variates and plan.round < 2:
        # What control variates leave has long tails, which longer blocks average out.
        later = replace(later, time=8 * plan.time)
    elif not causes.isdisjoint(_LONGER):
        burn_in = plan.burn_in * (1 if study.written.burn_in is not None else 4)
        later = replace(later, time=4 * plan.time, burn_in=burn_in)
    elif not causes.isdisjoint(_FINER) and not study.written.steps:
        steps, fewest = [*plan.steps, plan.steps[-1] / 2], max(study.replicas, MANY_REPLICAS)
        later = replace(later, steps=steps, replicas=[[*own, fewest] for own in plan.replicas])
    elif Cause.WIDE in causes and (chosen := _Choice.of(study, plan, tables, free=False)).prospects:
        # The forecast may think the plan in hand enough, and a sliver more would only invite
        # another round.
        spent = seconds_of(study, plan)
        tries = (chosen.best(1.3**k) for k in range(12))
        later = next(
            (p for p in tries if p.forecast > (3 if spent < _CHEAP_SECONDS else 1.2) * spent), plan
        )
        later = _affordable(chosen, later)
        if seconds_of(study, later) <= spent * (
            1.5 if later.forecast > study.written.work_limit else 1
        ):
            return None
    else:
        return None
    seconds = seconds_of(study, later)
    return (
        replace(later, forecast=max(later.forecast, seconds))
        if seconds <= study.written.work_limit
        else None
    )


def _affordable(chosen: "_Choice", plan: Plan) -> Plan:
    """Where the tolerance is out of reach, a tenth of the limit gives a third of what all would."""
    limit, smaller, share = chosen.study.written.work_limit, plan, 1.0
    for _ in range(8 * (plan.forecast > limit)):
        if (seconds := seconds_of(chosen.study, smaller)) <= limit / 10:
            break
        smaller = chosen.best(share := share * limit / 12 / seconds)
    return replace(smaller, forecast=plan.forecast)


@dataclass(frozen=True)
class _Choice:
    study: ModelStudy
    plan: Plan
    """Of what was measured."""
    prospects: list[tuple[int, Prospect]]
    """Each with its method's place. They start at the step `first`, since those above were lost."""
    first: int
    free: bool
    """Whether that was a pilot, so that the largest steps may be dropped."""
    finer: bool
    """Whether truncation was seen to dominate."""

    @classmethod
    def of(cls, study: ModelStudy, plan: Plan, tables: Tables, *, free: bool) -> "_Choice":
        lost = [plan.steps.index(r.step) + 1 for r in tables(AverageRow) if r.lost_replicas]
        first = max(lost, default=0)
        wide = (row for row in tables(ExtrapolationRow) if row.status.cause is Cause.WIDE)
        finer = not free and any(row.truncation_error > row.statistical_error for row in wide)
        return cls(study, plan, list(_prospects(study, tables, first)), first, free, finer)

    def best(self, share: float = 1.0) -> Plan:
        """The cheapest plan that reaches the tolerance, or the error that this share of it
        would."""
        count, given = len(self.plan.steps) - self.first, bool(self.study.written.steps)
        tops = range(max(1, count - 2) if self.free and not given else 1)
        found: list[tuple[bool, float, Plan]] = []
        for top in tops:
            least = (
                _FEWEST_LEVELS if self.free and not given else count + (self.finer and not given)
            )
            for levels in range(least, least + 1 if given else max(_MOST_LEVELS, least + 1)):
                plan, reached = self._with(top, levels, share)
                found.append((not reached, plan.forecast if reached else -levels, plan))
                if levels > least and reached and not found[-2][0] and plan.forecast > found[-2][1]:
                    break
        return min(found, key=lambda entry: entry[:2])[2]

    def part_of(self, plan: Plan, share: float) -> Plan:
        """A pilot's plan, with the same steps and this share of its work."""
        top = self.plan.steps.index(plan.steps[0]) - self.first
        return self._with(top, len(plan.steps), share)[0]

    def _with(self, top: int, levels: int, share: float) -> tuple[Plan, bool]:
        old, fewest = self.plan, max(self.study.replicas, MANY_REPLICAS)
        least = np.full((len(old.replicas), levels), float(fewest))
        if not self.free:
            known = np.array(old.replicas)[:, self.first :]
            least[:, : known.shape[1]] = known
        n, reached = least * old.time, True
        for k, prospect in self.prospects:
            own = replace(prospect.below(top, levels), target=prospect.target / math.sqrt(share))
            needs, within = own.needs(1 / own.steps, n[k])
            n[k], reached = needs, reached and within
        steps = [float(f"{h:.15g}") for h in own.steps]
        kept = 0 if self.free else self.first
        # Longer runs waste less on burn-in, and more on the levels that need few replicas.
        plans = []
        most = max(SERIES_REPLICAS // (1 + self.free), least.max())
        shortest = max(0, math.ceil(math.log2(n.max() / old.time / most)))
        for time in (old.time * 2**k for k in range(shortest, shortest + 8)):
            counts = np.maximum(least, 32 * np.ceil(n / time / 32 - 1e-9)).astype(int).tolist()
            replicas = [
                before[:kept] + own for before, own in zip(old.replicas, counts, strict=True)
            ]
            plan = Plan(old.steps[:kept] + steps, time, old.burn_in, replicas, old.round + 1)
            plans.append(replace(plan, forecast=seconds_of(self.study, plan)))
        return min(plans, key=lambda plan: plan.forecast), reached


def _prospects(study: ModelStudy, tables: Tables, first: int) -> Iterator[tuple[int, Prospect]]:
    """For each method, the few observables that are furthest from their tolerance."""
    factor = float(stdtrit(max(study.replicas, MANY_REPLICAS) - 1, (1 + study.confidence) / 2))
    for k, key in enumerate(study.keys):
        found = []
        for limit in tables(ExtrapolationRow, method=key):
            every: Sequence[AverageRow] = tables(
                AverageRow, method=key, observable=limit.observable
            )
            rows, tolerance = every[first:], study.tolerance(limit.observable)
            curable = limit.status.trusted or limit.status.cause in (*_LONGER, *_FINER)
            if (
                tolerance
                and curable
                and len(rows) > 1
                and limit.std_error > 0
                and all(r.std_error > 0 for r in rows)
            ):
                # A mean that is lost in the noise would ask for no end of work.
                size = tolerance.of(max(abs(limit.mean), limit.std_error))
                prospect = Prospect.of(
                    np.array([row.step for row in rows]),
                    list(map(estimate_of, rows)),
                    covariance_of(rows, every),
                    np.array([row.replicas * row.time for row in rows]),
                    limit.powers or [],
                    _AIM * size / factor,
                )
                found.append((limit.std_error / size, prospect))
        yield from ((k, prospect) for _, prospect in sorted(found, key=lambda pair: -pair[0])[:3])
