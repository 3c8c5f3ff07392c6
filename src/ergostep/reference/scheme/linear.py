"""The law of a linear scheme on a linear model, in any dimension.

The state Z, with any memory, and the observed point Y follow

    Z' = M Z + B xi + c,        Y = H Z + D xi + e.

Z has the covariance S and Y the covariance C. K is that of Z' with Y, so H M^(n-1) K is that of Y
over n steps.
"""

import math
from collections.abc import Sequence

import numpy as np

from ergostep.formula.expression import Expr
from ergostep.reference.affine import MOST_WORK, Powers, affine_parts, require_size
from ergostep.reference.gaussian import Chaos, chaos_of
from ergostep.reference.scheme.law import SchemeLaw
from ergostep.schemes.chain import Chain
from ergostep.status import Cause, Unavailable


@np.errstate(all="ignore")
def linear_law(chain: Chain, h: float, functions: Sequence[Expr]) -> SchemeLaw:
    """NaN for what needs more than the first two moments, unless the draws are Gaussian."""
    model = chain.model
    require_size(model)
    n = chain.spans[-1].stop
    lengths = np.append(model.units.lengths, np.ones(n - model.dimension))
    uniform = np.repeat(
        [law == "uniform" for law in chain.draws.values()], [xi.length or 1 for xi in chain.draws]
    )
    input_units = np.append(lengths, np.where(uniform, 12**-0.5, 1.0))
    output_units = np.append(lengths, model.units.lengths)
    outputs = [*chain.updates, *chain.observed]
    matrix, offset = affine_parts(outputs, [*chain.state, *chain.draws], input_units, h)
    if not np.isfinite(matrix).all():
        raise Unavailable(Cause.STEP_FAILED)
    offset = (offset + matrix[:, n:] @ np.where(uniform, 0.5, 0.0)) / output_units
    matrix = matrix * input_units / output_units[:, None]
    M, B = np.hsplit(matrix[:n], [n])
    H, D = np.hsplit(matrix[n:], [n])
    powers = Powers(M, "the scheme is unstable at this step, and has no stationary law")
    all_lags = np.linalg.inv(np.eye(n) - M)
    mean = H @ all_lags @ offset[:n] + offset[n:]
    S = powers.summed(B @ B.T)
    C = H @ S @ H.T + D @ D.T
    K = M @ S @ H.T + B @ D.T
    gaussian = set(chain.draws.values()) == {"gaussian"}
    rows = []
    spent = 0.0
    for phi in functions:
        chaos = chaos_of(model, phi, mean, C)
        if chaos is None or (chaos.degree > 2 and not gaussian):
            rows.append([math.nan] * 4)
            continue
        variance = math.nan
        if (gaussian or chaos.degree < 2) and (spent := spent + powers.work) < MOST_WORK / 4:
            ell, Q = chaos.low_terms
            variance = ell @ C @ ell + 2 * ell @ H @ all_lags @ K @ ell
            variance += 2 * np.sum((Q @ C) * (C @ Q))
            variance += 4 * np.sum(H.T @ Q @ H * powers.summed(K @ Q @ K.T))
            if chaos.degree > 2:
                variance += _higher_sum(chaos, C, H, K, powers)
        error = powers.rounding * (chaos.size + abs(chaos.mean))
        rows.append([chaos.mean, error, h * variance, 10 * powers.rounding * h * abs(variance)])
    return SchemeLaw(*np.array(rows).T)


def _higher_sum(chaos: Chaos, C: np.ndarray, H: np.ndarray, K: np.ndarray, powers: Powers) -> float:
    """The autocovariances of the terms past the second degree, if there are few enough lags."""
    lags = 2 ** (len(powers.powers) - 1)
    if lags * (chaos.work + len(K) ** 3 + 1e6) > MOST_WORK / 50:
        return math.nan
    total = chaos.higher_covariance(C)
    for _ in range(lags):
        total += 2 * chaos.higher_covariance(H @ K)
        K = powers.powers[0] @ K
    return total
