"""Whether a Metropolis test is right, in any dimension: a check of detailed balance.

Let the proposal be Y = m(x) + b(x) xi, entry by entry, accepted with the probability a(x, xi). With
the draw xi' that leads back, exp(-beta V) is kept at every step if, for all x and xi, the flow

    -beta V(x) - |xi|^2 / 2 - sum of log |b(x)| + log a(x, xi)                                  (1)

is the same from (Y, xi'). A difference of order sqrt(h) acts as a false force, which no smaller
step removes.

In Langevin dynamics the test must lie between two exact refreshments of the momentum, either of
which may be missing. The proposal, followed by a flip, must be its own inverse and keep volume, and
a rejection must flip the momentum. Then xi in (1) is the momentum that enters the test, and b = 1.
"""

from enum import Enum, auto
from functools import lru_cache

import numpy as np

from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import ZERO, symbols_of
from ergostep.model.sde import Langevin, affordable_points
from ergostep.schemes.chain import Chain
from ergostep.schemes.scheme import Method
from ergostep.status import Cause, Unavailable

_MOST_MOMENTA = 1000


class Balance(Enum):
    HOLDS = auto()
    FALSE_FORCE = auto()
    UNKNOWN = auto()
    """It fails by less, or the scheme has another form."""


def is_unbiased(method: Method) -> bool:
    """Whether the method is known to keep the SDE's stationary law at every step."""
    return method.scheme.unbiased or check_balance(method.chain) is Balance.HOLDS


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def check_balance(chain: Chain) -> Balance:
    model = chain.model
    if not (chain.accepted and model.gibbs) or chain.memory or chain.has_output_map:
        return Balance.UNKNOWN
    steps = np.array([4, 1, 1e-2, 1e-4, 1e-6]) / model.units.rate / model.dimension
    try:
        if isinstance(model, Langevin):
            defects = [_Test(chain, h).with_momenta(model, h in steps[1:3]) for h in steps]
        else:
            defects = [_Test(chain, h).overdamped() for h in steps]
        _require(min(map(len, defects[2:])) >= 4)
    except Unavailable:
        return Balance.UNKNOWN
    if not np.concatenate(defects).any():
        return Balance.HOLDS
    coarse, fine = map(np.median, defects[-2:])
    false_force = fine > coarse / 20 > 0 and not isinstance(model, Langevin)
    return Balance.FALSE_FORCE if false_force else Balance.UNKNOWN


def _require(form: object) -> None:
    if not form:
        raise Unavailable(Cause.UNRESOLVED, "the scheme has another form")


def _beyond_rounding(forth: np.ndarray, back: np.ndarray, digits: np.ndarray | float) -> np.ndarray:
    defects, rounding = (
        np.abs(forth - back),
        (1e-11 + digits) * (100 + np.abs(forth) + np.abs(back)),
    )
    return np.where(defects > rounding, defects, 0.0)[np.isfinite(defects)]


