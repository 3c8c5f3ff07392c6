"""The table `extrapolation`. Only the powers come from theory; the values are simulated."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtridf

from ergostep.analysis.agreement import DISAGREEMENT, in_conflict, reach
from ergostep.analysis.blocks import Estimate
from ergostep.analysis.extrapolate import extrapolate
from ergostep.analysis.order import (
    Order,
    Powers,
    declared_powers,
    is_irregular,
    kink_powers,
    observed_order,
    predicted_powers,
)
from ergostep.analysis.pool import pool
from ergostep.status import OK, Cause, Status, Trust
from ergostep.storage.records import (
    AverageRow,
    ConditionsRow,
    CostRow,
    ExactRow,
    ExpansionRow,
    ExtrapolationRow,
    ReferenceRow,
)
from ergostep.storage.tables import Folder, Tables, grouped, write_table
from ergostep.study.study import AnyStudy, ModelStudy


@dataclass(frozen=True)
class _Theory:
    """What is known of one method and observable without simulation."""

    expansion: Sequence[ExpansionRow]
    conditions: ConditionsRow
    even: bool
    reference: ReferenceRow

    def powers(self, observed: Order) -> Powers:
        if any(row.status == OK for row in self.expansion):
            terms = {row.power: (row.coefficient, row.error) for row in self.expansion}
            return predicted_powers(terms, self.even)
        return declared_powers(self.conditions.declared_order, self.even, observed)


def write_extrapolation(study: AnyStudy, folder: Folder) -> None:
    tables = Tables(folder)
    references, conditions = tables.references, {r.method: r for r in tables(ConditionsRow)}
    expansions = grouped(tables(ExpansionRow), "method", "observable")
    methods = study.methods if isinstance(study, ModelStudy) else []
    even = {method.key for method in methods if method.even}
    shifted = {method.key for method in methods if method.chain.has_output_map}
    laws = grouped(tables(ExactRow), "method", "observable")
    tested, rows = {row.method for row in tables(CostRow) if row.acceptance >= 0}, []
    for (key, name), averages in grouped(tables(AverageRow), "method", "observable").items():
        expansion = expansions.get((key, name), [])
        dynamic, own = study.is_dynamic(name), conditions[key]
        if dynamic and key in shifted:
            # Such a scheme owes its order to the stationary law, and not to the motion.
            own = replace(own, declared_order=1)
        theory = _Theory(expansion, own, key in even, references[name])
        bound = _bias_bound(laws.get((key, name), [])) if key in tested else math.nan
        bound = 0.0 if conditions[key].unbiased else bound
        if bound >= 0 and not dynamic and any(row.std_error > 0 for row in averages):
            rows.append(_pool(averages, bound, references[name], study.confidence))
        else:
            rows.append(_extrapolate(averages, theory, study.confidence))
    rows = _against_each_other(rows, study.confidence)
    if isinstance(study, ModelStudy) and study.plan:
        rows = [_against_tolerance(study, row) for row in rows]
    write_table(folder, ExtrapolationRow, rows, study.provenance)


def _against_each_other(rows: list[ExtrapolationRow], confidence: float) -> list[ExtrapolationRow]:
    """All schemes have one limit, so of two that disagree, neither can be trusted."""
    statuses = {}
    trusted = (row for row in rows if row.status.trusted and row.std_error > 0)
    for limits in grouped(trusted, "observable").values():
        estimates = [_limit_of(row, confidence) for row in limits]
        for i, j in in_conflict(estimates).items():
            this, other = limits[i], limits[j]
            statuses[this.method, this.observable] = Status(
                Cause.CONFLICT,
                f"{this.method.label} gives {this.mean:.6g} and {other.method.label} gives "
                f"{other.mean:.6g}, which chance cannot explain. One at least is wrong",
            )
    return [replace(r, status=statuses.get((r.method, r.observable), r.status)) for r in rows]


def _limit_of(row: ExtrapolationRow, confidence: float) -> Estimate:
    factor = (row.ci_high - row.ci_low) / (2 * row.std_error)
    freedom = float(stdtridf((1 + confidence) / 2, factor))
    return Estimate(row.mean, row.std_error, freedom if freedom > 0 else math.inf)


def _against_tolerance(study: ModelStudy, row: ExtrapolationRow) -> ExtrapolationRow:
    tolerance, half = study.tolerance(row.observable), (row.ci_high - row.ci_low) / 2
    if not (tolerance and row.status.trusted and half > (size := tolerance.of(row.mean))):
        return row
    cure = f"Raise work_limit, which is {study.written.work_limit:g} s"
    if study.written.steps and row.truncation_error > row.statistical_error:
        cure = "Add a smaller step, or delete `steps`"
    text = f"the interval is sound, but its half-width is {half:.2g} and not {size:.2g}. {cure}"
    return replace(row, status=Status(Cause.WIDE, text))


def estimate_of(row: AverageRow) -> Estimate:
    return Estimate(row.mean, row.std_error, row.degrees_of_freedom)


def covariance_of(rows: Sequence[AverageRow], among: Sequence[AverageRow]) -> np.ndarray | None:
    """Of some of a coupled ladder's averages. None if they are independent."""
    if not all(row.covariances for row in rows):
        return None
    places = [among.index(row) for row in rows]
    found = np.array([row.covariances for row in rows])[:, places]
    # A fit with spare steps adapts to the errors of this estimate, and so understates its own.
    freedom, spare = rows[-1].degrees_of_freedom, max(len(rows) - 3, 0)
    if freedom < 2 * spare + 4:
        return found + np.diag(np.diag(found))
    return found * (freedom / (freedom - spare)) ** 2


