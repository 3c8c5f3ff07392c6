"""The sources of a reference. They are tried in turn, and checked against each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

import numpy as np

from ergostep.model.sde import Model
from ergostep.quantities.quantity import Quantity
from ergostep.reference.poisson import Solution, solve_poisson
from ergostep.status import OK, Cause, Status, Unavailable


@dataclass(frozen=True)
class Value:
    """What a source knows of one quantity. What it does not is NaN."""

    mean: float = math.nan
    error: float = math.nan
    asymptotic_variance: float = math.nan
    variance_error: float = math.nan
    psi_start: float = math.nan
    source: str | None = None
    status: Status = OK


@dataclass(frozen=True)
class Reference:
    values: list[Value]
    """One for each quantity."""
    solution: Solution | None = None
    """The Poisson solve on a grid, with the spectral gap, where there is one."""


class Source(Protocol):
    def __call__(self, model: Model, quantities: Sequence[Quantity]) -> Reference:
        """Raises Unavailable, with the reason, where the source does not apply."""


def poisson(model: Model, quantities: Sequence[Quantity]) -> Reference:
    solution = solve_poisson(model, [quantity.function for quantity in quantities])
    start, values = np.array(model.start)[:, None], []
    for i in range(len(quantities)):
        mean, variance = float(solution.mean[i]), float(solution.asymptotic_variance[i])
        parts = {
            "mean": mean,
            "asymptotic variance": variance,
            "spectral gap": solution.spectral_gap,
        }
        missing = " or ".join(name for name, value in parts.items() if math.isnan(value))
        unresolved = Status(Cause.UNRESOLVED, f"no affordable grid fixes the {missing}")
        values.append(
            Value(
                mean=mean,
                error=float(solution.mean_error[i]),
                asymptotic_variance=max(variance, 0.0),
                variance_error=float(solution.variance_error[i]),
                psi_start=float(solution.psi_at(i, start)[0]),
                source="poisson",
                status=unresolved if missing else OK,
            )
        )
    return Reference(values, solution)


def stated(model: Model, quantities: Sequence[Quantity]) -> Reference:
    means = (quantity.stated_mean for quantity in quantities)
    return Reference([Value() if m is None else Value(m, 0.0, source="stated") for m in means])


SOURCES: list[Source] = [poisson, stated]


def find_reference(
    model: Model, quantities: Sequence[Quantity], withheld: Status | None = None
) -> Reference:
    """With `withheld`, the reason not to compute anything, only stated means are used."""
    found = [Reference([Value(status=withheld)] * len(quantities))] if withheld else []
    for source in [stated] if withheld else SOURCES:
        try:
            found.append(source(model, quantities))
        except Unavailable as reason:
            found.append(Reference([Value(status=reason.status)] * len(quantities)))
    values = zip(*(reference.values for reference in found), strict=True)
    solution = next((reference.solution for reference in found if reference.solution), None)
    return Reference([reduce(_combine, same) for same in values], solution)


def _combine(first: Value, later: Value) -> Value:
    """The later source gives a mean that is missing, and checks one that is not."""
    if math.isnan(later.mean):
        return first
    if math.isnan(first.mean):
        return replace(first, mean=later.mean, error=later.error, source=later.source)
    # A mean is often stated to a few digits only.
    if abs(first.mean - later.mean) > 10 * first.error + 1e-4 * abs(later.mean):
        text = f"the study states a mean of {later.mean:.10g}; the computed one is used"
        return replace(first, status=Status(Cause.DISAGREES, text))
    return first
