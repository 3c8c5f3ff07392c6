"""The Poisson equation in a product of bases, where the generator is a banded matrix.

With A the generator on a function's coefficients, the density's coefficients solve A^T c = 0. The
rest follows as in `poisson`. A band's factors have a size and a cost that are known beforehand.
Low friction needs thousands of Hermite polynomials, and the band stays narrow (Risken, The
Fokker-Planck Equation, 1989, chapter 11).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ZERO, Expr, symbols_of
from ergostep.model.sde import Model
from ergostep.reference.bases import (
    Basis,
    HermiteFunctions,
    Modes,
    Observed,
    Waves,
    corner_floors,
    first_modes,
    weighted,
)
from ergostep.reference.grid import at_points
from ergostep.reference.operator import generator_terms, require_finite
from ergostep.reference.refine import Level, converged
from ergostep.reference.solution import Solution, named, spanning
from ergostep.status import Cause, Unavailable

_MOST_BYTES, _MOST_ENTRIES = 7e8, 1.2e7
_SECONDS, _FLOPS = 25.0, 1.5e10


def _products(values: np.ndarray, noise: float = 2e-13) -> Iterator[tuple[list[np.ndarray], float]]:
    """An array as a short sum of products of vectors, each with its relative noise."""
    if values.ndim == 1:
        yield [values], noise
        return
    left, sizes, right = np.linalg.svd(values.reshape(len(values), -1), full_matrices=False)
    for k in np.flatnonzero(sizes > noise * sizes[0]):
        part = sizes[k] * right[k].reshape(values.shape[1:])
        for rest, level in _products(part, noise * sizes[0] / sizes[k]):
            yield [left[:, k], *rest], level


def generator_matrix(model: Model, modes: Modes) -> Any:
    terms, entries = [], 0
    for orders, coefficient in generator_terms(model).items():
        used = [x in symbols_of([coefficient]) for x in model.state]
        lines = [b.nodes[: None if u else 1] for b, u in zip(modes.bases, used, strict=True)]
        values = model.at([coefficient], np.meshgrid(*lines, indexing="ij", sparse=True))[0]
        for vectors, noise in _products(require_finite(values)):
            factors = []
            for basis, v, order in zip(modes.bases, vectors, orders, strict=True):
                product = (
                    basis.times(v, noise) if len(v) > 1 else v[0] * sparse.eye_array(basis.size)
                )
                factors.append(
                    reduce(lambda a, b: a @ b, [product, *[basis.derivative] * order]).tocsr()
                )
            if (entries := entries + math.prod(f.nnz for f in factors)) > _MOST_ENTRIES:
                raise Unavailable(Cause.TOO_COSTLY, "the generator is not sparse in these bases")
            terms.append(factors)
    products = (reduce(lambda a, b: sparse.kron(a, b, "csr"), factors) for factors in terms)
    return sparse.coo_array(sum(products))


class Band:
    """A sparse matrix, with the axis outermost that makes its band narrowest."""

    def __init__(self, matrix: Any, shape: tuple[int, ...]) -> None:
        self.matrix, self.size, widths = matrix, matrix.shape[0], []
        for i in range(len(shape)):
            order = np.moveaxis(np.arange(self.size).reshape(shape), i, 0).ravel()
            place = np.argsort(order)
            widths.append(
                (int(np.abs(place[matrix.row] - place[matrix.col]).max()), i, order, place)
            )
        self.width, _, self.order, self.place = min(widths, key=lambda entry: entry[:2])
        self.bytes = 8 * self.size * (3 * self.width + 1)
        self.seconds = 4 * self.size * self.width**2 / _FLOPS + 1e-8 * self.bytes

    def factorised(self, diagonal: np.ndarray) -> Callable[..., np.ndarray]:
        """A solver for the matrix plus `diagonal`, or with `transposed` for its transpose."""
        w, row, column = self.width, self.place[self.matrix.row], self.place[self.matrix.col]
        band = np.zeros((3 * w + 1, self.size), diagonal.dtype, "F")
        band[2 * w + row - column, column] = self.matrix.data
        band[2 * w] += diagonal[self.order]
        factor, substitute = linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        lu, pivots, failed = factor(band, w, w, overwrite_ab=True)
        if failed:
            raise Unavailable(Cause.UNRESOLVED, "the generator is singular in these bases")

        def solve(right: np.ndarray, transposed: bool = True) -> np.ndarray:
            return substitute(lu, w, w, right[self.order], pivots, int(transposed))[0][self.place]

        return solve


class Stationary:
    """The density of a generator, and the inverse on densities with no mass.

    `solve` is for the generator plus a number in its first entry, which makes it invertible.
    """

    def __init__(self, modes: Modes, solve: Callable[..., np.ndarray]) -> None:
        self.modes, self.solve = modes, solve
        density = solve(1.0 * (np.arange(modes.size) == 0))
        self.density = require_finite(density / (modes.one @ density))

    def _massless(self, field: np.ndarray) -> np.ndarray:
        return field - self.density * (self.modes.one @ field)

    def response(self, source: np.ndarray) -> np.ndarray:
        return self._massless(self.solve(self._massless(source)))


def stationary_of(band: Band, modes: Modes, model: Model) -> Stationary:
    return Stationary(modes, band.factorised(-model.units.rate * (np.arange(modes.size) == 0)))


def levels_of(
    first: Modes,
    prepare: Callable[[Modes], tuple[float, Modes, Any]],
    fields: list[np.ndarray],
    target: float,
    seconds: float,
) -> Iterator[tuple[Modes, Any]]:
    """Ever finer bases, while they are affordable.

    `prepare` gives a level's cost in seconds, its bases, and whatever it has built. The caller puts
    that level's density and responses into `fields`.
    """
    candidates: list[Modes | None] = [first]
    while True:
        for modes in filter(None, candidates):
            try:
                cost, modes, built = prepare(modes)
            except Unavailable as reason:
                if modes is first or reason.status.cause is not Cause.TOO_COSTLY:
                    raise
                continue
            if cost < seconds:
                break
        else:
            return
        seconds -= cost
        yield modes, built
        candidates = [modes.finer(fields, target, gain) for gain in (1.0, 0.5, 0.0)]


def _slowest(
    apply: Callable[..., np.ndarray], start: np.ndarray, shift: complex, modes: Modes
) -> float:
    """The least rate of decay among resolved modes near `shift`. `apply` is the shifted inverse."""
    size = np.linalg.norm(apply(start)) / np.linalg.norm(start)
    operator = LinearOperator((len(start),) * 2, lambda v: apply(v) / size, dtype=start.dtype)
    try:
        values, vectors = eigs(operator, 3 if shift else 5, v0=start, ncv=24, tol=1e-9, maxiter=4)
    except ArpackError as error:
        values, vectors = getattr(error, "eigenvalues", []), getattr(error, "eigenvectors", start)
    rates = [
        -(shift + 1 / (size * value)).real
        for value, vector in zip(values, vectors.T, strict=False)
        if modes.tails([vector]).max() < 0.03
    ]
    return min((rate for rate in rates if rate > 1e-7 * abs(shift)), default=math.inf)


class _Gap:
    """The rightmost mode is near zero, or it rotates at a frequency of the linearised drift."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.frequencies: Any = None

    def near_zero(self, law: Stationary) -> float:
        self.start = (
            np.random.default_rng(0).normal(size=law.modes.size) * np.abs(law.density).max()
        )
        self.start = law.response(
            self.start * (np.abs(law.density) > 1e-4 * np.abs(law.density).max())
        )
        if self.frequencies is None:
            self.frequencies = self._frequencies(law)
        return _slowest(law.response, self.start, 0, law.modes)

    def _frequencies(self, law: Stationary) -> Any:
        model, modes, d = self.model, law.modes, self.model.dimension
        mass = modes.to_nodes(law.density) * modes.g
        slopes = [row.get(j, ZERO) for row in jacobian(model.drift, model.state) for j in range(d)]
        values = model.at(slopes, modes.points).reshape(d, d, -1)
        found: list[float] = []
        for matrix in (values[..., np.argmax(mass)], values @ mass):
            for omega in np.linalg.eigvals(matrix).imag:
                if omega > 0 and all(abs(math.log(omega / other)) > 0.15 for other in found):
                    found.append(float(omega))
        return found

    def with_rotating(self, gap: float, band: Band, modes: Modes) -> float:
        """A frequency whose modes decay much faster is not tried again."""
        for omega in list(self.frequencies or []):
            if 2 * band.bytes > _MOST_BYTES:
                return math.nan
            solve = band.factorised(np.full(modes.size, -1j * omega))
            rate = _slowest(solve, self.start + 0j, 1j * omega, modes)
            if rate > 1.5 * gap:
                self.frequencies.remove(omega)
            gap = min(gap, rate)
        return gap if gap < math.inf else math.nan


