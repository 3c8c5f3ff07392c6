"""What a study says of its Metropolised schemes: their best step, and whether they pay."""

import math
from collections.abc import Iterator

from ergostep.report.numbers import duration, plain
from ergostep.storage.records import AverageRow, CostRow, ExtrapolationRow
from ergostep.storage.tables import Tables


def comparison(adjusted: tuple[str, float], extrapolated: tuple[str, float]) -> str:
    """Each is a scheme's label, with the seconds that it needs."""
    ratio = adjusted[1] / extrapolated[1]
    verdict = "it is cheaper to adjust" if ratio < 1 else "it is cheaper to extrapolate"
    if 0.8 < ratio < 1.25:
        verdict = "adjusting and extrapolating cost about the same"
    return (
        f"At this tolerance {verdict}: {adjusted[0]} needs {duration(adjusted[1])}, and "
        f"extrapolating {extrapolated[0]} needs {duration(extrapolated[1])}."
    )


def seconds_of(tables: Tables, row: AverageRow) -> float:
    """For the averaged steps, at the kernel's speed over all of the scheme's runs."""
    costs = tables(CostRow, method=row.method)
    steps = sum(cost.seconds * cost.steps_per_second for cost in costs)
    return row.replicas * row.time / row.step * sum(cost.seconds for cost in costs) / steps


def adjusting(tables: Tables, observable: str) -> Iterator[str]:
    limits = tables(ExtrapolationRow, observable=observable)
    limits = [row for row in limits if row.status.trusted and row.std_error > 0]
    best = []
    for limit in (row for row in limits if row.powers_source == "pooled"):
        rows = tables(AverageRow, observable=observable, method=limit.method)
        rows = [row for row in rows if row.status.trusted]
        best.append(row := min(rows, key=lambda row: row.std_error**2 * row.time / row.step))
        (cost,) = tables(CostRow, method=row.method, step=row.step)
        largest = len(rows) > 1 and row.step == tables(CostRow, method=row.method)[0].step
        yield (
            f"{row.method.label} has no bias, so its steps are pooled. The step {row.step:g} gives "
            f"the least variance for the work, and accepts {cost.acceptance:.0%} of the moves."
            + " A larger one may be better still."
            * largest
        )

    def ladder_seconds(limit: ExtrapolationRow) -> float:
        rows = tables(AverageRow, observable=observable, method=limit.method)
        return math.fsum(seconds_of(tables, row) for row in rows)

    others = [row for row in limits if row.powers_source != "pooled"]
    if best and others:
        # The tolerance is the extrapolation's own error, so its truncation is counted as it is.
        limit = min(others, key=lambda row: row.std_error**2 * ladder_seconds(row))
        seconds, label = min(
            (seconds_of(tables, row) * (row.std_error / limit.std_error) ** 2, row.method.label)
            for row in best
        )
        verdict = comparison((label, seconds), (limit.method.label, ladder_seconds(limit)))
        yield f"Take an error of ± {plain(limit.ci_high - limit.mean, 2)}. {verdict}"
