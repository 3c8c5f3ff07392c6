"""Whether a Metropolis test is right, in any dimension: a check of detailed balance.

Let the proposal be Y = m(x) + b(x) xi, entry by entry, accepted with the probability a(x, xi). With
the draw xi' that leads back, exp(-beta V) is kept at every step if, for all x and xi, the flow

    -beta V(x) - |xi|^2 / 2 - sum of log |b(x)| + log a(x, xi)                                  (1)

is the same from (Y, xi'). A difference of order sqrt(h) acts as a false force, which no smaller
step removes.
"""

from enum import Enum, auto
from functools import lru_cache

import numpy as np

from ergostep.formula.evaluate import evaluate
from ergostep.model.sde import affordable_points
from ergostep.schemes.chain import Chain
from ergostep.schemes.scheme import Method
from ergostep.status import Unavailable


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
    try:
        steps = np.array([4, 1, 1e-2, 1e-4, 1e-6]) / model.units.rate / model.dimension
        defects = [_defects(chain, h) for h in steps]
    except Unavailable:
        return Balance.UNKNOWN
    if any(d is None for d in defects) or min(len(d) for d in defects[2:] if d is not None) < 4:
        return Balance.UNKNOWN
    known = [d for d in defects if d is not None]
    if not np.concatenate(known).any():
        return Balance.HOLDS
    coarse, fine = (np.median(d) for d in known[-2:])
    return Balance.FALSE_FORCE if fine > coarse / 20 > 0 else Balance.UNKNOWN


def _defects(chain: Chain, h: float) -> np.ndarray | None:
    """The differences in (1) that are more than rounding, at scattered points."""
    model, moving = chain.model, [b for b in chain.branches if b[1].next_state != chain.model.state]
    weight, move = moving[0]
    shapes = [(xi.length, noise) for xi, noise in move.draws.items()]
    if len(moving) > 1 or shapes != [(x.length, "gaussian") for x in model.state]:
        return None

    def step(x: np.ndarray, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = model.bind(x) | model.bind(xi, list(move.draws))
        values = evaluate([*move.next_state, weight, model.energy or weight], point, h)
        flow = np.log(values[-2]) - values[-1] - np.sum(xi**2, axis=0) / 2
        return values[:-2], np.where(values[-2] > 1e-6, flow, np.nan)

    def affine(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        m = step(x, 0 * x)[0]
        return m, step(x, 0 * x + 1)[0] - m

    x = model.sample(affordable_points([weight], 256))
    xi = np.random.default_rng(0).normal(size=x.shape)
    (y, forth), (m, b) = step(x, xi), affine(x)
    m_back, b_back = affine(y)
    home, back = step(y, (x - m_back) / b_back)
    # Each draw is found from a difference of positions, and has lost digits accordingly.
    digits = 1e-14 * np.sum((np.abs(x) + np.abs(m) + np.abs(m_back)) / np.abs(b) + 1, axis=0)
    usable = np.isfinite(forth) & np.isfinite(back)
    if np.any(np.abs(home - x)[:, usable] > 1e-6 * np.abs(b[:, usable])):
        return None
    defects = np.abs(forth - back + np.sum(np.log(np.abs(b_back / b)), axis=0))
    rounding = (1e-11 + digits) * (100 + np.abs(forth) + np.abs(back))
    return np.where(defects > rounding, defects, 0.0)[usable]