def _series(basis: Basis) -> np.ndarray:
    """psi does not decay along the line, so its series in Hermite functions needs a filter."""
    damping = np.exp(-30 * (np.arange(basis.size) / basis.size) ** 6)
    return damping if type(basis) is HermiteFunctions else np.ones(basis.size)


@dataclass(frozen=True)
class _BandedSolution(Solution):
    modes: Modes
    density: np.ndarray
    psi: np.ndarray

    def density_at(self, points: np.ndarray) -> np.ndarray:
        rows = [basis.trials for basis in self.modes.bases]
        return np.maximum(at_points(self.density.reshape(self.modes.shape), rows, points), 0.0)

    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        peak = self.density_at(self.modes.points[:, [np.argmax(self._mass)]])
        return np.where(
            self.density_at(points) > 1e-5 * peak, _psi_at(self.modes, self.psi[i], points), np.nan
        )

    @property
    def _mass(self) -> np.ndarray:
        return self.modes.to_nodes(self.density) * self.modes.g

    def plot_lines(self, count: int) -> list[np.ndarray]:
        return [
            np.linspace(*basis.span, count)
            if isinstance(basis, Waves)
            else spanning(x, self._mass, count)
            for basis, x in zip(self.modes.bases, self.modes.points, strict=True)
        ]


