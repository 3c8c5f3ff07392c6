"""The cheapest ladder and run length whose extrapolation reaches a given error.

Over a time T at each step h_i, an average has the variance sigma2(h_i)/T, and the work is the sum
of T/h_i. The least work is sought with statistical error^2 + remaining bias^2 = tolerance^2.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ergostep.analysis.blocks import Estimate
from ergostep.analysis.extrapolate import extrapolate

Function = Callable[[np.ndarray], np.ndarray]

_RATIOS = (2.0, 3.0)
_TRIALS = 160
# Truncation may take this much of the error. Past it the search gains little and grows fragile.
_BIAS_SHARE = 0.6


@dataclass(frozen=True)
class Forecast:
    """What one observable's averages will be like under one scheme, as functions of the step."""

    bias: Function
    asymptotic_variance: Function
    powers: Sequence[float]
    predicted: bool
    """Whether the bias is known well enough to say how much of it extrapolation will leave."""

    def errors(self, steps: np.ndarray, time: float, z: np.ndarray) -> tuple[float, float, float]:
        """The extrapolation's error, its statistical part, and the bias to allow for."""
        spread = np.sqrt(self.asymptotic_variance(steps) / time)
        means = self.bias(steps) + spread * z
        found = extrapolate(
            steps, [Estimate(m, s, 255) for m, s in zip(means, spread, strict=True)], self.powers
        )
        bias = abs(found.estimate.mean) if self.predicted else found.truncation_error
        return found.estimate.mean, found.statistical_error, bias


@dataclass(frozen=True)
class Design:
    steps: np.ndarray
    time: float
    """Summed over replicas, at each step."""

    @property
    def work(self) -> float:
        return float(np.sum(self.time / self.steps))


def cheapest_design(
    forecasts: Sequence[Forecast], largest_step: float, tolerance: float
) -> Design | None:
    """Three steps, the fewest that let the result check its own truncation."""
    best: Design | None = None
    for steps in _ladders(largest_step):
        # No ladder needs less than a plain average with no bias.
        least = max(float(f.asymptotic_variance(steps).min()) for f in forecasts) / tolerance**2
        if best is None or Design(steps, least).work < best.work:
            design = Design(steps, max(_time_needed(f, steps, tolerance) for f in forecasts))
            best = design if design.work < (best.work if best else math.inf) else best
    return best and _rehearsed(best, forecasts, tolerance)


def single_step(forecasts: Sequence[Forecast], step: float, tolerance: float) -> Design:
    """For a scheme with no bias."""
    steps = np.array([step])
    return Design(
        steps, max(float(f.asymptotic_variance(steps)[0]) for f in forecasts) / tolerance**2
    )


def _ladders(largest: float) -> Iterator[np.ndarray]:
    for top in largest * 2.0 ** -np.arange(0, 14, 0.5):
        for ratio in _RATIOS:
            yield np.array([float(f"{top / ratio**k:.3g}") for k in range(3)])


def _time_needed(forecast: Forecast, steps: np.ndarray, tolerance: float) -> float:
    time = 4 * float(forecast.asymptotic_variance(steps).max()) / tolerance**2
    for _ in range(5):
        _, statistical, bias = forecast.errors(steps, time, np.zeros(len(steps)))
        time *= statistical**2 / (tolerance**2 - min(bias, _BIAS_SHARE * tolerance) ** 2)
    return time if bias <= _BIAS_SHARE * tolerance else math.inf


def _rehearsed(design: Design, forecasts: Sequence[Forecast], tolerance: float) -> Design:
    """Extrapolation adapts to its data, so try it on simulated noise and adjust the time."""
    z = np.random.default_rng(0).normal(size=(_TRIALS, len(design.steps)))
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    errors = np.array(
        [[f.errors(design.steps, design.time, row)[0] for row in z] for f in forecasts]
    )
    room = tolerance**2 - np.minimum(errors.mean(axis=1) ** 2, (_BIAS_SHARE * tolerance) ** 2)
    return Design(design.steps, design.time * float(np.max(errors.var(axis=1) / room)))
