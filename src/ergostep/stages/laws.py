"""Which solver gives a method's own law and its expansion, and where that solver starts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple
from functools import cache

import numpy as np

from ergostep.diagnostics.balance import is_unbiased
from ergostep.faults import contained
from ergostep.formula.expression import Expr
from ergostep.reference.bases import Modes, first_modes
from ergostep.reference.exact import MAX_DIMENSION, SchemeLaw, scheme_law
from ergostep.reference.expansion import Expansion, bias_expansion, modal_expansion
from ergostep.reference.grid import Grid
from ergostep.reference.linear import is_linear_chain, linear_law
from ergostep.reference.local import require_series
from ergostep.reference.modal import modal_law
from ergostep.reference.poisson import working_grid
from ergostep.reference.rejection import law_with_rejections, proposes_gaussian_moves
from ergostep.reference.sources import require_whole_law
from ergostep.reference.walls import law_between_walls
from ergostep.schemes.scheme import Method
from ergostep.stages.reference import require_solvable
from ergostep.status import Cause, Unavailable
from ergostep.study.study import ModelStudy


@cache
def _grid_or_reason(study: ModelStudy) -> Grid | Unavailable:
    try:
        _require_grid(study)
        grid = working_grid(study.model, study.functions, 1e-6)
        require_whole_law(study.model, study.functions, grid)
    except Unavailable as reason:
        return reason
    return grid


def start_grid(study: ModelStudy) -> Grid:
    if isinstance(found := _grid_or_reason(study), Unavailable):
        raise found
    return found


def _require_grid(study: ModelStudy) -> None:
    if study.model.dimension > MAX_DIMENSION:
        raise Unavailable(
            Cause.TOO_MANY_DIMENSIONS, f"a scheme's own law is solved for in up to {MAX_DIMENSION}"
        )
    require_solvable(study)


@cache
def _start_modes(study: ModelStudy) -> Modes | None:
    """In the plane, Hermite functions need far fewer points than a box does."""
    model = study.model
    if model.dimension != 2 or model.on_torus or model.has_walls or not model.diffusion:
        return None
    require_solvable(study)
    return first_modes(model, study.functions, polynomials=False)


def law_of(study: ModelStudy, method: Method, h: float, functions: Sequence[Expr]) -> SchemeLaw:
    """By the solver that suits. Raises Unavailable, with the reason."""
    require_solvable(study)
    with contained():
        if not is_linear_chain(method.chain):
            return _law_on_grid(study, method, h, functions)
        law = linear_law(method.chain, h, functions)
        if np.isfinite(law.asymptotic_variance).all():
            return law
        with suppress(Unavailable):
            pairs = zip(
                astuple(law), astuple(_law_on_grid(study, method, h, functions)), strict=True
            )
            return SchemeLaw(*(np.where(np.isnan(own), other, own) for own, other in pairs))
        return law


def _law_on_grid(
    study: ModelStudy, method: Method, h: float, functions: Sequence[Expr]
) -> SchemeLaw:
    _require_grid(study)
    if proposes_gaussian_moves(method.chain):
        return law_with_rejections(method.chain, h, functions)
    if is_unbiased(method):
        raise Unavailable(
            Cause.TOO_COSTLY, "the motion under this Metropolis test is not solved for"
        )
    if study.model.has_walls:
        return law_between_walls(method.chain, h, functions)
    if modes := _start_modes(study):
        return modal_law(method.chain, h, functions, modes)
    return scheme_law(method.chain, h, functions, start_grid(study))


def expansion_of(study: ModelStudy, method: Method) -> Expansion:
    require_solvable(study)
    require_series(method.chain)
    if study.model.has_walls:
        raise Unavailable(Cause.NO_EXPANSION, "at a wall, the bias is no power series in the step")
    with contained():
        if modes := _start_modes(study):
            return modal_expansion(method.chain, study.functions, modes)
        return bias_expansion(method.chain, study.functions, start_grid(study))
