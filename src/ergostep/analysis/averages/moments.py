"""Statistics over any number of replicas, in bounded memory.

Groups of n and m values, whose means differ by d, merge their sums of squared deviations as
S = S_n + S_m + d^2 n m / (n + m) (Chan, Golub and LeVeque, Am. Stat. 37, 242, 1983).
"""

import math

import numpy as np

from ergostep.analysis.averages.blocks import Estimate

# Replicas are absorbed in groups of a fixed size, so that rounding does not depend on the shards.
_GROUP = 4096


class Moments:
    """The mean and spread of each replica's average, and of its change when early blocks go."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts
        self.count = 0
        self._cuts = [cut for cut in (1, 4, 8) if 2 * cut <= len(counts)]
        self._waiting = np.empty((0, len(counts)))
        self._absorbed = 0
        self._mean = np.zeros(1 + len(self._cuts))
        self._squares = np.zeros(1 + len(self._cuts))

    def add(self, sums: np.ndarray) -> None:
        """`sums` is indexed [replica, block], with replicas in order."""
        self.count += len(sums)
        self._waiting = np.concatenate([self._waiting, sums])
        while len(self._waiting) >= _GROUP:
            self._absorb()

    def _absorb(self) -> None:
        """Chan, Golub and LeVeque's update."""
        sums, self._waiting = self._waiting[:_GROUP], self._waiting[_GROUP:]
        whole = sums.sum(axis=1) / self.counts.sum()
        later = [sums[:, cut:].sum(axis=1) / self.counts[cut:].sum() for cut in self._cuts]
        values = np.array([whole, *(whole - rest for rest in later)])
        old, new = self._absorbed, len(sums)
        change = values.mean(axis=1) - self._mean
        self._squares += new * values.var(axis=1) + change**2 * old * new / (old + new)
        self._mean += change * new / (old + new)
        self._absorbed += new

    def _estimates(self) -> list[Estimate]:
        if len(self._waiting):
            self._absorb()
        n = self.count
        pairs = zip(self._mean, self._squares, strict=True)
        return [Estimate(float(m), math.sqrt(s / (n - 1) / n), n - 1) for m, s in pairs]

    def mean(self) -> Estimate:
        return self._estimates()[0]

    def drifts(self) -> list[Estimate]:
        return self._estimates()[1:]
