"""The energy U whose exp(-U) is, or is near, the stationary density of a model's positions.

With a potential, U = beta V. Otherwise U is known by its slope, integrated along lines:

    grad U = -2 a^-1 f    for additive noise,        dU/dx_i = (da_ii/dx_i - 2 f_i) / a_ii    else.

That is exact in one dimension and for a gradient drift, and a guide for other drifts. Where the
noise misses a direction there is no U, and only the flow of the drift. Points are in the model's
own units, indexed [position, point].
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ZERO, Expr, walk
from ergostep.model.sde import Model

Field = Callable[[np.ndarray], np.ndarray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# Moves times operations in a formula: a few seconds.
_WORK = 1e6
_MEMORY = 5


def descend(slope: Field, z: np.ndarray, moves: int, least: float = 1e-10) -> np.ndarray:
    """Each column's minimum, or NaN if it comes to no rest: to a fall of `least` in a move.

    This is L-BFGS (Nocedal, Math. Comp. 35, 773, 1980) on all columns at once. A move is taken only
    if the slope varies evenly along it, so that a point seldom leaves its basin.
    """
    z, g = z.copy(), slope(z)
    gamma, reach = 1e-6 / (np.abs(g).max(axis=0) + 1e-100), np.ones(z.shape[1])
    S, Y = np.zeros((2, _MEMORY, *z.shape))
    moving, failed = np.isfinite(gamma), ~np.isfinite(gamma)
    for _ in range(moves):
        if not (k := np.flatnonzero(moving)).size:
            break
        s = -reach[k] * _inverse_hessian(S[..., k], Y[..., k], gamma[k], g[:, k])
        middle, end = np.hsplit(slope(np.hstack([z[:, k] + s / 2, z[:, k] + s])), 2)
        d0, d1, d2 = (np.sum(v * s, axis=0) for v in (g[:, k], middle, end))
        taken = (d0 + 4 * d1 + d2 < 0) & (np.abs(d0 - 2 * d1 + d2) <= -d0 / 2)
        # A move that the slope hardly felt says nothing of the curvature, and was far too short.
        curved = taken & (d2 - d0 > -1e-3 * d0)
        c, y = k[curved], (end - g[:, k])[:, curved]
        S[1:, :, c], Y[1:, :, c] = S[:-1, :, c], Y[:-1, :, c]
        S[0][:, c], Y[0][:, c], gamma[c] = s[:, curved], y, (d2 - d0)[curved] / np.sum(y * y, 0)
        z[:, k[taken]] += s[:, taken]
        g[:, k[taken]] = end[:, taken]
        reach[k] = np.where(
            curved, np.minimum(1, 4 * reach[k]), np.where(taken, 8, 0.25) * reach[k]
        )
        moving[k] = (d0 < 0) & ((-d0 > least) | (taken & ~curved))
    return np.where(moving | failed | ~(np.abs(z).max(axis=0) < 1e30), np.nan, z)


def _inverse_hessian(S: np.ndarray, Y: np.ndarray, gamma: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Applied to g, from the last moves S and changes of slope Y, the newest first."""
    products = np.sum(S * Y, axis=1)
    rho, alphas = np.where(products > 0, 1 / products, 0.0), []
    for s, y, r in zip(S, Y, rho, strict=True):
        alphas.append(r * np.sum(s * g, axis=0))
        g = g - alphas[-1] * y
    g = gamma * g
    for s, y, r, alpha in zip(S[::-1], Y[::-1], rho[::-1], alphas[::-1], strict=True):
        g = g + s * (alpha - r * np.sum(y * g, axis=0))
    return g


