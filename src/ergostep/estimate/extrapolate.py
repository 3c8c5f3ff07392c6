"""Talay-Tubaro extrapolation: the mean at step 0, from averages at several steps.

The bias is a series in the step. Its first two terms are fitted freely, by weighted least
squares. The later ones cannot all be fitted, so they enter as errors whose sizes fall off
geometrically from the first term's. The size and the ratio are unknown too: each candidate pair
is weighted by how well it explains the averages. So the interval widens when the ladder shows
curvature, and a step outside the asymptotic range loses its weight without being singled out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ergostep.estimate.blocks import Estimate

TERMS = 7
_RATIOS = np.geomspace(0.03, 1.5, 14)
_SIZES = np.geomspace(0.01, 10, 16)


@dataclass(frozen=True)
class Extrapolation:
    estimate: Estimate
    """Its standard error has both parts."""
    statistical_error: float
    truncation_error: float
    coefficients: list[float]
    """Of each power, in the curve that the estimate lies on."""


def extrapolate(
    steps: np.ndarray, averages: Sequence[Estimate], powers: Sequence[float]
) -> Extrapolation:
    """Needs two steps or more, and the first TERMS powers that occur in the bias."""
    offset = averages[-1].mean
    means = np.array([a.mean for a in averages]) - offset
    errors = np.array([a.std_error for a in averages])
    errors = np.maximum(errors, 1e-8 * np.ptp(means) + 1e-16 * abs(offset) + 1e-100)
    unit = errors.min()
    basis = (steps[:, None] / steps.max()) ** np.array([0, *powers]) * (unit / errors)[:, None]
    data = means / errors

    sizes = _SIZES * max(np.ptp(means) / unit, 3.0)
    decay = _RATIOS[:, None] ** (np.array(powers) - powers[0])
    spreads = (sizes[:, None, None] * decay).reshape(-1, len(powers))
    _, _, evidence = _fit(basis, data, spreads, free=1)
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    maps, variances, _ = _fit(basis, data, spreads, free=min(3, len(steps)))

    fits = maps @ data
    best = weights @ fits
    total = weights @ (variances + (fits[:, 0] - best[0]) ** 2)
    shares = (weights @ maps[:, 0]) ** 2
    # Welch and Satterthwaite's degrees of freedom, with the truncation part taken as known.
    freedom = total**2 / np.sum(shares**2 / np.array([a.freedom for a in averages]))
    return Extrapolation(
        Estimate(float(offset + unit * best[0]), unit * math.sqrt(total), float(freedom)),
        statistical_error=unit * math.sqrt(shares.sum()),
        truncation_error=unit * math.sqrt(max(total - shares.sum(), 0.0)),
        coefficients=[
            float(unit * c / steps.max() ** p) for c, p in zip(best[1:], powers, strict=True)
        ],
    )


def _fit(
    basis: np.ndarray, data: np.ndarray, spreads: np.ndarray, free: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Least squares where the terms after the `free` ones are expected to be of size `spreads`.

    For each row of `spreads`: the map from data to coefficients, the variance of the constant
    term, and the log-likelihood of the data.
    """
    count, terms = basis.shape
    scales = np.column_stack([np.ones((len(spreads), free)), spreads[:, free - 1 :]])
    priors = np.broadcast_to(np.eye(terms)[free:], (len(spreads), terms - free, terms))
    q, r = np.linalg.qr(np.concatenate([basis * scales[:, None], priors], axis=1))
    inverse, projection = np.linalg.inv(r), q[:, :count].transpose(0, 2, 1)
    residual = np.einsum("hij,hj->hi", q, projection @ data)
    residual[:, :count] -= data
    determinant = np.log(np.abs(np.diagonal(r, axis1=1, axis2=2))).sum(axis=1)
    evidence = -np.sum(residual**2, axis=1) / 2 - determinant
    return scales[:, :, None] * inverse @ projection, np.sum(inverse[:, 0] ** 2, axis=1), evidence
