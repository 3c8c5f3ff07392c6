"""Any diffusion in one dimension, in closed form (Karlin and Taylor 1981, chapter 15).

With Phi the integral of 2 f / a, the stationary density and the Poisson solution are

    rho = exp(Phi) / a,        psi' = 2 F / (a rho),        F = the integral of (phi - mean) rho,

and the asymptotic variance is the mean of a psi'^2. On a circle round which Phi rises, rho has the
further factor: the integral of exp(-Phi) over the next period. Only the mean is then given.

The line is cut into panels with Gauss's nodes, in a variable t that reaches 1e40 lengths out and
1e-100 into a wall. Kinks and jumps become edges, and a panel is halved until its integrands are
resolved. Densities are kept in logarithms.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs
from scipy.special import expit, logit, logsumexp

from ergostep.diagnostics.landscape import landscape_of
from ergostep.diagnostics.wells import find_wells
from ergostep.formula.expression import Expr, switches
from ergostep.model.sde import Model
from ergostep.reference.refine import Level, converged
from ergostep.reference.solution import Solution, named, spanning
from ergostep.status import Cause, Unavailable

_NODES, _WEIGHTS = legendre.leggauss(16)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, 15))
_RUNNING = legendre.legvander(_NODES, 16) @ legendre.legint(_TO_SERIES, lbnd=-1)
"""From values at the nodes to integrals from the panel's left edge."""
_MOST_PANELS, _ROUNDS = 6000, 70
_NEGLIGIBLE = 1e-26


