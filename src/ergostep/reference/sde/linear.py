"""Linear models, in any dimension.

If dX = (A X + b) dt + G dW, the law is Gaussian, and its covariance S solves A S + S A^T = -G G^T.
For phi = l . x + x . Q x, with x the state less its mean and A^T R + R A = -Q,

    psi = l . A^-1 x - x . R x + tr(R S),        variance = -2 l . A^-1 S l + 4 tr(R S Q S).

Higher terms add the integral of their autocovariance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, linalg

from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import Expr
from ergostep.model.sde import Model
from ergostep.reference.affine import MOST_WORK, Powers, affine_parts, require_size
from ergostep.reference.gaussian import chaos_of
from ergostep.reference.sde.solution import Solution, named
from ergostep.reference.thresholds import TRUSTED_ERROR
from ergostep.status import Cause, Unavailable

# The rounding in an eigenvalue, as a share of the largest. Derived: a few ulps.
_RATE_ROUNDING = 1e-15
# A gap with a smaller share of the fastest rate is taken for zero. By hand.
_LEAST_GAP = 1e-13


@dataclass(frozen=True)
class _GaussianSolution(Solution):
    lengths: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray
    psi: list[Callable[[np.ndarray], np.ndarray] | None]

    def _centred(self, points: np.ndarray) -> np.ndarray:
        return (points.T / self.lengths - self.centre).T

    def density_at(self, points: np.ndarray) -> np.ndarray:
        x = self._centred(points)
        S = self.covariance
        volume = np.linalg.slogdet(2 * np.pi * S)[1] / 2 + np.log(self.lengths).sum()
        return np.exp(-np.sum(x * (linalg.pinvh(S) @ x), axis=0) / 2 - volume)

    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        psi = self.psi[i]
        return psi(self._centred(points)) if psi else np.full(points.shape[1], np.nan)

    def plot_lines(self, count: int) -> list[np.ndarray]:
        reach = np.outer(np.sqrt(np.diag(self.covariance)), np.linspace(-4, 4, count))
        return list((self.centre[:, None] + reach) * self.lengths[:, None])


def noise_matrix(model: Model) -> np.ndarray:
    """G, with a column for each member of a family that has its own processes."""
    columns = []
    for column in model.diffusion:
        entries = zip(column, (evaluate([e], {}) for e in column.values()), strict=True)
        block = np.zeros((model.dimension, max(e.length or 1 for e in column.values())))
        for i, values in entries:
            block[model.spans[i], : len(values)] = np.diag(values)
        columns.append(block)
    return np.hstack(columns)


@np.errstate(all="ignore")
def solve_linear(model: Model, functions: Sequence[Expr]) -> Solution:
    """A function that is no polynomial gets NaN."""
    require_size(model)
    lengths = model.units.lengths
    A, b = affine_parts(model.drift, model.state, lengths)
    A = A * lengths / lengths[:, None]
    G = noise_matrix(model) / lengths[:, None]
    rates, vectors = np.linalg.eigh(A) if np.array_equal(A, A.T) else np.linalg.eig(A)
    gap = float(-rates.real.max())
    fastest = float(np.abs(rates).max())
    unstable = "the drift does not pull every direction back, so there is no Gaussian law"
    if not gap > _LEAST_GAP * fastest:
        raise Unavailable(Cause.UNRESOLVED, unstable)
    pole = math.sqrt(np.abs(rates).min() * fastest)
    resolvent = np.linalg.inv(pole * np.eye(len(A)) - A)
    powers = Powers(resolvent @ (pole * np.eye(len(A)) + A), unstable)
    S = powers.summed(2 * pole * (resolvent @ G) @ (resolvent @ G).T)
    A_inverse = np.linalg.inv(A)
    centre = -A_inverse @ (b / lengths)
    rounding = powers.rounding + _RATE_ROUNDING * fastest / np.abs(rates).min()
    condition = np.linalg.cond(vectors, 1)
    S_in_modes = np.linalg.solve(vectors, S) if condition < 1e4 * len(A) else None

    def lagged(t: float) -> np.ndarray:
        if S_in_modes is None:
            return linalg.expm(t * A) @ S
        return (vectors * np.exp(t * rates) @ S_in_modes).real

    rows: list[Any] = []
    spent = 0.0
    for phi in functions:
        if (chaos := chaos_of(model, phi, centre, S)) is None:
            rows.append((*[math.nan] * 4, None))
            continue
        variance = error = math.nan
        psi = None
        ell, Q = chaos.low_terms
        if chaos.degree > 1:
            spent += powers.work
        if spent < MOST_WORK:
            R = powers.summed(2 * pole * resolvent.T @ Q @ resolvent, transposed=True)
            variance = -2 * ell @ A_inverse @ S @ ell + 4 * np.sum((R @ S) * (S @ Q))
            error = rounding * (abs(variance) + ell @ S @ ell / fastest)
            if chaos.degree <= 2:
                psi = _quadratic(ell @ A_inverse, R, float(np.sum(R * S)))
        if chaos.degree > 2:
            work_a_lag = chaos.work + len(A) ** 3 * (30 if S_in_modes is None else 1) + 3e6
            calls = MOST_WORK / 2 / work_a_lag
            higher, higher_error = _integral(
                lambda t, chaos=chaos: chaos.higher_covariance(lagged(t)), gap, fastest, calls
            )
            variance += 2 * higher
            error += 2 * higher_error
        if not error <= TRUSTED_ERROR * abs(variance) + 1e-300:
            variance = math.nan
        rows.append((chaos.mean, rounding * (chaos.size + abs(chaos.mean)), variance, error, psi))
    means, errors, variances, variance_errors, psis = zip(*rows, strict=True)
    gap_error = _RATE_ROUNDING * fastest * min(condition, 1e8)
    values = named(
        np.array([*means, *variances, gap]), np.array([*errors, *variance_errors, gap_error])
    )
    return _GaussianSolution(lengths, centre, S, list(psis), **values)


def _quadratic(slope: np.ndarray, R: np.ndarray, mean: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: slope @ x - np.sum(x * (R @ x), axis=0) + mean


def _integral(function: Any, gap: float, fastest: float, calls: float) -> tuple[float, float]:
    """Over all positive times, in a variable that is their logarithm."""
    if calls < 100:
        return math.nan, math.nan
    value, error, *_ = integrate.quad(
        lambda s: function(math.expm1(s) / fastest) * math.exp(s) / fastest,
        0,
        math.log1p(20 * fastest / gap),
        epsabs=0,
        epsrel=1e-10,
        limit=int(calls / 42),
        full_output=True,
    )
    return value, error + 1e-9 * abs(value)
