"""The sources of a reference. They are tried in turn, and checked against each other."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ergostep.diagnostics.tails import has_gap, law_status, tail_status
from ergostep.faults import contained
from ergostep.formula.expression import Expr
from ergostep.limits import GRID_DIMENSION
from ergostep.model.hormander import check_hormander
from ergostep.model.sde import Model
from ergostep.model.smoothness import jump_status
from ergostep.quantities.quantity import Quantity
from ergostep.reference.banded import solve_banded
from ergostep.reference.elements import solve_by_elements, suits_elements
from ergostep.reference.grid import Grid
from ergostep.reference.linear import is_linear, solve_linear
from ergostep.reference.observables import observe
from ergostep.reference.operator import generator
from ergostep.reference.poisson import solve_poisson
from ergostep.reference.scalar import solve_scalar
from ergostep.reference.separate import separated_means
from ergostep.reference.solution import Solution
from ergostep.reference.solvers import Singular, solver_for
from ergostep.reference.walls import solve_between_walls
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
    solution: Solution | None = None
    """The Poisson solve, where there is one. It leaves out quantities with no mean."""

    @property
    def known(self) -> int:
        """How many of the means, the variances and the gap there are."""
        numbers = [x for v in self.values for x in (v.mean, v.asymptotic_variance, v.psi_start)]
        return int(
            np.isfinite([*numbers, self.solution.spectral_gap if self.solution else np.nan]).sum()
        )


Solver = Callable[[Model, Sequence[Expr]], Solution]


def _solvers(model: Model) -> Iterator[tuple[str, Solver]]:
    """Those that apply, the likeliest to succeed first, each with its name as a source."""
    if is_linear(model):
        yield "linear", solve_linear
    if suits_elements(model) and not model.on_torus:
        yield "poisson", solve_by_elements
    plain = 1 < model.dimension <= GRID_DIMENSION and model.diffusion and not model.has_walls
    # In three dimensions, a band is narrow only if the noise misses some.
    plain = plain and not (model.on_torus or suits_elements(model))
    if plain and (model.dimension == 2 or check_hormander(model).depth != 0):
        yield "poisson", solve_banded
    yield "poisson", solve_between_walls if model.has_walls else _on_fourier_grid
    if model.dimension == 1:
        yield "quadrature", solve_scalar
    if suits_elements(model) and model.on_torus:
        yield "poisson", solve_by_elements


def _on_fourier_grid(model: Model, functions: Sequence[Expr]) -> Solution:
    try:
        return solve_poisson(model, functions)
    except Singular:
        # Noise in every direction makes the measure unique, and a box can make false null vectors.
        if model.on_torus and check_hormander(model).depth != 0:
            raise Unavailable(Cause.NOT_ERGODIC) from None
        raise


def _solved(source: str, solver: Solver, model: Model, functions: Sequence[Expr]) -> Reference:
    try:
        with contained():
            solution = solver(model, functions)
    except Unavailable as reason:
        return Reference([Value(status=reason.status)] * len(functions))
    if not has_gap(model):
        solution = replace(solution, spectral_gap=math.nan)
    start, values = np.array(model.start)[:, None], []
    for i, phi in enumerate(functions):
        mean, variance = float(solution.mean[i]), float(solution.asymptotic_variance[i])
        if tail_status(model, phi) != OK:
            variance = math.nan
        unresolved = Status(Cause.UNRESOLVED, "no affordable grid fixes the mean")
        values.append(
            Value(
                mean=mean,
                error=float(solution.mean_error[i]),
                asymptotic_variance=max(variance, 0.0),
                variance_error=float(solution.variance_error[i]),
                psi_start=math.nan if math.isnan(variance) else float(solution.psi_at(i, start)[0]),
                source=source,
                status=unresolved if math.isnan(mean) else OK,
            )
        )
    return Reference(values, solution)


def _by_quadrature(model: Model, functions: Sequence[Expr]) -> list[Value]:
    with suppress(Unavailable), contained():
        if model.dimension == 1 and not model.gibbs:
            found = solve_scalar(model, functions)
            means = list(zip(found.mean.tolist(), found.mean_error.tolist(), strict=True))
        else:
            means = separated_means(model, functions)
        return [Value(mean, error, source="quadrature") for mean, error in means]
    return [Value()] * len(functions)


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


def _computed(model: Model, quantities: Sequence[Quantity]) -> Reference:
    """Quadrature misses no mass, so a solve that disagrees with it has, and all of it goes.

    Each solver has its own budget of estimated work, so no result depends on the machine's speed.
    """
    functions = [quantity.function for quantity in quantities]
    sure, tried = None, list[Reference]()
    for source, solver in _solvers(model):
        found = _solved(source, solver, model, functions)
        if sure is None:
            complete = source == "linear" and all(v.status == OK for v in found.values)
            costly = complete and model.dimension > 2
            sure = [Value()] * len(functions) if costly else _by_quadrature(model, functions)
        if any(map(_disagree, sure, found.values)):
            status = Status(Cause.UNRESOLVED, "the grid misses a feature that quadrature finds")
            found = Reference([Value(status=status)] * len(quantities))
        tried.append(found)
        if _is_enough(model, found):
            break
    best = max(tried, key=lambda found: found.known)
    gap = best.solution.spectral_gap if best.solution else math.nan
    columns = zip(best.values, *(found.values for found in tried), strict=True)
    values = map(_with_quadrature, map(_merged, columns), sure or [])
    return replace(best, values=[_noted(value, gap) for value in values])


def _is_enough(model: Model, found: Reference) -> bool:
    """In several dimensions another solve is slow, and seldom adds the gap."""
    if model.dimension == 1 or found.values[0].source == "linear":
        return found.known > 3 * len(found.values)
    wanted = (v.mean + (v.asymptotic_variance if model.dimension == 2 else 0) for v in found.values)
    return not any(map(math.isnan, wanted))


def _disagree(a: Value, b: Value) -> bool:
    return abs(a.mean - b.mean) > 10 * (a.error + b.error)


def _merged(values: Sequence[Value]) -> Value:
    """The first, with the sharpest mean and variance that any solver has."""
    if not (known := [value for value in values if not math.isnan(value.mean)]):
        return next((value for value in values if value.status.faults_model), values[-1])
    mean = min(known, key=lambda value: value.error * (value.source != "linear"))
    variance = min(
        known, key=lambda v: v.variance_error if v.asymptotic_variance >= 0 else math.inf
    )
    status = OK
    if other := next((value for value in known if _disagree(mean, value)), None):
        status = Status(Cause.DISAGREES, f"two solvers give {mean.mean:.10g} and {other.mean:.10g}")
    return replace(
        mean,
        asymptotic_variance=variance.asymptotic_variance,
        variance_error=variance.variance_error,
        psi_start=known[0].psi_start,
        status=status,
    )


def _with_quadrature(solved: Value, sure: Value) -> Value:
    if math.isnan(sure.mean) or (solved.source == "linear" and solved.status == OK):
        return solved
    if (distance := abs(solved.mean - sure.mean)) <= 100 * sure.error:
        return replace(solved, error=min(solved.error, distance + sure.error))
    if solved.error < sure.error and distance < math.inf:
        return solved
    note = (
        None if solved.source else f"there is no variance or gap, since {solved.status.explanation}"
    )
    return replace(
        solved, mean=sure.mean, error=sure.error, source=sure.source, note=note, status=OK
    )


def _noted(value: Value, gap: float) -> Value:
    parts = {"asymptotic variance": value.asymptotic_variance, "spectral gap": gap}
    missing = " or ".join(name for name, number in parts.items() if math.isnan(number))
    if value.note or not missing or math.isnan(value.mean):
        return value
    return replace(value, note=f"no affordable solve fixes the {missing}")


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


def require_whole_law(model: Model, functions: Sequence[Expr], grid: Grid) -> None:
    """Raises Unavailable if the grid's means are far from those of quadrature."""
    found = observe(model, functions, grid, solver_for(generator(model, grid)).mass)
    sure = [value.mean for value in _by_quadrature(model, functions)]
    if np.any(np.abs(found.mean - sure) > (0.01 + found.mean_floor) * found.spread):
        raise Unavailable(Cause.UNRESOLVED, "the grid misses a feature that quadrature finds")
