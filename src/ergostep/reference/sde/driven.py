"""Means in a linear model under a periodic force, in any dimension.

If dX = (A X + b(t)) dt + G dW, the law at each phase is Gaussian. Its covariance S is that with no
force, and the harmonics of its mean m(t) follow from the force's:

    A S + S A^T = -G G^T,        m_k = (i k omega - A)^-1 b_k.

A polynomial's mean at one phase is Wick's. It has only so many harmonics, so its average over more
phases than that is exact.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ergostep.formula.expression import Expr, substitute, wrap
from ergostep.formula.unroll import degree
from ergostep.model.sde import Model
from ergostep.reference.affine import affine_parts, require_size
from ergostep.reference.gaussian import chaos_of
from ergostep.reference.sde.linear import noise_matrix

# Harmonics are sought at this many phases. It is prime, so that no round frequency hides.
_PHASES = 4099
# A function of time with higher harmonics, such as a square wave, is left to the grids. By hand.
_HIGHEST_HARMONIC = 16
# A harmonic with a smaller share of the largest is rounding. Derived: some thousand ulps.
_ROUNDING = 1e-12
_UNKNOWN = (math.nan, math.nan)


@np.errstate(all="ignore")
def driven_means(model: Model, functions: Sequence[Expr]) -> list[tuple[float, float]]:
    """Each mean with its error, or NaN for a function that is no polynomial in the state."""
    require_size(model)
    period = model.period
    assert period
    lengths = model.units.lengths[:-1]
    times = period * np.arange(_PHASES) / _PHASES

    def over_a_period(outputs: Sequence[Expr], point: np.ndarray) -> np.ndarray:
        return model.at(outputs, np.vstack([np.tile(point[:-1, None], _PHASES), times]))

    at_phase_zero = substitute(model.drift[:-1], {model.state[-1]: wrap(0.0)})
    A = affine_parts(at_phase_zero, model.state[:-1], lengths)[0] * lengths / lengths[:, None]
    force = over_a_period(model.drift[:-1], np.zeros(model.dimension)) / lengths[:, None]
    rates = np.linalg.eigvals(A)
    highest = _highest_harmonic(force)
    if highest > _HIGHEST_HARMONIC or not rates.real.max() < -_ROUNDING * np.abs(rates).max():
        return [_UNKNOWN] * len(functions)

    frequencies = 2 * np.pi / period * np.arange(highest + 1)
    harmonics = np.fft.rfft(force)[:, : highest + 1] / _PHASES
    harmonics[:, 1:] *= 2
    responses = [
        np.linalg.solve(1j * frequency * np.eye(len(A)) - A, b)
        for frequency, b in zip(frequencies, harmonics.T, strict=True)
    ]
    G = noise_matrix(model)[:-1] / lengths[:, None]
    S = np.pad(linalg.solve_continuous_lyapunov(A, -G @ G.T), (0, 1))
    rounding = _ROUNDING * np.abs(rates).max() / -rates.real.max()

    def mean_of(phi: Expr) -> tuple[float, float]:
        power = degree([phi], dict.fromkeys(model.state[:-1], 1) | {model.state[-1]: 0})
        own = max(_highest_harmonic(over_a_period([phi], x)) for x in model.sample(2).T)
        if power == math.inf or own > _HIGHEST_HARMONIC:
            return _UNKNOWN
        count = int(power) * highest + own + 1
        at_phases = []
        for time in period * np.arange(count) / count:
            centre = (np.exp(1j * frequencies * time) @ responses).real
            (frozen,) = substitute([phi], {model.state[-1]: wrap(float(time))})
            if (chaos := chaos_of(model, frozen, np.append(centre, 0.0), S)) is None:
                return _UNKNOWN
            at_phases.append((chaos.mean, rounding * (chaos.size + abs(chaos.mean))))
        mean, error = np.mean(at_phases, axis=0)
        return float(mean), float(error)

    return list(map(mean_of, functions))


def _highest_harmonic(values: np.ndarray) -> int:
    """Of functions of the phase, as [function, phase]. What is no number has them all."""
    sizes = np.abs(np.fft.rfft(values))
    is_absent = sizes <= _ROUNDING * sizes.max(axis=1, keepdims=True)
    return int(np.flatnonzero(~is_absent.all(axis=0)).max(initial=0))