class Landscape:
    def __init__(self, model: Model) -> None:
        self.model, self.count = model, model.positions
        self.lengths = model.units.lengths[: self.count, None]
        self.on_circle = np.array([bool(c.space.period) for c in model.coordinates[: self.count]])
        self.start = np.array(model.start[: self.count])[:, None] / self.lengths
        self.moves = int(np.clip(_WORK / len(walk(model.forces)), 60, 500))
        self.points = model.sample(16)[: self.count] / self.lengths
        self.has_energy = model.energy is not None
        self._slopes, self._mix = list(model.forces), None
        if model.energy is not None:
            gradient = jacobian([model.energy], model.state)[0]
            self._slopes = [gradient.get(i, ZERO) for i in range(self.count)]
        elif len(model.diffusion) >= self.count and ZERO not in model.variances:
            self._from_coefficients()

    def _from_coefficients(self) -> None:
        model, a = self.model, self.model.variances
        if all(entry.uniform for entry in model.diffusion_entries):
            g = np.zeros((self.count, len(model.diffusion)))
            for k, column in enumerate(model.diffusion):
                g[list(column), k] = [entry.value for entry in column.values()]
            g /= self.lengths
            self.has_energy = bool(np.linalg.matrix_rank(g) == self.count)
            if self.has_energy:
                self._mix = -2 * np.linalg.inv(g @ g.T) / self.lengths.T
        else:
            rows = enumerate(zip(jacobian(a, model.state), model.drift, strict=True))
            self._slopes = [(da.get(i, ZERO) - 2 * f) / a[i] for i, (da, f) in rows]
            self.has_energy = True

    def at(self, functions: Sequence[Expr], z: np.ndarray) -> np.ndarray:
        """With the momenta at zero."""
        return self.model.at(
            functions, [*z * self.lengths, *[0.0] * (self.model.dimension - len(z))]
        )

    def slope(self, z: np.ndarray) -> np.ndarray:
        values = self.at(self._slopes, z)
        return values * self.lengths if self._mix is None else self._mix @ values

    def velocity(self, z: np.ndarray) -> np.ndarray:
        return self.at(self.model.forces, z) / self.lengths

    @cached_property
    def energy(self) -> Expr | None:
        """U as a formula, unless there is none or it is tilted round a circle."""
        if (energy := self.model.energy) is None or not self.on_circle.any():
            return energy
        turns = np.random.default_rng(0).integers(1, 9, self.points.shape) * self.on_circle[:, None]
        here, there = (self.at([energy], self.points + 2 * np.pi * n * turns) for n in (0, 1))
        allowed = 1e-9 * np.ptp(here) + 1e-12 * np.abs(here).max()
        return energy if np.abs(there - here).max() <= allowed else None

    @cached_property
    def is_gradient(self) -> bool:
        """Whether the slope has no curl, so that U does not depend on the line taken."""
        if self.model.energy is not None or not self.has_energy:
            return self.has_energy
        u, v = np.random.default_rng(1).normal(size=(2, *self.points.shape)) * 1e-5
        uv, vu = (
            np.sum(a * (self.slope(self.points + b) - self.slope(self.points - b)), axis=0)
            for a, b in ((u, v), (v, u))
        )
        return bool(np.median(np.abs(uv - vu)) <= 1e-6 * np.median(np.abs(uv)))

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """b - a, by the short way round each circle."""
        circle = self.on_circle.reshape(-1, *[1] * (max(a.ndim, b.ndim) - 1))
        return np.where(circle, (b - a + np.pi) % (2 * np.pi) - np.pi, b - a)

    def rise(self, origins: np.ndarray, directions: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """U(origin + r direction) less its value at the first r, indexed [line, radius]."""

        def line(r: np.ndarray) -> np.ndarray:
            return (origins[..., None] + directions[..., None] * r).reshape(self.count, -1)

        if self.energy is not None:
            values = self.at([self.energy], line(radii)).reshape(-1, len(radii))
            return values - values[:, :1]
        half = np.diff(radii) / 2
        slopes = self.slope(line((radii[:-1, None] + half[:, None] * (1 + _NODES)).ravel()))
        slopes = slopes.reshape(*directions.shape, len(half), -1) @ _WEIGHTS
        steps = np.sum(slopes * directions[..., None], axis=0) * half
        return np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))

    def settle(self, z: np.ndarray) -> np.ndarray:
        """The point of rest that each point runs down to, or NaN."""
        if self.is_gradient:
            return descend(self.slope, z, self.moves)
        z, tau = z.copy(), np.full(z.shape[1], 0.01 / self.model.units.rate)
        for _ in range(
            self.moves
        ):  # The midpoint rule, with steps that turn the velocity a little.
            f = self.velocity(z)
            middle = self.velocity(z + tau / 2 * f)
            taken = np.linalg.norm(middle - f, axis=0) <= 0.3 * np.linalg.norm(f, axis=0)
            z += np.where(taken, tau * middle, 0.0)
            moved = np.linalg.norm(tau * f, axis=0)
            tau *= np.where(taken, 1.2, 0.5)
            if not np.any(moved > 1e-9):
                break
        return np.where(
            np.linalg.norm(self.velocity(z), axis=0) < 1e-3 * self.model.units.rate, z, np.nan
        )

    def landmarks(self) -> np.ndarray:
        """Points at which the formulas have their features, which a scatter may well miss.

        A Gaussian bump is where its exponent peaks. A kink, a step or a Lorentzian is where some
        function's argument comes nearest to zero. Each search also goes on from the one before,
        which finds a product of features in separate coordinates.
        """
        found = [self.start]
        for target in _targets([self.model.energy] if self.model.energy else self.model.drift):
            gradient = jacobian([target], self.model.state)[0]
            slopes = [gradient.get(i, ZERO) for i in range(self.count)]
            if not all(slope.uniform for slope in slopes):
                z = np.hstack([self.points[:, :2], found[-1][:, -1:]])
                least = 1e-24 * np.nan_to_num(np.abs(self.at([target], z))).max()
                ends = descend(partial(self._gradient, slopes), z, 60, least)
                found += [kept] if (kept := ends[:, np.isfinite(ends[0])]).size else []
        return np.hstack(found)

    def _gradient(self, slopes: list[Expr], z: np.ndarray) -> np.ndarray:
        return self.at(slopes, z) * self.lengths


def _targets(functions: Sequence[Expr], most: int = 48) -> list[Expr]:
    """What to minimise to reach each feature. Of many alike, a fixed sample is kept."""
    by_kind: dict[str, list[Expr]] = {}
    for e in walk(functions):
        if e.args and not e.uniform and e.op not in ("add", "mul", "sin", "cos"):
            u = e.args[0] - e.args[1] if e.op == "max" else e.args[e.op == "div"]
            by_kind.setdefault(e.op, []).append(-u if e.op in ("exp", "expm1") else u * u)
    each = most // max(1, len(by_kind))
    return [t for kind in by_kind.values() for t in kind[:: math.ceil(len(kind) / each)]]


@lru_cache(maxsize=8)
def landscape_of(model: Model) -> Landscape:
    return Landscape(model)