def _psi_at(modes: Modes, psi: np.ndarray, points: np.ndarray) -> np.ndarray:
    return at_points(psi.reshape(modes.shape), [basis.tests for basis in modes.bases], points)


def _psi(law: Stationary, found: Observed) -> np.ndarray:
    modes = law.modes
    damping = reduce(np.multiply.outer, map(_series, modes.bases)).ravel()
    psi = np.array([law.solve(phi, False) for phi in found.centred])
    return (psi - np.outer(psi @ law.density, modes.one)) * damping


@np.errstate(all="ignore")
def solve_banded(model: Model, functions: Sequence[Expr]) -> Solution:
    fields: list[np.ndarray] = []
    history: list[tuple[Modes, np.ndarray, np.ndarray]] = []
    gaps, floors = _Gap(model), corner_floors(functions)

    def prepare(modes: Modes) -> tuple[float, Modes, Band]:
        modes = weighted(model, modes)
        band = Band(generator_matrix(model, modes), modes.shape)
        return band.seconds + 0.2 if band.bytes < _MOST_BYTES else math.inf, modes, band

    def solve(modes: Modes, band: Band) -> Level:
        law = stationary_of(band, modes, model)
        found = modes.observe(model, functions, law.density)
        responses = np.array(list(map(law.response, found.sources)))
        variance = -2 * np.sum(found.centred * responses, axis=1)
        fields[:] = [law.density, *responses[floors == 0]]
        history[:] = *history[-1:], (modes, law.density, _psi(law, found))
        gap, tail = math.nan, modes.tails(fields).max()
        if modes.tails(fields[:1]).max() < 1e-3 and tail < 0.03:
            gap = gaps.near_zero(law)
            del law  # Its factors make room for the next ones.
            gap = gaps.with_rotating(gap, band, modes)
        least = 1e-6 * found.spread**2 / model.units.rate
        return Level(
            np.array([*found.mean, *variance, gap]),
            np.array([*found.spread, *(np.abs(variance) + least), gap]),
            tail,
        )

    first = first_modes(model, functions, polynomials=True)
    levels = (solve(*level) for level in levels_of(first, prepare, fields, 1e-8, _SECONDS))
    values, errors = converged(levels, 1e-8, np.array([*floors, *floors, 0]))
    (earlier, _, before), (modes, density, psi) = history
    if modes.tails([density]).max() > 1e-3:
        raise Unavailable(
            Cause.TOO_COSTLY, f"the law needs more than {' x '.join(map(str, modes.shape))} modes"
        )
    # psi is kept only where the last two levels agree on it.
    mass = modes.to_nodes(density) * modes.g
    points = modes.points[:, np.searchsorted(np.cumsum(np.abs(mass)), np.linspace(0.01, 0.99, 40))]
    for i, (old, new) in enumerate(zip(before, psi, strict=True)):
        last = _psi_at(modes, new, points)
        if not np.abs(last - _psi_at(earlier, old, points)).max() <= 0.01 * np.abs(last).max():
            psi[i] = np.nan
    return _BandedSolution(modes, density, psi, **named(values, errors))
