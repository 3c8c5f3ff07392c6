"""The integral of an autocovariance, from the low end of the spectrum.

The integral is half the spectrum S at frequency 0. The periodogram I_k scatters about S as a Gamma
variable, so a curve in x = sin(omega/2)^2 is fitted to it by Whittle's likelihood, up to a cutoff
(as by Toraman, Fauconnier and Verstraelen, J. Chem. Inf. Model. 65, 10445, 2025). Two curves are
tried, with a quadratic P:

    S = 1 / P(x),   which is exact for one exponential or one damped oscillation;   S = exp P(x).

Each curve and cutoff is weighted by its precision. It loses weight if, up to a somewhat higher
cutoff, the curve misfits or S(0) disagrees with what lower cutoffs gave (Lepski's rule). The
scatter among them joins the error.

The result is a weighted sum of the periodogram, and so a sum over time of y_t (W * y)_t for a
filter W. Those terms serve as samples: their blocks give an error that holds for data that are not
Gaussian.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import softmax

# Periodogram values in the narrowest fit, counting every replica's.
_FEWEST = 12
_AGREEMENT, _BACK_OFF, _STRIDE = 1.5, 2, 1.3
# Averaging the fits takes out part of their scatter. These shares give the measured coverage, for
# one series and for many replicas.
_SCATTER, _POOLED_SCATTER = 0.5, 0.7
# With this many replicas, the spread of their means counts, and a finite run's bias is removed.
_MANY = 8


@dataclass(frozen=True)
class Filter:
    weights: np.ndarray
    """S(0) is their product with the periodogram."""
    error: float
    """The relative standard error, for Gaussian data."""
    scatter: float
    """The relative spread among the fits."""
    resolved: bool
    """Whether the spectrum is seen to level off at the lowest frequencies."""


def _lag_weights(shape: tuple[int, ...]) -> np.ndarray:
    """A run of N values has only N - t pairs at the lag t. Indexed as a transform of length 2N."""
    replicas, N = shape
    lags = np.minimum(np.arange(2 * N), np.arange(2 * N, 0, -1))
    flat = N / np.maximum(N - lags, 1) * np.clip(2 - 4 * lags / N, 0, 1)
    return flat if replicas >= _MANY else np.ones(2 * N)


def periodogram(y: np.ndarray) -> np.ndarray:
    """Of centred values, indexed [replica, time], at the frequencies 2 pi k / N."""
    N = y.shape[1]
    pairs = fft.irfft(np.mean(np.abs(fft.rfft(y, 2 * N)) ** 2, axis=0)) / N
    spectrum = fft.rfft(pairs * _lag_weights(y.shape)).real[::2]
    spectrum[0] *= len(y) / max(len(y) - 1, 1)
    return spectrum


def terms(y: np.ndarray, found: Filter) -> np.ndarray:
    """y (W * y), whose mean is the estimate of S(0)."""
    replicas, N = y.shape
    weights = found.weights * np.where(
        np.arange(len(found.weights)), 1, replicas / max(replicas - 1, 1)
    )
    kernel = np.tile(fft.fft(weights, N).real, 2) * _lag_weights(y.shape)
    return y * fft.irfft(fft.rfft(y, 2 * N) * fft.rfft(kernel).real)[:, :N]


@dataclass(frozen=True)
class _Fit:
    gains: np.ndarray
    """S(0) is their product with the bins."""
    slopes: np.ndarray
    """Of log S(0), in the logarithm of each bin."""
    value: float
    error: float
    misfit: float
    """In standard deviations."""
    fall: float
    """The logarithm of how far the curve has fallen at the third bin."""


def _fit(x: np.ndarray, power: np.ndarray, counts: np.ndarray, inverse: bool) -> _Fit | None:
    """By Fisher's scoring. `x` has each bin's means of 1, x and x^2."""
    X, S = x / x[-1], np.full(len(power), np.average(power, weights=counts))
    if not S[0] > 0:
        return None
    c = np.array([1 / S[0] if inverse else math.log(S[0]), 0, 0])
    for _ in range(25):
        J = -X * S[:, None] if inverse else X  # The derivative of log S.
        scale = np.sqrt(counts @ J**2)
        solver = np.linalg.solve(
            (J / scale).T * counts @ J + 1e-12 * np.diag(scale), (J / scale).T * counts
        )
        move = solver @ (power / S - 1)
        change = J @ move
        c += move / max(1.0, 2 * change.max(), -change.min())
        S = 1 / (X @ c) if inverse else np.exp(X @ c)
        if np.abs(change).max() < 1e-4:
            break
    if not (np.all(S > 0) and (c[0] > 0 or not inverse)):
        return None
    value = 1 / c[0] if inverse else math.exp(c[0])
    slopes = solver[0] * (-value if inverse else 1)
    # Wilson and Hilferty's cube root makes each bin's scatter nearly Gaussian.
    z = (np.cbrt(power / S) - 1 + 1 / (9 * counts)) * 3 * np.sqrt(counts)
    misfit = math.sqrt(2 * z @ z) - math.sqrt(2 * len(z) - 5)
    error = math.sqrt(np.sum(slopes**2 / counts))
    return _Fit(value * slopes / S, slopes, value, error, misfit, abs(math.log(S[2] / value)))


def _candidates(
    x: np.ndarray, power: np.ndarray, counts: np.ndarray, inverse: bool
) -> list[tuple[float, _Fit]]:
    """For rising cutoffs, each with the logarithm of its weight."""
    totals, last, fits, doubts = np.cumsum(counts), 0.0, list[_Fit](), list[float]()
    for size in range(3, len(power) + 1):
        if totals[size - 1] < max(_FEWEST, _STRIDE * last):
            continue
        last = totals[size - 1]
        if fit := _fit(x[:size], power[:size], counts[:size], inverse):
            apart = (
                abs(math.log(fit.value / low.value) - low.error**2 / 2) / low.error for low in fits
            )
            doubts.append(max([_AGREEMENT, fit.misfit, *apart]) ** 2 - _AGREEMENT**2)
            fits.append(fit)
            if min(doubts[-2:]) > 50:
                break
    return [
        (-2 * math.log(fit.error) - max(doubts[k : k + _BACK_OFF + 1]) / 2, fit)
        for k, fit in enumerate(fits)
    ]


def choose_filter(y: np.ndarray) -> Filter | None:
    """None if the values are too few, or have no spectrum to fit."""
    replicas, N = y.shape
    spectrum = periodogram(y)[: (N + 1) // 2]
    first = int(replicas < _MANY)
    if len(spectrum) < 4 + first or not (unit := spectrum.mean()) > 0:
        return None
    edges = np.unique(
        np.append(first, np.geomspace(1, len(spectrum), round(9 * math.log(N))).round())
    ).astype(int)
    sizes = np.diff(edges)
    x = np.sin(np.pi * np.arange(len(spectrum)) / N) ** 2
    *powers, power = (
        np.add.reduceat(v, edges[:-1]) / sizes for v in (x**0, x, x**2, spectrum / unit)
    )
    counts = replicas * sizes * np.where(edges[:-1], 1, 0.5)
    with np.errstate(all="ignore"):
        found = [
            c
            for form in (True, False)
            for c in _candidates(np.array(powers).T, power, counts, form)
        ]
    if not found:
        return None
    shares, fits = softmax([weight for weight, _ in found]), [fit for _, fit in found]
    gains, slopes = (
        shares @ np.array([np.pad(row, (0, len(sizes) - len(row))) for row in rows])
        for rows in ([f.gains for f in fits], [f.slopes for f in fits])
    )
    weights = np.pad(np.repeat(gains / sizes, sizes), (first, N // 2 + 1 - len(spectrum)))
    errors, logs, falls = np.array([(f.error, math.log(f.value), f.fall) for f in fits]).T
    error = math.sqrt(np.sum(slopes**2 / counts))
    # A rough fit strays by its own error, which says nothing of the sharp ones.
    sharp = softmax(np.log(shares + 1e-300) - 2 * np.log(errors))
    kept = _SCATTER if first else _POOLED_SCATTER
    scatter = kept * math.sqrt(sharp @ (logs - shares @ logs) ** 2)
    level = shares @ falls < (1.5 if first else 0.4)
    return Filter(weights, error, scatter, bool(level and math.hypot(error, scatter) < 0.25))