class _Test:
    """The differences in (1) at one step, from scattered points. Arrays are [coordinate, point]."""

    def __init__(self, chain: Chain, h: float) -> None:
        self.model, self.h, n = chain.model, h, len(chain.model.forces)
        _require(len(chain.branches) == 2 and not self.model.period)
        (_, self.stay), (self.weight, self.move) = sorted(
            chain.branches, key=lambda branch: branch[1].next_state[:n] != self.model.state[:n]
        )
        # The draws, in groups that have one for each position.
        draws = list(self.move.draws)
        self.groups = [draws[i : i + n] for i in range(0, len(draws), n)]
        lengths = [x.length for x in self.model.state[:n]]
        _require(all([xi.length for xi in group] == lengths for group in self.groups))
        _require(set(self.move.draws.values()) == {"gaussian"})
        self.x = self.model.sample(affordable_points([self.weight], 256))[: self.model.positions]
        self.random = np.random.default_rng(0)

    def _step(
        self, branch: Chain, x: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next state, and log a - beta V where a is large enough to have its digits."""
        point = self.model.bind(x)
        for group, rows in zip(self.groups, draws, strict=True):
            for xi, span in zip(group, self.model.spans, strict=False):
                point[xi] = rows[span].T if xi.length else rows[span.start]
        values = evaluate(
            [*branch.next_state, self.weight, self.model.energy or ZERO], point, self.h
        )
        return values[:-2], np.where(values[-2] > 1e-6, np.log(values[-2]) - values[-1], np.nan)

    def overdamped(self) -> np.ndarray:
        _require(len(self.groups) == 1)

        def step(
            x: np.ndarray, xi: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            """Y, the flow, m and b."""
            (y, flow), (m, _), (one, _) = (
                self._step(self.move, x, z[None]) for z in (xi, 0 * x, 0 * x + 1)
            )
            return y, flow - np.sum(xi**2 / 2 + np.log(np.abs(one - m)), axis=0), m, one - m

        y, forth, m, b = step(self.x, self.random.normal(size=self.x.shape))
        _, _, m_back, b_back = step(y, 0 * y)
        home, back, _, _ = step(y, (self.x - m_back) / b_back)
        _require(not np.any((np.abs(home - self.x) > 1e-6 * np.abs(b)) & np.isfinite(forth + back)))
        # Each draw is found from a difference of positions, and has lost digits accordingly.
        sizes = (np.abs(self.x) + np.abs(m) + np.abs(m_back)) / np.abs(b)
        return _beyond_rounding(forth, back, 1e-14 * np.sum(sizes + 1, axis=0))

    def with_momenta(self, model: Langevin, volume: bool) -> np.ndarray:
        """z holds the momentum and each group of draws, all with variance 1."""
        n, unit = model.positions, np.sqrt(model.momentum_variances)[:, None]
        _require(n <= _MOST_MOMENTA)

        def step(branch: Chain, q: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
            y, flow = self._step(branch, np.vstack([q, unit * z[0]]), z[1:])
            return y[:n], y[n:] / unit, flow

        # After a rejection the momentum is a . z. The part of that from before the test is -c p0.
        z = self.random.normal(size=(1 + len(self.groups), *self.x.shape))
        ones = np.eye(len(z))[:, :, None, None] * np.ones((n, 1))
        a = np.array([step(self.stay, self.x[:, :1], one)[1] for one in ones])
        _require(np.allclose(np.sum(a**2, axis=0), 1, 0, 1e-10))
        _require(np.allclose(step(self.stay, self.x, z)[1], np.sum(a * z, axis=0), 0, 1e-10))
        early = symbols_of([self.weight, *self.move.next_state[: len(model.force)]])
        before = np.array([True, *(not early.isdisjoint(g) for g in self.groups)])[:, None, None]
        c = np.sqrt(np.sum((a * before) ** 2, axis=0))
        b = -a * before / c

        def flipped(q: np.ndarray, p0: np.ndarray) -> tuple[np.ndarray, ...]:
            """The flipped proposal, and the flow. The rest of z must not matter."""
            z = self.random.normal(size=(len(a), *q.shape))
            z += b * (p0 - np.sum(b * z, axis=0))
            Q, p, flow = step(self.move, q, z)
            return Q, (np.sum(a * z * ~before, axis=0) - p) / c, flow - np.sum(p0**2, axis=0) / 2

        Q, P, forth = flipped(self.x, z[0])
        q, p0, back = flipped(Q, P)
        lengths, usable = model.units.lengths[:n, None], np.isfinite(forth + back)
        _require(np.allclose(np.vstack([(q - self.x) / lengths, p0 - z[0]])[:, usable], 0, 0, 1e-8))
        for k in np.flatnonzero(usable)[: 2 * volume]:
            moves = 1e-5 * np.hstack([np.eye(2 * n), -np.eye(2 * n)])
            Q, P, _ = flipped(self.x[:, [k]] + lengths * moves[:n], z[0][:, [k]] + moves[n:])
            plus, minus = np.split(np.vstack([Q / lengths, P]), 2, axis=1)
            _require(abs(np.linalg.slogdet((plus - minus) / 2e-5)[1]) < 1e-7 * (10 + n))
        return _beyond_rounding(forth, back, 0.0)