class _Map:
    """x as a function of t."""

    def __init__(self, model: Model) -> None:
        wells, (self.low, self.high) = find_wells(model), model.walls[:, 0]
        self.period, self.width = model.spaces[0].period, float(model.units.lengths[0])
        self.centre = float(wells[0].position[0]) if wells else model.start[0]

    @property
    def ends(self) -> np.ndarray:
        if self.period or self.low == -np.inf:
            return np.array([-np.pi, np.pi] if self.period else [-92, 92])
        # A wall away from 0 is only so many digits away from its neighbours.
        near = [max(1e-100, 1e-14 * abs(wall) / self.width) for wall in (self.low, self.high)]
        return np.array([np.log(near[0]), 92 if self.high == np.inf else -np.log(near[1])])

    def place(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and dx/dt."""
        if self.period:
            return self.centre + self.width * t, np.full_like(t, self.width)
        if self.low == -np.inf:
            return self.centre + self.width * np.sinh(t), self.width * np.cosh(t)
        if self.high == np.inf:
            return self.low + self.width * np.exp(t), self.width * np.exp(t)
        length = self.high - self.low
        x = np.where(t < 0, self.low + length * expit(t), self.high - length * expit(-t))
        return x, length * expit(t) * expit(-t)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        if self.period:
            return ((x - self.centre) / self.width + np.pi) % (2 * np.pi) - np.pi
        if self.low == -np.inf:
            return np.arcsinh((x - self.centre) / self.width)
        share = (x - self.low) / (self.width if self.high == np.inf else self.high - self.low)
        return np.log(share) if self.high == np.inf else logit(share)


def with_roots(edges: np.ndarray, values: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The edges, and the places where a row of `values` changes its sign."""
    for _ in range(2):
        t = np.linspace(edges[:-1], edges[1:], 9).T.ravel()
        signs = values(t) > 0
        rows, k = (a[:400] for a in np.nonzero(signs[:, 1:] != signs[:, :-1]))
        low, high = t[k], t[k + 1]
        for _ in range(60 * bool(k.size)):
            middle = (low + high) / 2
            same = (values(middle)[rows, np.arange(len(k))] > 0) == signs[rows, k]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        edges = np.union1d(edges, high)
        edges = edges[np.append(True, np.diff(edges) > 1e-13 * np.ptp(edges[:2]))]
    return edges


class _Panels:
    """Arrays are indexed [panel, node]."""

    def __init__(
        self, model: Model, functions: Sequence[Expr], way: _Map, edges: np.ndarray
    ) -> None:
        self.edges, self.way, half = edges, way, np.diff(edges)[:, None] / 2
        self.x, stretch = way.place(edges[:-1, None] + half * (1 + _NODES))
        self.dx = stretch * half
        f, self.a, *rest = model.at([*model.drift, *model.variances, *functions], self.x[None])
        self.phi = np.array(rest)
        self.slope = np.clip(np.nan_to_num(2 * f / self.a * self.dx), -1e200, 1e200)
        # From the main well outwards, so that far regions cost no digits.
        self.origin = int(
            np.clip(np.searchsorted(edges, way.inverse(np.array(way.centre))), 0, len(half))
        )
        self.Phi = self.integral(self.slope, self.origin)
        log_density = self.Phi - np.log(self.a)
        work = float(np.sum(self.slope @ _WEIGHTS))
        self.driven = bool(way.period and abs(work) > 1e-11 * (1 + np.abs(self.Phi).max()))
        if self.driven:
            log_density += self._next_period(work)
        log_density = np.where(np.isfinite(log_density), log_density, -np.inf)
        self.log_density = log_density - logsumexp(log_density + np.log(self.dx * _WEIGHTS))
        self.rho = np.exp(self.log_density) * self.dx
        self.phi = np.where(self.rho > 0, self.phi, 0.0)

    def integral(self, values: np.ndarray, origin: int) -> np.ndarray:
        """From the left edge of the panel `origin`."""
        totals = values @ _WEIGHTS
        before = np.append(-np.cumsum(totals[:origin][::-1])[::-1], 0.0)
        return np.append(before, np.cumsum(totals[origin:]))[:-1, None] + values @ _RUNNING.T

    def _next_period(self, work: float) -> np.ndarray:
        top = (-self.Phi).max(axis=1, keepdims=True)
        values = np.exp(-self.Phi - top) * self.dx
        totals = np.log(values @ _WEIGHTS) + top[:, 0]
        earlier = np.append(-np.inf, np.logaddexp.accumulate(totals)[:-1])
        later = np.append(np.logaddexp.accumulate(totals[::-1])[::-1][1:], -np.inf)
        left, right = (np.log(np.abs(values @ m.T)) + top for m in (_RUNNING, _WEIGHTS - _RUNNING))
        ahead, behind = np.logaddexp(right, later[:, None]), np.logaddexp(left, earlier[:, None])
        return np.logaddexp(ahead, behind - work)

    @property
    def importance(self) -> np.ndarray:
        """For each panel, the share of some integral that lies on its lighter side."""
        parts = (
            np.array([self.rho, *np.abs(self.phi) * self.rho, *self.phi**2 * self.rho]) @ _WEIGHTS
        )
        parts = np.nan_to_num(parts / parts.sum(axis=1, keepdims=True))
        sides = np.cumsum(parts, axis=1), np.cumsum(parts[:, ::-1], axis=1)[:, ::-1]
        return np.ones(len(self.x)) if self.way.period else np.minimum(*(s.max(0) for s in sides))

    def unresolved(self) -> np.ndarray:
        def tail(values: np.ndarray) -> np.ndarray:
            return np.abs(values @ _TO_SERIES[-2:].T).sum(axis=-1)

        weight, terms = self.importance, self.phi * self.rho
        sizes = np.abs(terms).sum(axis=(1, 2))[:, None] / 8 + 1e-300
        rough = np.maximum(tail(self.slope) - 1e-13 * np.abs(self.slope).max(axis=1), 0) * weight
        rough += np.max(tail(terms) / sizes, axis=0, initial=0) + tail(self.rho)
        # Over a barrier, 1/rho must be resolved too. Past 700 kT it no longer matters.
        steep = (np.ptp(self.Phi, axis=1) > 6) & (
            self.log_density.max(axis=1) > self.log_density.max() - 700
        )
        wanted = (rough > 1e-11) | (steep & (weight > _NEGLIGIBLE))
        return wanted & (np.diff(self.edges) > 1e-13 * np.abs(self.edges[1:]))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.sum(values * self.rho @ _WEIGHTS, axis=-1)

    def poisson(self, phi: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, float]:
        """psi and the asymptotic variance. F is summed from the nearer end."""
        source = (phi - self.mean(phi)) * self.rho * kept
        left = np.cumsum(self.rho @ _WEIGHTS)[:, None] < 0.5
        F = np.where(left, self.integral(source, 0), self.integral(source, len(source)))
        resistance = np.where(kept, 2 * self.dx * np.exp(-self.log_density) / self.a, 0.0)
        if self.way.period:
            F -= np.sum(F * resistance @ _WEIGHTS) / np.sum(resistance @ _WEIGHTS)
        psi = self.integral(F * resistance, self.origin)
        return psi - self.mean(psi), 2 * float(np.sum(F * F * resistance @ _WEIGHTS))

    def gap(self, kept: np.ndarray) -> float:
        root, shape = np.sqrt(self.rho * _WEIGHTS), self.x.shape
        kept = kept & (root > 0).all(axis=1, keepdims=True)

        def inverse(v: np.ndarray) -> np.ndarray:
            phi = np.where(kept, v.reshape(shape) / root, 0.0)
            return (self.poisson(phi, kept)[0] * root * kept).ravel()

        start = (root * kept * np.random.default_rng(0).normal(size=shape)).ravel()
        size = np.linalg.norm(inverse(start)) / np.linalg.norm(start)
        if not 0 < size < np.inf:
            return np.nan
        operator = LinearOperator((root.size,) * 2, lambda v: inverse(v) / size, dtype=float)
        try:
            return float(-1 / size / eigs(operator, 1, v0=start, tol=1e-12, maxiter=30)[0][0].real)
        except ArpackError:
            return np.nan

    def interpolate(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        t = np.clip(np.nan_to_num(self.way.inverse(x)), *self.edges[[0, -1]])
        k = np.clip(np.searchsorted(self.edges, t) - 1, 0, len(values) - 1)
        u = 2 * (t - self.edges[k]) / np.diff(self.edges)[k] - 1
        return np.sum(legendre.legvander(u, 15) @ _TO_SERIES * values[k], axis=1)


@dataclass(frozen=True)
class _ScalarSolution(Solution):
    panels: _Panels
    psi: np.ndarray

    @np.errstate(all="ignore")
    def density_at(self, points: np.ndarray) -> np.ndarray:
        way, x = self.panels.way, points[0]
        density = np.exp(self.panels.interpolate(self.panels.log_density, x))
        return np.where((way.low <= x) & (x <= way.high), np.nan_to_num(density), 0.0)

    @np.errstate(all="ignore")
    def psi_at(self, i: int, points: np.ndarray) -> np.ndarray:
        return self.panels.interpolate(self.psi[i], points[0])

    def plot_lines(self, count: int) -> list[np.ndarray]:
        if period := self.panels.way.period:
            return [np.linspace(0, period, count)]
        return [spanning(self.panels.x.ravel(), (self.panels.rho * _WEIGHTS).ravel(), count)]


def _first_edges(model: Model, functions: Sequence[Expr], way: _Map) -> np.ndarray:
    land, (low, high) = landscape_of(model), way.ends
    marks = [
        *(
            w.position[0] + k * w.spreads[0]
            for w in find_wells(model)
            for k in (-8, -3, -1, 0, 1, 3, 8)
        ),
        *land.physical(land.landmarks())[0],
    ]
    inner = np.nan_to_num(way.inverse(np.array(marks)))
    even = np.linspace(low, high, 17 if way.period else round(high - low))
    edges = np.union1d(even, np.round(inner[(low < inner) & (inner < high)], 12))
    found = switches([*model.drift, *model.variances, *functions])
    return with_roots(edges, lambda t: model.at(found, way.place(t)[0][None])) if found else edges


@np.errstate(all="ignore")
def solve_scalar(model: Model, functions: Sequence[Expr]) -> Solution:
    if model.dimension > 1 or not landscape_of(model).has_energy:
        raise Unavailable(Cause.UNRESOLVED, "the closed form needs one coordinate, with noise")
    way = _Map(model)
    panels = _Panels(model, functions, way, _first_edges(model, functions, way))
    for _ in range(_ROUNDS):
        edges, rough = panels.edges, panels.unresolved()
        if not rough.any() or len(edges) + rough.sum() > _MOST_PANELS:
            break
        panels = _Panels(
            model, functions, way, np.union1d(edges, (edges[1:] + edges[:-1])[rough] / 2)
        )
    if not np.all(panels.a[panels.importance > _NEGLIGIBLE] > 0):
        raise Unavailable(Cause.UNRESOLVED, "the noise vanishes within the law's range")
    last: list[Any] = []

    def levels(panels: _Panels) -> Iterator[Level]:
        """Each halves every panel, and moves the ends of the region that psi is solved in."""
        for cut in (1e-20, 1e-23, _NEGLIGIBLE):
            kept, mean = panels.importance[:, None] > cut, panels.mean(panels.phi)
            psi, variance = map(
                np.array, zip(*(panels.poisson(p, kept) for p in panels.phi), strict=True)
            )
            values = np.array([*mean, *variance, np.nan if panels.driven else panels.gap(kept)])
            values[len(mean) :] *= np.nan if panels.driven else 1
            last[:] = panels, np.where(kept & (not panels.driven), psi, np.nan)
            sizes = panels.mean(np.abs(panels.phi - mean[:, None, None])) + 1e-3 * np.abs(mean)
            yield Level(values, np.abs([*sizes, *values[len(mean) :]]) + 1e-300)
            halves = np.union1d(panels.edges, (panels.edges[1:] + panels.edges[:-1]) / 2)
            panels = _Panels(model, functions, way, halves)

    values, errors = converged(levels(panels), 1e-11)
    panels, n = last[0], len(functions)
    # The outermost panels stand for what lies beyond, and Phi loses digits over a high barrier.
    ends = (np.abs(panels.edges[1:, None] - way.ends) < 3).any(axis=1) & (not way.period)
    deviations = np.abs(panels.phi - np.nan_to_num(values[:n, None, None])) * panels.rho @ _WEIGHTS
    height = np.abs(panels.Phi[panels.importance > 1e-13]).max()
    errors[:n] += 30 * deviations[:, ends].sum(axis=1) + 4e-16 * height * deviations.sum(axis=1)
    values[:n][errors[:n] > 1e-3 * (deviations.sum(axis=1) + np.abs(values[:n])) + 1e-299] = np.nan
    return _ScalarSolution(*last, **named(values, errors))
