"""The table `extrapolation`. Only the powers come from theory; the values are simulated."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ergostep.estimate.blocks import Estimate
from ergostep.estimate.extrapolate import extrapolate
from ergostep.estimate.order import IRREGULAR, Order, observed_order
from ergostep.estimate.powers import Powers, declared_powers, predicted_powers
from ergostep.resolve.study import ModelStudy, Study
from ergostep.stages.averages import interval
from ergostep.status import INCONSISTENT, OK, cause, is_trusted
from ergostep.tables import Row, grouped, read_rows, write_table

_KEY = ("scheme", "noise", "observable")
DISAGREEMENT = 1e-5
"""The chance below which a difference from an exact value is flagged."""


def write_extrapolation(study: Study, folder: Path) -> None:
    references = {row["observable"]: row for row in read_rows(folder, "reference")}
    conditions = grouped(read_rows(folder, "conditions"), "scheme", "noise")
    expansions = grouped(read_rows(folder, "expansion"), *_KEY)
    methods = study.methods if isinstance(study, ModelStudy) else []
    even = {m.key for m in methods if m.even}
    rows = []
    for key, averages in grouped(read_rows(folder, "averages"), *_KEY).items():
        knowledge = expansions.get(key, []), conditions[key[:2]][0], key[:2] in even
        row = _extrapolate(averages, knowledge, references[key[2]], study.spec.confidence)
        rows.append(dict(zip(_KEY, key, strict=True)) | row)
    write_table(folder, "extrapolation", rows, study.provenance)


def estimate_of(row: Row) -> Estimate:
    return Estimate(row["mean"], row["std_error"], row["degrees_of_freedom"])


def _powers(expansion: Sequence[Row], conditions: Row, even: bool, observed: Order) -> Powers:
    if any(row["status"] == OK for row in expansion):
        return predicted_powers(
            {r["power"]: (r["coefficient"], r["error"]) for r in expansion}, even
        )
    return declared_powers(conditions["declared_order"], even, observed)


def _extrapolate(
    averages: Sequence[Row],
    knowledge: tuple[Sequence[Row], Row, bool],
    reference: Row,
    confidence: float,
) -> Row:
    usable = [row for row in averages if row["std_error"] >= 0]
    left_out = [row for row in averages if row not in usable]
    note = "; ".join(f"step {r['step']:g} left out: {cause(r['status'])}" for r in left_out) or None
    if usable and all(row["std_error"] == 0 for row in usable):
        constant = Estimate(usable[0]["mean"], 0.0, math.inf)
        return interval(constant, confidence) | {
            "status": "constant: the observable has no bias, and so no order"
        }
    if len(usable) < 2:
        status = "too few steps: extrapolation needs averages at two steps or more"
        return {
            "note": note,
            "status": left_out[-1]["status"] if left_out and not usable else status,
        }

    steps, estimates = np.array([row["step"] for row in usable]), list(map(estimate_of, usable))
    order = observed_order(steps, estimates)
    powers = _powers(*knowledge, order)
    found = extrapolate(steps, estimates, powers.values)
    distance = abs(found.estimate.mean - reference["mean"]) - reference["error"]
    doubted = next((row for row in reversed(usable) if not is_trusted(row["status"])), None)
    status = order.reason or OK
    # A bias may well turn round at large steps. Only the smallest must settle, and a reference
    # is the better judge where there is one.
    if math.isnan(distance) and observed_order(steps[-3:], estimates[-3:]).irregular:
        status = IRREGULAR
    if knowledge[1]["status"] == INCONSISTENT:
        status = INCONSISTENT
    elif doubted:
        status = doubted["status"]
    elif distance > found.estimate.half_width(1 - DISAGREEMENT):
        status = "disagrees: the estimate is far from the reference, so the steps may be too large"
    return interval(found.estimate, confidence) | {
        "order": order.value,
        "order_error": order.error,
        "statistical_error": float(found.statistical_error),
        "truncation_error": float(found.truncation_error),
        "powers": powers.values,
        "powers_source": powers.source,
        "coefficients": found.coefficients,
        "note": note,
        "status": status,
    }
