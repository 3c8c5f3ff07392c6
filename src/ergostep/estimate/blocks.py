"""The standard error of a time average, from blocks whose length is chosen from the data."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, stdtrit

# With this many replicas, each is one block, and nothing need be assumed about correlations.
MANY_REPLICAS = 32
# Fewer uncorrelated blocks than this cannot show that they are uncorrelated.
_FEWEST_BLOCKS = 64


@dataclass(frozen=True)
class Estimate:
    mean: float
    std_error: float
    freedom: float
    """The degrees of freedom of the standard error."""

    def half_width(self, confidence: float) -> float:
        """Of Student's interval."""
        return float(stdtrit(self.freedom, (1 + confidence) / 2)) * self.std_error


@dataclass(frozen=True)
class Level:
    """One block length on the blocking curve."""

    length: float
    """Steps in a block."""
    per_replica: int
    blocks: int
    std_error: float
    correlation: float
    """Between neighbouring blocks."""

    @property
    def significance(self) -> float:
        """The correlation, in standard deviations of its estimate from independent blocks."""
        return self.correlation * math.sqrt(self.blocks * (1 - 1 / self.per_replica))


def deviations(sums: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean, and each block's sum less its share of that. An offset costs no digits."""
    offset = sums[0, -1] / counts[-1]
    shifted = sums - offset * counts
    shift = shifted.sum() / (len(sums) * counts.sum())
    return float(offset + shift), shifted - shift * counts


def blocking_curve(sums: np.ndarray, counts: np.ndarray) -> list[Level]:
    """Levels from the given blocks up, merging in pairs. `sums` is indexed [replica, block].

    With M blocks of n_i steps and means m_i, out of N steps in all, the squared standard error
    is sum(n_i (m_i - mean)^2) / ((M - 1) N).
    """
    _, centred = deviations(sums, counts)
    steps, levels = len(sums) * int(counts.sum()), []
    while centred.size > 1:
        scaled = centred / np.sqrt(counts)
        variance = float(np.sum(scaled**2)) / (scaled.size - 1)
        correlation = 0.0
        if len(counts) > 1 and variance > 0:
            # Centring makes independent blocks look correlated by -1/M.
            correlation = (
                float(np.mean(scaled[:, 1:] * scaled[:, :-1])) / variance + 1 / scaled.size
            )
        error = math.sqrt(variance / steps)
        levels.append(Level(float(counts.mean()), len(counts), scaled.size, error, correlation))
        if len(counts) == 1:
            break
        centred, counts = centred[:, ::2] + centred[:, 1::2], counts[::2] + counts[1::2]
    return levels


def choose_level(levels: list[Level]) -> tuple[Level, bool]:
    """The level to report, and whether the data show that its blocks are independent.

    Find the shortest blocks from which on no level has a significant correlation (Jonsson,
    Phys. Rev. E 98, 043304, 2018). A correlation too weak to detect still biases the error bar,
    by about as much as its own noise, so take blocks four times as long.
    """
    replicas = levels[0].blocks // levels[0].per_replica
    if replicas >= MANY_REPLICAS:
        return levels[-1], True
    tested = [level for level in levels if level.per_replica > 1 and level.blocks >= 8]
    for i, level in enumerate(tested):
        scores = np.array([later.significance for later in tested[i:]])
        if abs(scores[0]) < 2 and np.sum(scores**2) < chdtri(len(scores), 0.001):
            if level.blocks >= _FEWEST_BLOCKS and level.per_replica >= 4:
                return levels[i + 2], True
            break
    return next((level for level in levels if level.blocks <= 8), levels[-1]), False
