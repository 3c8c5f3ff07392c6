"""Psi as a short formula, which a kernel can evaluate.

It minimises mu((psi - the sum of c_j b_j)^2) over a few products b_j of each space's basis. They
are chosen one at a time, by orthogonal least squares.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ergostep.formula.expression import ONE, Expr, total
from ergostep.model.sde import Model
from ergostep.reference.bases.basis import finite_at
from ergostep.reference.bases.fourier import Grid
from ergostep.reference.bases.start import working_grid
from ergostep.reference.bases.stationary import stationary_on
from ergostep.reference.sde.collocation import psi_of

_DEGREES = {1: 12, 2: 6, 3: 3}
_MOST_TERMS = 40


def fit_psi(model: Model, functions: Sequence[Expr], tolerance: float = 1e-4) -> list[Expr]:
    """Trigonometric polynomials on circles and polynomials on lines, by weighted least squares."""
    grid = working_grid(model, functions, 1e-7 if model.dimension < 3 else 1e-3)
    law = stationary_on(grid, model)
    centred = grid.observe(model, functions, law.density).centred
    basis = _basis(model, grid, law.density, _DEGREES[model.dimension])
    root = np.sqrt(np.maximum(law.density - 1e-7 * law.density.max(), 0))
    values = finite_at(model, basis, grid.points) * root
    fits = []
    for phi in centred:
        chosen, weights = _select(values, psi_of(model, law, phi) * root, tolerance)
        fits.append(
            total(_rounded(w, 5) * basis[i] for i, w in zip(chosen, weights, strict=True) if i)
        )
    return fits


def _rounded(value: float, digits: int) -> float:
    """So that rounding in the solver does not rename the kernel from one machine to the next."""
    return float(f"{value:.{digits}g}")


def basis_functions(model: Model, degree: int) -> list[Expr]:
    grid = working_grid(model, [], 1e-3)
    return _basis(model, grid, stationary_on(grid, model).density, degree)


def _basis(model: Model, grid: Grid, mass: np.ndarray, degree: int) -> list[Expr]:
    """The constant comes first."""
    place = grid.centre(grid.points, mass)
    parts = zip(model.state, model.coordinates, place.mean, place.scale, strict=True)
    factors = [c.space.basis(x, degree, mean, spread) for x, c, mean, spread in parts]
    return [math.prod(terms, start=ONE) for terms in itertools.product(*factors)]


def _select(
    basis: np.ndarray, target: np.ndarray, tolerance: float
) -> tuple[list[int], np.ndarray]:
    """Take the term that explains most of what is left, until little is."""
    rest = basis.copy()
    left = target.copy()
    chosen = [0]
    floors = 1e-10 * np.sum(basis**2, axis=1) + 1e-300
    while len(chosen) <= _MOST_TERMS:
        unit = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
        rest -= np.outer(rest @ unit, unit)
        left -= (left @ unit) * unit
        if len(chosen) == 1:
            enough = tolerance**2 * (left @ left)
        # Symmetry makes ties, which go to the earlier term whatever the rounding.
        gains = (rest @ left) ** 2 / (np.sum(rest**2, axis=1) + floors)
        if left @ left <= enough or gains.max() <= enough / 10:
            break
        chosen.append(int(np.argmax(gains > 0.999 * gains.max())))
    weights = np.linalg.lstsq(basis[chosen].T, target)[0]
    return chosen, np.where(
        np.abs(weights) > 1e-7 * np.abs(weights[1:]).max(initial=0), weights, 0.0
    )