def _distance(found: Estimate, reference: ReferenceRow) -> float:
    """From the reference, less what that one's own error allows."""
    distance = abs(found.mean - reference.mean)
    if reference.std_error:
        return distance * found.std_error / math.hypot(found.std_error, reference.std_error)
    return distance - reference.error


def _bias_bound(exact: Sequence[ExactRow]) -> float:
    """If the scheme's own law shows no bias: the largest that it could hide. Otherwise NaN."""
    known = [row for row in exact if not math.isnan(row.bias)]
    if 2 * len(known) <= len(exact) or any(abs(row.bias) > 2 * row.error for row in known):
        return math.nan
    return max(abs(row.bias) + row.error for row in known)


def _pool(
    averages: Sequence[AverageRow], bound: float, reference: ReferenceRow, confidence: float
) -> ExtrapolationRow:
    """Each step estimates the limit by itself, so one that is flagged can be left out."""
    usable = [row for row in averages if row.std_error > 0]
    pooled = [row for row in usable if row.status.trusted] or usable[-1:]
    plain, chance = pool(list(map(estimate_of, pooled)))
    found = replace(plain, std_error=math.hypot(plain.std_error, bound / 2))
    status = OK if pooled[0].status.trusted else pooled[0].status
    distance = _distance(found, reference)
    if status == OK and chance < DISAGREEMENT:
        text = (
            "the averages differ, though none has a bias. Some do not mix: drop the largest steps"
        )
        status = Status(Cause.IRREGULAR, text)
    elif status == OK and distance > reach(found):
        text = "the estimate is far from the reference, so the chain may not reach all of the law"
        status = Status(Cause.DISAGREES, text)
    left_out = (r for r in averages if r not in pooled)
    low, high = found.interval(confidence)
    return ExtrapolationRow(
        method=averages[0].method,
        observable=averages[0].observable,
        mean=found.mean,
        std_error=found.std_error,
        ci_low=low,
        ci_high=high,
        statistical_error=plain.std_error,
        truncation_error=bound / 2,
        powers_source="pooled",
        note="; ".join(f"step {r.step:g} left out: {r.status.cause.label}" for r in left_out)
        or None,
        status=status,
    )


def _extrapolate(
    averages: Sequence[AverageRow], theory: _Theory, confidence: float
) -> ExtrapolationRow:
    usable = [row for row in averages if row.std_error >= 0]
    left_out = [row for row in averages if not row.std_error >= 0]
    note = "; ".join(f"step {r.step:g} left out: {r.status.cause.label}" for r in left_out)
    row = ExtrapolationRow(
        method=averages[0].method, observable=averages[0].observable, note=note or None
    )
    # Losing the largest steps is no reason to distrust the rest. Any other fault is.
    lost = itertools.takewhile(lambda row: row.status.cause.trust is Trust.MISSING, averages)
    kept = averages[len(list(lost)) :]
    flagged = next((row for row in reversed(kept) if not row.status.trusted), None)
    if usable and not flagged and all(row.std_error == 0 for row in usable):
        mean = usable[0].mean
        status = Status(Cause.CONSTANT, "the observable has no bias, and so no order")
        return replace(row, mean=mean, std_error=0.0, ci_low=mean, ci_high=mean, status=status)
    if len(usable) < 2:
        status = Status(Cause.TOO_FEW_STEPS, "extrapolation needs averages at two steps or more")
        reason = flagged or (None if usable else left_out[-1])
        if theory.conditions.status.cause is Cause.INCONSISTENT:
            return replace(row, status=theory.conditions.status)
        return replace(row, status=reason.status if reason else status)

    steps, estimates = np.array([row.step for row in usable]), list(map(estimate_of, usable))
    kink = min((row.kink_power for row in usable if row.kink_power > 0), default=None)
    joint = covariance_of(usable, averages)
    order = observed_order(steps, estimates, 0.5 if kink else 1 + theory.even, joint)
    powers = kink_powers(kink) if kink else theory.powers(order)
    found = extrapolate(steps, estimates, powers.values, joint)
    distance = _distance(found.estimate, theory.reference)
    status = order.status
    # A bias may well turn round at large steps. Only the smallest must settle, and a reference
    # is the better judge where there is one.
    last = steps[-3:], estimates[-3:], covariance_of(usable[-3:], averages)
    if math.isnan(distance) and len(steps) > 2 and is_irregular(*last):
        status = Status(Cause.IRREGULAR)
    if theory.conditions.status.cause is Cause.INCONSISTENT:
        status = theory.conditions.status
    elif flagged:
        status = flagged.status
    elif stiff := _stiffness(usable):
        status = stiff
    elif distance > reach(found.estimate):
        status = Status(
            Cause.DISAGREES, "the estimate is far from the reference, so the steps may be too large"
        )
    low, high = found.estimate.interval(confidence)
    return replace(
        row,
        mean=found.estimate.mean,
        std_error=found.estimate.std_error,
        ci_low=low,
        ci_high=high,
        order=order.value,
        order_error=order.error,
        statistical_error=float(found.statistical_error),
        truncation_error=float(found.truncation_error),
        powers=powers.values,
        powers_source=powers.source,
        coefficients=found.coefficients,
        status=status,
    )


def _stiffness(usable: Sequence[AverageRow]) -> Status | None:
    """The smallest step must resolve the fastest motion, and the next two must come near that."""
    rate, smallest = usable[-1].fastest_rate, usable[-3:]
    if not (rate * smallest[-1].step > 1 or rate * smallest[0].step > 4):
        return None
    return Status(
        Cause.STIFF,
        f"the drift's fastest rate is {rate:.3g}, which the steps do not resolve, so they say "
        f"little of the limit. Use three steps of {1 / rate:.2g} and below",
    )
