"""One mean from several independent averages that have no bias.

Each has the weight w_i = 1/s_i^2, as a share of their sum W. The weights are themselves estimates,
with f_i degrees of freedom, which raises the variance (Meier, Biometrics 9, 59, 1953):

    variance = (1 + 4 sum of w_i (1 - w_i) / f_i) / W,        freedom = 1 / sum of w_i^2 / f_i.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from ergostep.analysis.averages.blocks import Estimate
from ergostep.analysis.thresholds import LEAST_ERROR


def pool(averages: Sequence[Estimate]) -> tuple[Estimate, float]:
    """The pooled mean, and the chance that averages with one mean differ as much as these do."""
    y, s, f = np.array([(a.mean, a.std_error, min(a.freedom, 1e9)) for a in averages]).T
    s = np.maximum(s, LEAST_ERROR)
    precisions = (s.min() / s) ** 2
    w = precisions / precisions.sum()
    mean = y[0] + w @ (y - y[0])
    error = s.min() * math.sqrt((1 + 4 * np.sum(w * (1 - w) / f)) / precisions.sum())
    others = len(y) - 1
    chance = fdtrc(others, f.min(), np.sum(((y - mean) / s) ** 2) / others) if others else 1.0
    return Estimate(float(mean), error, float(1 / np.sum(w**2 / f))), float(chance)
