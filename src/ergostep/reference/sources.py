"""The sources of a reference. They are tried in turn, and checked against each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from ergostep.model.hormander import check_hormander
from ergostep.model.sde import Model
from ergostep.model.smoothness import jump_status
from ergostep.quantities.quantity import Quantity
from ergostep.reference.poisson import Solution, solve_poisson
from ergostep.reference.quadrature import gibbs_means
from ergostep.reference.solvers import Singular
from ergostep.reference.tails import has_gap, law_status, tail_status
from ergostep.reference.walls import WallSolution, solve_between_walls
from ergostep.status import OK, Cause, Status, Unavailable


@dataclass(frozen=True)
class Value:
    """What a source knows of a quantity. The status speaks of the mean, the note of the rest."""

    mean: float = math.nan
    error: float = math.nan
    asymptotic_variance: float = math.nan
    variance_error: float = math.nan
    psi_start: float = math.nan
    source: str | None = None
    note: str | None = None
    status: Status = OK


@dataclass(frozen=True)
class Reference:
    values: list[Value]
    """One for each quantity."""
    solution: Solution | WallSolution | None = None
    """The Poisson solve on a grid, where there is one. It leaves out quantities with no mean."""


class Source(Protocol):
    def __call__(self, model: Model, quantities: Sequence[Quantity]) -> Reference:
        """Raises Unavailable, with the reason, where the source does not apply."""


def poisson(model: Model, quantities: Sequence[Quantity]) -> Reference:
    try:
        solve = solve_between_walls if model.has_walls else solve_poisson
        solution = solve(model, [quantity.function for quantity in quantities])
    except Singular:
        # Noise in every direction makes the measure unique, and a box can make false null vectors.
        if model.on_torus and check_hormander(model).depth != 0:
            raise Unavailable(Cause.NOT_ERGODIC) from None
        raise
    if not has_gap(model):
        solution = replace(solution, spectral_gap=math.nan)
    start, values = np.array(model.start)[:, None], []
    for i in range(len(quantities)):
        mean, variance = float(solution.mean[i]), float(solution.asymptotic_variance[i])
        if tail_status(model, quantities[i].function) != OK:
            variance = math.nan
        parts = {
            "asymptotic variance": variance,
            "spectral gap": solution.spectral_gap,
        }
        missing = " or ".join(name for name, value in parts.items() if math.isnan(value))
        unresolved = Status(Cause.UNRESOLVED, "no affordable grid fixes the mean")
        values.append(
            Value(
                mean=mean,
                error=float(solution.mean_error[i]),
                asymptotic_variance=max(variance, 0.0),
                variance_error=float(solution.variance_error[i]),
                psi_start=math.nan if math.isnan(variance) else float(solution.psi_at(i, start)[0]),
                source="poisson",
                note=f"no affordable grid fixes the {missing}" if missing else None,
                status=unresolved if math.isnan(mean) else OK,
            )
        )
    return Reference(values, solution)


def quadrature(model: Model, quantities: Sequence[Quantity]) -> Reference:
    found = gibbs_means(model, [quantity.function for quantity in quantities])
    return Reference([Value(mean, error, source="quadrature") for mean, error in found])


def stated(model: Model, quantities: Sequence[Quantity]) -> Reference:
    means = (quantity.stated_mean for quantity in quantities)
    return Reference([Value() if m is None else Value(m, 0.0, source="stated") for m in means])


@lru_cache(maxsize=8)
def model_status(model: Model) -> Status:
    """What the formulas alone show to be wrong with every time average of the model."""
    checks = (lambda m: check_hormander(m).status, jump_status, law_status)
    return next((status for check in checks if (status := check(model)) != OK), OK)


def find_reference(model: Model, quantities: Sequence[Quantity], solve: bool = True) -> Reference:
    """Without `solve`, only the model is checked, and only stated means are used."""
    if (fault := model_status(model)) != OK:
        statuses = [fault] * len(quantities)
    else:
        rest = OK if solve else Status(Cause.NOT_ASKED_FOR)
        tails = (tail_status(model, quantity.function) for quantity in quantities)
        statuses = [status if status.faults_model else rest for status in tails]
    sound = [q for q, status in zip(quantities, statuses, strict=True) if status == OK]
    found = _computed(model, sound) if sound else Reference([])
    computed = iter(found.values)
    values = [next(computed) if status == OK else Value(status=status) for status in statuses]
    return replace(found, values=list(map(_with_stated, values, stated(model, quantities).values)))


def _tried(source: Source, model: Model, quantities: Sequence[Quantity]) -> Reference:
    try:
        return source(model, quantities)
    except Unavailable as reason:
        return Reference([Value(status=reason.status)] * len(quantities))


def _computed(model: Model, quantities: Sequence[Quantity]) -> Reference:
    """Quadrature misses no mass, so a grid that disagrees with it has, and all of it goes."""
    sure, grid = (_tried(source, model, quantities) for source in (quadrature, poisson))
    pairs = zip(sure.values, grid.values, strict=True)
    if any(abs(a.mean - b.mean) > 10 * (a.error + b.error) for a, b in pairs):
        status = Status(Cause.UNRESOLVED, "the grid misses a feature that quadrature finds")
        grid = Reference([Value(status=status)] * len(quantities))
    return replace(grid, values=list(map(_with_quadrature, grid.values, sure.values)))


def _with_quadrature(grid: Value, sure: Value) -> Value:
    if math.isnan(sure.mean):
        return grid
    if (distance := abs(grid.mean - sure.mean)) <= 100 * sure.error:
        return replace(grid, error=min(grid.error, distance + sure.error))
    note = (
        grid.note
        if grid.source
        else f"there is no variance or gap, since {grid.status.explanation}"
    )
    return replace(grid, mean=sure.mean, error=sure.error, source=sure.source, note=note, status=OK)


def _with_stated(computed: Value, given: Value) -> Value:
    if math.isnan(given.mean):
        return computed
    if math.isnan(computed.mean):
        return replace(computed, mean=given.mean, error=given.error, source=given.source)
    # A mean is often stated to a few digits only.
    if abs(computed.mean - given.mean) > 10 * computed.error + 1e-4 * abs(given.mean):
        text = f"the study states a mean of {given.mean:.10g}; the computed one is used"
        return replace(computed, status=Status(Cause.DISAGREES, text))
    return computed
