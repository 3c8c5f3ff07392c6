"""Linear models and linear schemes, in any dimension.

If dX = (A X + b) dt + G dW, the law is Gaussian, and its covariance S solves A S + S A^T = -G G^T.
For phi = l . x + x . Q x, with x the state less its mean and A^T R + R A = -Q,

    psi = l . A^-1 x - x . R x + tr(R S),        variance = -2 l . A^-1 S l + 4 tr(R S Q S).

Higher terms add the integral of their autocovariance. A chain Z' = M Z + B xi + c has the
covariance the sum of M^n B B^T (M^T)^n. That is summed by squaring M (Smith, SIAM J. Appl. Math.
16, 198, 1968), as is the first equation after a Cayley transform. It needs only matrix products,
and at 1,000 coordinates is several times as fast as SciPy's solver.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import integrate, linalg

from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import Expr, symbols_of
from ergostep.formula.unroll import degree
from ergostep.model.sde import Model
from ergostep.reference.exact import SchemeLaw
from ergostep.reference.gaussian import Chaos, Polynomial
from ergostep.reference.solution import Solution, named
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable

MAX_DIMENSION = 1500
# Multiply-adds for the variances of one model or step: about half a minute.
_WORK = 6e11


@lru_cache(maxsize=8)
def is_linear(model: Model) -> bool:
    on_lines = not (model.has_walls or any(space.period for space in model.spaces))
    additive = bool(model.diffusion) and not symbols_of(model.diffusion_entries)
    return on_lines and additive and degree(model.drift, dict.fromkeys(model.state, 1)) <= 1


def _affine(
    outputs: Sequence[Expr], symbols: Sequence[Expr], units: np.ndarray, h: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset. Long moves keep the matrix's digits beside a large offset."""
    if len(units) > 4 * MAX_DIMENSION:
        raise Unavailable(Cause.TOO_COSTLY, "one step has too many draws")
    moves = 2.0 ** np.round(np.log2(units) + 30)
    rows = iter(np.column_stack([np.diag(moves), np.zeros(len(moves))]))
    point = {
        x: np.array([next(rows) for _ in range(x.length)]).T if x.length else next(rows)
        for x in symbols
    }
    values = evaluate(outputs, point, h)
    return (values[:, :-1] - values[:, -1:]) / moves, values[:, -1]


