"""The table `budget`: the three errors of each average, and which one to work on."""

import math
from pathlib import Path

from ergostep.resolve.study import Study
from ergostep.stages.extrapolation import DISAGREEMENT, estimate_of
from ergostep.status import OK, is_trusted
from ergostep.tables import Row, grouped, read_rows, write_table

_KEY = ("scheme", "noise", "observable", "step")
_ADVICE = {
    "step": "use the extrapolation, a smaller step or a scheme of higher order",
    "finite time": "raise burn_in",
    "statistical": "average longer or over more replicas: four times the work halves it",
}


def write_budget(study: Study, folder: Path) -> None:
    exact = grouped(read_rows(folder, "exact"), *_KEY)
    limits = grouped(read_rows(folder, "extrapolation"), *_KEY[:3])
    references = {row["observable"]: row for row in read_rows(folder, "reference")}
    rows = []
    for key, (row,) in grouped(read_rows(folder, "averages"), *_KEY).items():
        law = exact.get(key, [{"mean": math.nan, "bias": math.nan, "error": math.nan}])[0]
        budget = _budget(row, law, limits[key[:3]][0], references[key[2]])
        rows.append(dict(zip(_KEY, key, strict=True)) | budget)
    write_table(folder, "budget", rows, study.provenance)


def _step_bias(average: Row, exact: Row, limit: Row, reference: Row) -> tuple[float, str | None]:
    if not math.isnan(exact["bias"]):
        return exact["bias"], "exact"
    if not math.isnan(reference["mean"]):
        return average["mean"] - reference["mean"], "reference"
    if limit["powers"]:
        return average["mean"] - limit["mean"], "extrapolation"
    return math.nan, None


def _budget(average: Row, exact: Row, limit: Row, reference: Row) -> Row:
    if not average["std_error"] > 0:
        constant = average["std_error"] == 0
        return {
            "status": "constant: the observable has no error" if constant else average["status"]
        }
    bias, source = _step_bias(average, exact, limit, reference)
    errors = {
        "statistical": average["std_error"],
        "step": bias,
        "finite time": average["finite_time_bias"],
    }
    # A bias that was measured, and not computed, must stand clear of its own noise to dominate.
    noise = {"exact": 0.0, "extrapolation": 2 * limit["std_error"]}.get(
        source or "", 2 * average["std_error"]
    )
    known = {k: abs(v) for k, v in errors.items() if abs(v) > (noise if k == "step" else 0)}
    dominant = max(known, key=known.__getitem__)
    difference = average["mean"] - exact["mean"]
    status = OK if source else "no step bias: it needs a reference or averages at two steps"
    if not is_trusted(average["status"]):
        status = average["status"]
    elif abs(difference) > exact["error"] + estimate_of(average).half_width(1 - DISAGREEMENT):
        status = "disagrees: the simulated average is far from the scheme's exact mean"
    return {
        "step_bias": bias,
        "step_bias_source": source,
        "finite_time_bias": average["finite_time_bias"],
        "statistical_error": average["std_error"],
        "dominant": dominant,
        "advice": _ADVICE[dominant],
        "deviation": difference / average["std_error"],
        "status": status,
    }
