"""Linear solves with a generator, whose null space is the constants.

Adding shift * mean(f) to L f moves the zero eigenvalue to `shift` and leaves the others. The
result is invertible exactly when the stationary measure is unique.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from ergostep.reference.grid import Grid
from ergostep.reference.operator import Operator
from ergostep.status import Cause, Unavailable

DENSE_POINTS = 5_500
"""A matrix of this order takes 240 MB, and two are alive at once."""
ITERATIVE_POINTS = 250_000
_SLOW_MODES = 10
_KRYLOV_BYTES = 6e8


class Singular(Unavailable):
    """A second eigenvalue is zero on the grid. That may be the grid's doing, or the model's."""

    def __init__(self) -> None:
        super().__init__(
            Cause.UNRESOLVED, "parts of the space exchange mass too slowly for the grid to resolve"
        )


class Solver(ABC):
    grid: Grid
    shift: float

    @abstractmethod
    def solve(self, right: np.ndarray, *, adjoint: bool) -> np.ndarray:
        """The solution with sum zero of L u = right, or of its adjoint."""

    @abstractmethod
    def slow_modes(self, frequency: float) -> tuple[np.ndarray, np.ndarray]:
        """The adjoint's rightmost eigenpairs. `frequency` is a typical rate of rotation."""

    @cached_property
    def mass(self) -> np.ndarray:
        """The stationary probability of each point."""
        return self.solve(np.full(self.grid.size, self.shift / self.grid.size), adjoint=True)

    def _arnoldi(
        self, apply: Callable[..., np.ndarray], **options: object
    ) -> tuple[np.ndarray, ...]:
        """`apply` must be of order one, since ARPACK's tolerance has an absolute floor."""
        size = self.grid.size
        start = np.random.default_rng(0).normal(size=size) * self.mass
        try:
            return eigs(LinearOperator((size, size), apply, dtype=float), v0=start, **options)
        except ArpackError as error:
            found = getattr(error, "eigenvalues", np.empty(0))
            return found, getattr(error, "eigenvectors", np.empty((size, 0)))


class Dense(Solver):
    def __init__(self, grid: Grid, matrix: np.ndarray) -> None:
        self.grid = grid
        self.shift = -float(np.abs(matrix[:: max(1, grid.size // 64)]).sum(axis=1).mean()) or -1.0
        matrix += self.shift / grid.size
        self.matrix = matrix
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            self.factors = linalg.lu_factor(matrix.T, check_finite=False)
        pivots = np.abs(np.diag(self.factors[0]))
        if not pivots.min() > 1e-14 * pivots.max():
            raise Singular

    def solve(self, right: np.ndarray, *, adjoint: bool) -> np.ndarray:
        return linalg.lu_solve(self.factors, right, trans=int(not adjoint), check_finite=False)

    def slow_modes(self, frequency: float) -> tuple[np.ndarray, np.ndarray]:
        if self.grid.size <= 400:
            return linalg.eig(self.matrix.T)
        # From far to the right, the nearest eigenvalues are the rightmost, even if they rotate.
        pole = 2 * frequency
        shifted = self.matrix.copy()
        shifted.flat[:: self.grid.size + 1] -= pole
        factors = linalg.lu_factor(shifted.T, overwrite_a=True, check_finite=False)
        values, vectors = self._arnoldi(
            lambda v: pole * linalg.lu_solve(factors, v, check_finite=False),
            k=_SLOW_MODES,
            ncv=50,
            tol=1e-12,
            maxiter=20,
        )
        return pole + pole / values, vectors


class Iterative(Solver):
    """GMRES without a matrix, preconditioned by an operator with constant coefficients."""

    def __init__(self, operator: Operator) -> None:
        self.grid, self.operator = operator.grid, operator
        axes = self.grid.axes
        lines = [2 * np.pi * np.fft.fftfreq(axis.size, axis.length / axis.size) for axis in axes]
        lines[-1] = axes[-1].wavenumbers
        k = np.meshgrid(*lines, indexing="ij")
        self.symbol = np.zeros(k[0].shape, complex)
        for orders, coefficient in operator.terms.items():
            wave = np.prod([(1j * k[i]) ** n for i, n in enumerate(orders)], axis=0)
            self.symbol += coefficient.mean() * wave
            if sum(orders) == 1:  # A varying drift mixes too, and may be all that does.
                self.symbol -= coefficient.std() * np.abs(wave) / 2
        self.shift = -float(np.abs(self.symbol).mean()) or -1.0
        self.symbol[np.abs(self.symbol) < -1e-12 * self.shift] = self.shift

    def _apply(self, field: np.ndarray, adjoint: bool) -> np.ndarray:
        apply = self.operator.adjoint if adjoint else self.operator.apply
        return apply(field) + self.shift * field.mean()

    def solve(self, right: np.ndarray, *, adjoint: bool) -> np.ndarray:
        size, shape = self.grid.size, self.grid.shape
        symbol = self.symbol.conj() if adjoint else self.symbol

        def precondition(field: np.ndarray) -> np.ndarray:
            spectrum = np.fft.rfftn(field.reshape(shape)) / symbol
            return np.fft.irfftn(spectrum, shape, range(len(shape))).ravel()

        system = LinearOperator(
            (size, size), lambda v: self._apply(precondition(v), adjoint), dtype=float
        )
        restart = int(min(600, _KRYLOV_BYTES / 8 / size))
        found, _ = gmres(system, right, rtol=1e-12, restart=restart, maxiter=3)
        if not np.linalg.norm(system @ found - right) <= 1e-10 * np.linalg.norm(right):
            raise Unavailable(
                Cause.UNRESOLVED, "the iterative solver does not converge on this model"
            )
        return precondition(found)

    def slow_modes(self, frequency: float) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = self._arnoldi(
            lambda v: self._apply(v, True) / frequency,
            k=4,
            ncv=40,
            which="LR",
            tol=1e-9,
            maxiter=150,
        )
        return frequency * values, vectors


def solver_for(operator: Operator) -> Solver:
    grid = operator.grid
    return Dense(grid, operator.matrix()) if len(grid.axes) < 3 else Iterative(operator)


def affordable_matrix(grid: Grid) -> bool:
    """For the stages that factorise a matrix for each scheme and step."""
    return grid.size <= {1: 1_600, 2: 4_500}.get(len(grid.axes), 0)


def affordable(grid: Grid) -> bool:
    return grid.size <= {1: 2_100, 2: DENSE_POINTS, 3: ITERATIVE_POINTS}.get(len(grid.axes), 0)
