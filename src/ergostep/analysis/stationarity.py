"""Signs, in block means alone, that an observable has no variance or no stationary law.

Tails. Over a high threshold, deviations follow a generalised Pareto law (Pickands 1975),

    P(excess > x) = (1 + xi x / sigma)^(-1/xi),

and have a variance only if xi < 1/2, and a mean only if xi < 1. xi is estimated as by Zhang and
Stephens (Technometrics 51, 316, 2009), from the largest 3 sqrt(n) of n deviations.

Spread. The logarithm of the mean absolute deviation, in each of 16 stretches of the run, is
regressed on time. In equilibrium its slope is zero.
"""

import math

import numpy as np
from scipy.special import softmax

_STRETCHES = 16
_LEAST_TAIL = 20


def tail_shape(excesses: np.ndarray) -> float:
    """xi, from positive values in rising order."""
    n = len(excesses)
    m = 30 + math.isqrt(n)
    # Candidates for -xi/sigma, which are averaged with their profile likelihoods.
    theta = 1 / excesses[-1] + (1 - np.sqrt(m / np.arange(0.5, m))) / (3 * excesses[n // 4])
    theta = theta[theta != 0]
    xi = np.log1p(-theta[:, None] * excesses).mean(axis=1)
    weights = softmax(n * (np.log(-theta / xi) - xi - 1))
    return float(np.log1p(-(weights @ theta) * excesses).mean())


def heavy_tail(means: np.ndarray) -> float | None:
    """xi, if it is clearly over 1/2. `means` is indexed [replica, block].

    A rare, bounded event also stands far out from the bulk. Unlike a power law, it does not do so
    again among the very largest values. A high power of a Gaussian does, and unlike a power law it
    does not in longer blocks.
    """
    shape = _pareto_shape(means)
    if shape and means.size >= _STRETCHES * 2000 and means.shape[1] >= 4 * _STRETCHES:
        return _pareto_shape(means.reshape(len(means), -1, _STRETCHES).mean(axis=2), 0.0) and shape
    return shape


def carried_by_few(means: np.ndarray) -> bool:
    """Whether a handful of blocks make up the variance, so that it is hardly measured."""
    squares = (means / np.abs(means).max()) ** 2
    return bool(squares.sum() ** 2 < _LEAST_TAIL * np.sum(squares**2))


def _pareto_shape(means: np.ndarray, margin: float = 1.0) -> float | None:
    late = means[:, means.shape[1] // 4 :].ravel()  # A transient is no tail.
    sizes = np.sort(np.abs(late - np.median(late)))
    count, shapes = min(3 * math.isqrt(len(sizes)), len(sizes) // 5), []
    for k in (count, max(count // 4, min(count, 2 * _LEAST_TAIL))):
        excesses = sizes[len(sizes) - k :] - sizes[-k - 1]
        excesses = excesses[excesses > 1e-9 * sizes[-1]]
        if len(excesses) < _LEAST_TAIL:
            return None
        shapes.append(tail_shape(excesses / excesses[-1]))
    return (
        shapes[0]
        if shapes[0] > 0.5 + (2 * margin - 1) / math.sqrt(count) and shapes[1] > 0.3
        else None
    )


def is_spreading(means: np.ndarray) -> bool:
    if means.shape[1] < _STRETCHES or means.size < 8 * _STRETCHES:
        return False
    stretches = means.reshape(len(means), _STRETCHES, -1)
    spreads = np.abs(stretches - stretches.mean(axis=(0, 2), keepdims=True)).mean(axis=(0, 2))
    if not spreads.min() > 0:
        return False
    # The first stretches may be the spreading from a common start.
    y, t = np.log(spreads[2:]), np.log(np.arange(2.5, _STRETCHES))
    t -= t.mean()
    slope = t @ y / (t @ t)
    error = math.sqrt(np.sum((y - y.mean() - slope * t) ** 2) / (len(t) - 2) / (t @ t))
    return bool(slope > max(0.15, 6 * error))


def is_running_mean(means: np.ndarray) -> bool:
    """Of one series. A running mean's changes shrink as 1/n, and a sample's do not shrink."""
    if len(means) < 64:
        return False
    changes, n = np.abs(np.diff(means)), len(means)
    early, middle, late = (
        changes[int(a * n) : int(b * n)].mean() for a, b in ((0.06, 0.14), (0.25, 0.4), (0.7, 1))
    )
    smooth = late < 0.5 * np.std(means[n // 2 :])
    return bool(smooth and 0 < late < 0.28 * early and late < 0.65 * middle)


def drift_of(means: np.ndarray) -> float | None:
    """The change from end to end of one series, if a steady trend explains most of its spread."""
    if len(means) < 2 * _STRETCHES:
        return None
    y, t = (
        np.array([part.mean() for part in np.array_split(means, _STRETCHES)]),
        np.arange(_STRETCHES),
    )
    if not np.ptp(y) > 1e-12 * np.abs(y).max() or abs(np.corrcoef(t, y)[0, 1]) < 0.9:
        return None
    return float(np.polyfit(t, y, 1)[0] * _STRETCHES)
