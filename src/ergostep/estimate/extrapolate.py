"""Talay-Tubaro extrapolation: the mean at step 0, from averages at several steps.

The bias is a series in the step. Its first two terms are fitted freely, by weighted least
squares. The later ones cannot all be fitted, so they enter as errors whose sizes fall off
geometrically from the first term's. The size and the ratio are unknown too: each candidate pair
is weighted by how well it explains the averages, and so are the candidates in which the largest
steps follow no series at all. So the interval widens when the ladder shows curvature, and a step
outside the asymptotic range loses its weight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax

from ergostep.estimate.blocks import Estimate

TERMS = 7
_RATIOS = np.geomspace(0.03, 1.0, 10)
_SIZES = np.geomspace(0.03, 10, 8)
# A step outside the asymptotic range strays from the series by about this many standard errors,
# and this share of the bias. The two trade coverage on wide ladders against width on sound ones.
_STRAY_ERRORS, _STRAY_SHARE = 50, 0.2
_MOST_STRAYS = 6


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
    """Needs two steps or more, largest first, and the first TERMS powers that occur in the bias."""
    offset = averages[-1].mean
    means = np.array([a.mean for a in averages]) - offset
    errors = np.array([a.std_error for a in averages])
    errors = np.maximum(errors, 1e-8 * np.ptp(means) + 1e-16 * abs(offset) + 1e-100)
    unit = errors.min()
    ladder = _Ladder(steps, means / unit, errors / unit, np.array([0, *powers]))

    families = map(ladder.candidates, range(min(max(1, len(steps) - 2), _MOST_STRAYS + 1)))
    maps, variances, evidence = map(np.concatenate, zip(*families, strict=True))
    weights, limits = softmax(evidence), maps @ (means / errors)
    best, shares = weights @ limits, (weights @ maps) ** 2
    total = max(_spread(weights, limits - best, np.sqrt(variances)) ** 2, shares.sum())
    # Welch and Satterthwaite's degrees of freedom, with the truncation part taken as known.
    freedom = total**2 / np.sum(shares**2 / np.array([a.freedom for a in averages]))
    return Extrapolation(
        Estimate(float(offset + unit * best), unit * math.sqrt(total), float(freedom)),
        statistical_error=unit * math.sqrt(shares.sum()),
        truncation_error=unit * math.sqrt(total - shares.sum()),
        coefficients=(unit * ladder.curve_from(best)).tolist(),
    )


@dataclass(frozen=True)
class _Ladder:
    """Averages in units of the least standard error."""

    steps: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    powers: np.ndarray

    def _problem(self, strays: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weighted basis and data without the largest steps, and each candidate's spreads."""
        steps, means, errors = (a[strays:, None] for a in (self.steps, self.means, self.errors))
        sizes = _SIZES * max(np.ptp(means), 3.0)
        spreads = sizes[:, None, None] * _RATIOS[:, None] ** (self.powers[1:] - self.powers[1])
        basis = (steps / steps[0]) ** self.powers / errors
        return basis, (means / errors)[:, 0], spreads.reshape(-1, len(self.powers) - 1)

    def candidates(self, strays: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's map from the data to the limit, that limit's variance, and its evidence."""
        basis, data, spreads = self._problem(strays)
        _, _, evidence = _fit(basis, data, spreads, free=1)
        for i in range(strays):
            evidence -= math.log(
                _STRAY_ERRORS + _STRAY_SHARE * np.ptp(self.means[i:]) / self.errors[i]
            )
        maps, variances, _ = _fit(basis, data, spreads, free=min(3, len(data)))
        return np.pad(maps[:, 0], ((0, 0), (strays, 0))), variances, evidence

    def curve_from(self, limit: float) -> np.ndarray:
        """The coefficients of a series that leads from `limit` through all the averages."""
        basis, data, spreads = self._problem(0)
        maps, _, evidence = _fit(
            basis[:, 1:], rest := data - limit * basis[:, 0], spreads[:, 1:], 1
        )
        return softmax(evidence) @ (maps @ rest) / self.steps[0] ** self.powers[1:]


def _spread(weights: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> float:
    """The standard error of a Gaussian with the same 95% interval as this mixture.

    Its variance would be no guide: a few unlikely and very wide candidates would decide that.
    """

    def excess(half: float) -> float:
        return weights @ (ndtr((half - centres) / widths) - ndtr((-half - centres) / widths)) - 0.95

    return brentq(excess, 0, np.max(np.abs(centres) + 3 * widths), rtol=1e-9) / ndtri(0.975)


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
