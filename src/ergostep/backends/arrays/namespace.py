"""What the stepper needs of an array library: NumPy's functions, and three that differ."""

from typing import Any

import numpy as np

Array = Any


class Namespace:
    xp: Any = np

    def add_at(self, target: Array, places: np.ndarray, terms: Array) -> Array:
        """With terms[:, k] added to target[:, places[k]], for each k."""
        np.add.at(target.T, places, terms.T)
        return target

    def max_at(self, target: Array, places: np.ndarray, terms: Array) -> Array:
        """As `add_at`, with the maximum."""
        np.maximum.at(target.T, places, terms.T)
        return target

    def erf(self, x: Array) -> Array:
        from scipy.special import erf  # SciPy is slow to load, and few models need it here.

        return erf(x)


NUMPY = Namespace()
