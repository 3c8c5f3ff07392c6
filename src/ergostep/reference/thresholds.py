"""The thresholds that several solvers share. A solver's own stand at the top of its module.

Throughout the package, "by hand" marks a number that was neither derived nor fitted to a benchmark.
tests/reference holds the solvers to such numbers, on models with closed forms.
"""

from typing import Any

import numpy as np

TRUSTED_ERROR = 1e-3
"""A value whose error is a larger share of its scale is null. It is the promise of three digits."""
LARGEST_LOSS = 1e-3
"""A law is refused if the finest basis still cuts off this share of its peak. By hand."""
ROUGHLY_RESOLVED = 0.05
"""A field whose highest modes are a smaller share of its largest has the right shape. By hand."""
LAST_BITS = 4e-16
"""The relative error of a number that is stored and added to. Derived: about two ulps."""
NEUTRAL_DECAY = 1e-6
"""A mode that decays at a smaller share of its frequency is a clock's own. By hand."""
LEAST_DENSITY = 1e-9
"""On a grid or a mesh, psi is given only where the density has this share of its peak. By hand."""

# A nearly constant function is judged against this share of its mean. By hand.
_OFFSET_SHARE = 1e-5


def scale_of_mean(spread: Any, mean: Any) -> Any:
    """The size against which a mean's error is judged. It is never zero."""
    return spread + _OFFSET_SHARE * np.abs(mean) + 1e-100
