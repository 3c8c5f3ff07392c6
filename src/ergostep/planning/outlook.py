"""How many replicas each step needs, and how fine the steps must go, to reach a half-width.

Let the averages have the covariance L L^T, with L lower triangular from the coarsest step down.
Column k is then the error that level k adds, and falls as 1/sqrt(n_k), with n_k that level's
replicas times its time. The limit is w . y, so its variance is the sum of V_k / n_k, with V_k / n_k
= (w . L_k)^2. At the cost C_k for each n_k, the least work has n_k proportional to sqrt(V_k / C_k)
(Giles, Oper. Res. 56, 607, 2008). The weights w and the truncation error come from `extrapolate`,
run on the forecast.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ergostep.analysis.blocks import Estimate
from ergostep.analysis.extrapolate import extrapolate

# Truncation may take this much of the error. Past it, a finer step is the only way on.
_TRUNCATION_SHARE = 0.75


@dataclass(frozen=True)
class Prospect:
    """What one observable's averages will be like under one scheme."""

    steps: np.ndarray
    means: np.ndarray
    L: np.ndarray
    """For n_k = 1."""
    powers: Sequence[float]
    """None at all if the scheme has no bias."""
    target: float
    """The standard error wanted."""
    coupled: bool

    @classmethod
    def of(
        cls,
        steps: np.ndarray,
        averages: Sequence[Estimate],
        covariance: np.ndarray | None,
        n: np.ndarray,
        powers: Sequence[float],
        target: float,
    ) -> "Prospect":
        s = np.array([a.std_error for a in averages])
        correlation = np.eye(len(s)) if covariance is None else covariance / np.outer(s, s)
        L = s[:, None] * np.linalg.cholesky(correlation + 1e-12 * np.eye(len(s))) * np.sqrt(n)
        means = np.zeros(len(s))
        if powers:
            curve = extrapolate(steps, averages, powers, covariance).coefficients
            means = steps[:, None] ** np.array(powers) @ curve
        return cls(steps, means, L, powers, target, covariance is not None)

    def finer(self) -> "Prospect":
        """With one more level, at half the smallest step."""
        L, h = np.pad(self.L, (0, 1)), self.steps[-1] / 2
        L[-1, -1] = L[-2, -2]
        if self.coupled:
            L[-1, :-1] = L[-2, :-1]
            L[-1, -1] *= np.clip(L[-2, -2] / L[-3, -3], 0.5, 1) if len(L) > 3 else 0.7
        mean = self.means[-1] / 2 ** self.powers[0] if self.powers else 0.0
        if self.powers and len(self.steps) > 2:
            # The next term too, or the new level would seem to stray from the curve.
            basis = (self.steps[-3:, None] / h) ** np.array(self.powers[:3])
            mean = float(np.linalg.solve(basis, self.means[-3:]).sum())
        return replace(self, steps=np.append(self.steps, h), means=np.append(self.means, mean), L=L)

    def below(self, top: int, count: int) -> "Prospect":
        """`count` levels from `top` on. Dropping any needs equal n_k in what was measured."""
        found = self
        while len(found.steps) < top + count:
            found = found.finer()
        levels = slice(top, top + count)
        L = np.linalg.qr(found.L[levels].T).R.T
        return replace(
            found, steps=found.steps[levels], means=found.means[levels], L=L * np.sign(np.diag(L))
        )

    def needs(self, costs: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, bool]:
        """n_k, at least `least`, and whether truncation then leaves the target within reach."""
        if not self.powers:
            variances = np.diag(self.L) ** 2
            best = np.arange(len(costs)) == np.argmin(variances * costs)
            return np.maximum(least, best * variances / self.target**2), True
        n = np.maximum(least, np.diag(self.L) ** 2 / self.target**2)
        for attempt in range(4):
            factor = self.L / np.sqrt(n)
            averages = [
                Estimate(m, s, 1e3)
                for m, s in zip(self.means, np.linalg.norm(factor, axis=1), strict=True)
            ]
            found = extrapolate(self.steps, averages, self.powers, factor @ factor.T)
            truncation = min(found.truncation_error, _TRUNCATION_SHARE * self.target)
            V, room = (found.weights @ self.L) ** 2, self.target**2 - truncation**2
            ideal = np.sqrt(V / costs) * np.sum(np.sqrt(V * costs)) / room
            n = np.maximum(least, np.sqrt(ideal * n) if attempt < 2 else ideal)
            n = np.maximum.accumulate(n[::-1])[::-1] if self.coupled else n
        return n, math.isclose(truncation, found.truncation_error)