class _Powers:
    """M, M^2, M^4, ... until they vanish."""

    def __init__(self, M: np.ndarray, reason: str) -> None:
        self.powers, self.growth = [M], 1.0
        while (size := np.abs(self.powers[-1]).sum(axis=1).max()) > 1e-9:
            self.growth = max(self.growth, np.abs(self.powers[-1]).max())
            if not size < 1e12 or len(self.powers) > 42:
                raise Unavailable(Cause.UNRESOLVED, reason)
            if len(self.powers) * M.nbytes > 6e8:
                raise Unavailable(Cause.TOO_COSTLY, "the model is too large and too stiff")
            # Tiny entries would slow the products down, once they are subnormal.
            last = np.where(np.abs(self.powers[-1]) > 1e-100, self.powers[-1], 0.0)
            self.powers.append(last @ last)
        self.work = 2 * len(self.powers) * len(M) ** 3
        self.rounding = 1e-15 * (10 + 2.0 ** len(self.powers) / 10) * self.growth**2

    def summed(self, X: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The sum of M^n X (M^T)^n."""
        for M in self.powers[:-1] if X.any() else ():
            X = X + (M.T @ X @ M if transposed else M @ X @ M.T)
        return X


def _chaos(model: Model, phi: Expr, mean: np.ndarray, covariance: np.ndarray) -> Chaos | None:
    """With the state in the model's own units."""
    try:
        polynomial = Polynomial(model, phi)
    except Unavailable:
        return None
    polynomial.slopes = (polynomial.slopes * model.units.lengths).tocsr()
    return polynomial.under(mean, covariance)


@dataclass(frozen=True)
class _GaussianSolution(Solution):
    lengths: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray
    psi: list[Callable[[np.ndarray], np.ndarray] | None]

    def _centred(self, points: np.ndarray) -> np.ndarray:
        return (points.T / self.lengths - self.centre).T

    def density_at(self, points: np.ndarray) -> np.ndarray:
        x, S = self._centred(points), self.covariance
        volume = np.linalg.slogdet(2 * np.pi * S)[1] / 2 + np.log(self.lengths).sum()
        return np.exp(-np.sum(x * (linalg.pinvh(S) @ x), axis=0) / 2 - volume)

    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        psi = self.psi[i]
        return psi(self._centred(points)) if psi else np.full(points.shape[1], np.nan)

    def plot_lines(self, count: int) -> list[np.ndarray]:
        reach = np.outer(np.sqrt(np.diag(self.covariance)), np.linspace(-4, 4, count))
        return list((self.centre[:, None] + reach) * self.lengths[:, None])


def _require_size(model: Model) -> None:
    if model.dimension > MAX_DIMENSION:
        raise Unavailable(
            Cause.TOO_COSTLY, f"linear algebra serves up to {MAX_DIMENSION:,} coordinates"
        )


def _noise(model: Model) -> np.ndarray:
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
    _require_size(model)
    lengths, eye = model.units.lengths, np.eye(model.dimension)
    A, b = _affine(model.drift, model.state, lengths)
    A, G = A * lengths / lengths[:, None], _noise(model) / lengths[:, None]
    rates, vectors = np.linalg.eigh(A) if np.array_equal(A, A.T) else np.linalg.eig(A)
    gap, fastest = float(-rates.real.max()), float(np.abs(rates).max())
    unstable = "the drift does not pull every direction back, so there is no Gaussian law"
    if not gap > 1e-13 * fastest:
        raise Unavailable(Cause.UNRESOLVED, unstable)
    pole = math.sqrt(np.abs(rates).min() * fastest)
    inverse = np.linalg.inv(pole * eye - A)
    powers = _Powers(inverse @ (pole * eye + A), unstable)
    S = powers.summed(2 * pole * (inverse @ G) @ (inverse @ G).T)
    undo, rounding = np.linalg.inv(A), powers.rounding + 1e-15 * fastest / np.abs(rates).min()
    centre, condition, spent = -undo @ (b / lengths), np.linalg.cond(vectors, 1), 0.0
    right = np.linalg.solve(vectors, S) if condition < 1e4 * len(A) else None

    def lagged(t: float) -> np.ndarray:
        return (
            linalg.expm(t * A) @ S if right is None else (vectors * np.exp(t * rates) @ right).real
        )

    rows: list[Any] = []
    for phi in functions:
        if (chaos := _chaos(model, phi, centre, S)) is None:
            rows.append((*[math.nan] * 4, None))
            continue
        variance, error, psi = math.nan, math.nan, None
        (ell, Q), spent = chaos.low_terms, spent + powers.work * (chaos.degree > 1)
        if spent < _WORK:
            R = powers.summed(2 * pole * inverse.T @ Q @ inverse, transposed=True)
            variance = -2 * ell @ undo @ S @ ell + 4 * np.sum((R @ S) * (S @ Q))
            error = rounding * (abs(variance) + ell @ S @ ell / fastest)
            psi = _quadratic(ell @ undo, R, float(np.sum(R * S))) if chaos.degree <= 2 else None
        if chaos.degree > 2:
            calls = _WORK / 2 / (chaos.work + len(A) ** 3 * (30 if right is None else 1) + 3e6)
            higher = _integral(
                lambda t, chaos=chaos: chaos.higher_covariance(lagged(t)), gap, fastest, calls
            )
            variance, error = variance + 2 * higher[0], error + 2 * higher[1]
        variance = variance if error <= 1e-3 * abs(variance) + 1e-300 else math.nan
        rows.append((chaos.mean, rounding * (chaos.size + abs(chaos.mean)), variance, error, psi))
    means, errors, variances, variance_errors, psis = zip(*rows, strict=True)
    gap_error = 1e-15 * fastest * min(condition, 1e8)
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


def is_linear_chain(chain: Chain) -> bool:
    given = dict.fromkeys([*chain.state, *chain.draws], 1)
    return is_linear(chain.model) and degree([*chain.updates, *chain.observed], given) <= 1


@np.errstate(all="ignore")
def linear_law(chain: Chain, h: float, functions: Sequence[Expr]) -> SchemeLaw:
    """NaN for what needs more than the first two moments, unless the draws are Gaussian."""
    model, n = chain.model, chain.spans[-1].stop
    _require_size(model)
    lengths = np.append(model.units.lengths, np.ones(n - model.dimension))
    uniform = np.repeat(
        [law == "uniform" for law in chain.draws.values()], [xi.length or 1 for xi in chain.draws]
    )
    units = np.append(lengths, np.where(uniform, 12**-0.5, 1.0))
    matrix, offset = _affine(
        [*chain.updates, *chain.observed], [*chain.state, *chain.draws], units, h
    )
    if not np.isfinite(matrix).all():
        raise Unavailable(Cause.STEP_FAILED)
    own = np.append(lengths, model.units.lengths)
    offset = (offset + matrix[:, n:] @ (uniform / 2)) / own
    (M, B), (seen, D) = (
        np.hsplit(rows, [n]) for rows in np.vsplit(matrix * units / own[:, None], [n])
    )
    powers = _Powers(M, "the scheme is unstable at this step, and has no stationary law")
    S, forget = powers.summed(B @ B.T), np.linalg.inv(np.eye(n) - M)
    mean, C = seen @ forget @ offset[:n] + offset[n:], seen @ S @ seen.T + D @ D.T
    K = M @ S @ seen.T + B @ D.T  # The next state's covariance with the observed point.
    gaussian, rows, spent = set(chain.draws.values()) == {"gaussian"}, [], 0.0
    for phi in functions:
        chaos = _chaos(model, phi, mean, C)
        if chaos is None or (chaos.degree > 2 and not gaussian):
            rows.append([math.nan] * 4)
            continue
        (ell, Q), variance = chaos.low_terms, math.nan
        if (gaussian or chaos.degree < 2) and (spent := spent + powers.work) < _WORK / 4:
            variance = (
                ell @ C @ ell + 2 * ell @ seen @ forget @ K @ ell + 2 * np.sum((Q @ C) * (C @ Q))
            )
            variance += 4 * np.sum(seen.T @ Q @ seen * powers.summed(K @ Q @ K.T))
            variance += _higher_sum(chaos, C, seen, K, powers) if chaos.degree > 2 else 0.0
        error = powers.rounding * (chaos.size + abs(chaos.mean))
        rows.append([chaos.mean, error, h * variance, 10 * powers.rounding * h * abs(variance)])
    return SchemeLaw(*np.array(rows).T)


def _higher_sum(
    chaos: Chaos, C: np.ndarray, seen: np.ndarray, K: np.ndarray, powers: _Powers
) -> float:
    """Over all lags, if there are few enough."""
    lags = 2 ** (len(powers.powers) - 1)
    if lags * (chaos.work + len(K) ** 3 + 1e6) > _WORK / 50:
        return math.nan
    found = chaos.higher_covariance(C)
    for _ in range(lags):
        found, K = found + 2 * chaos.higher_covariance(seen @ K), powers.powers[0] @ K
    return found
