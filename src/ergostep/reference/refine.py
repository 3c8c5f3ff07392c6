"""The rule of convergence: when ever finer solves agree, and the error that is then left.

With the values v_n at level n, their changes d_n = |v_n - v_(n-1)|, and each one's natural size or
`scale`, the error is estimated as

    e = d_n                    if d_n < d_(n-1) / 20, or d_n is within the tolerance,
    e = 3 max(d_n, d_(n-1))    otherwise, since the changes to come then add up.                (1)

But d_n is the error of the level before. In a series, if the `tail`, the relative size of the
highest modes, has plunged since, the error has too:

    e = max(30 d_n tail_n / tail_(n-1), 0.03 tail_n scale).                                     (2)

A grid's tail does not show its rounding, so there a long last stride is checked against a slightly
coarser grid. Refinement stops when e <= (tolerance + floor) scale for every value, where `floor` is
the share that no finer level would show. Agreement counts from the third level, or from the second
if the tails bear it out. It also stops when the level before was resolved to rounding, or when no
finer one is affordable. The stated error is e plus the floors.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ergostep.reference.bases.basis import GAINS, Truncation
from ergostep.reference.bases.fourier import Grid
from ergostep.reference.bases.modes import Modes
from ergostep.reference.thresholds import ROUGHLY_RESOLVED, TRUSTED_ERROR
from ergostep.status import Cause, Unavailable

# The factors of (1) and (2). By hand.
_FAST_FALL = 20
_CHANGES_TO_COME = 3
_PLUNGE_MARGIN = 30
_ERROR_PER_TAIL = 0.03
# A stride is long if the tail falls by this factor. By hand.
_LONG_STRIDE = 1000


@dataclass(frozen=True)
class Level:
    """One solve. Arrays have an entry for each value."""

    values: np.ndarray
    scales: np.ndarray
    floors: np.ndarray | float = 0.0
    basis: Any = None
    """The `ProductBasis` that it was solved in, if any."""
    fields: Sequence[np.ndarray] = ()
    """The densities that `basis` must resolve, the stationary one first."""
    detail: Any = None
    """What the solver needs of its last level, besides the values."""

    @cached_property
    def truncation(self) -> Truncation:
        return self.basis.truncation(self.fields) if self.fields else Truncation()

    def trusted(self, errors: np.ndarray, share: float = TRUSTED_ERROR) -> np.ndarray:
        """The values, with NaN for those whose error is more than this share of their scale."""
        return np.where(errors < share * self.scales, self.values, np.nan)


def converge(levels: Iterable[Level], tolerance: np.ndarray | float) -> tuple[Level, np.ndarray]:
    """The last level that was needed or affordable, and the error of each of its values."""
    history: list[np.ndarray] = []
    truncation = Truncation()
    for level in levels:
        earlier = truncation
        truncation = level.truncation
        history = [*history[-2:], level.values]
        if len(history) < 2:
            continue
        changes = np.abs(np.diff(history, axis=0))
        allowed = (tolerance + (level.floors if truncation.floors_final else 0.0)) * level.scales
        fast = changes[-1] < np.fmax(changes[0] / _FAST_FALL, allowed)
        to_come = _CHANGES_TO_COME * np.maximum(changes[-1], np.nan_to_num(changes[0]))
        errors = np.where(fast, changes[-1], to_come)
        confirmed = len(history) > 2 or earlier.tail < ROUGHLY_RESOLVED
        plunge = _PLUNGE_MARGIN * truncation.tail / (earlier.tail + 1e-300)
        if plunge < 1 and truncation.bounds_error:
            least = _ERROR_PER_TAIL * truncation.tail * level.scales
            errors = np.maximum(plunge * changes[-1], least)
            confirmed = True
        agreed = np.all((errors <= allowed) | np.isnan(level.values))
        if (agreed and confirmed) or earlier.final:
            break
    if len(history) < 2:
        raise Unavailable(Cause.TOO_COSTLY, "the solve would take too long or too much memory")
    return level, errors + (truncation.floor + level.floors) * level.scales


class Attempt(NamedTuple):
    """A level that is yet to be solved. Its time is judged from its size, and not by a clock."""

    seconds: float
    solve: Callable[[], Level]


def finer_levels(
    first: Grid | Modes, prepare: Callable[[Any], Attempt], seconds: float = math.inf
) -> Iterator[Level]:
    """Solves in ever finer bases, each fitted to the fields of the last, while `seconds` last."""
    if isinstance(first, Grid):
        first = first.within(lambda grid: prepare(grid).seconds < seconds)
    attempt: Attempt | None = prepare(first)
    tails = []
    while attempt and attempt.seconds < seconds:
        seconds -= attempt.seconds
        level = attempt.solve()
        tails.append(level.truncation.tail)
        yield level
        attempt = _next_attempt(level, prepare, seconds)
    if tails[1:] and tails[-1] < tails[-2] / _LONG_STRIDE and not level.truncation.bounds_error:
        yield prepare(level.basis.coarser()).solve()
        yield level


def _next_attempt(
    level: Level, prepare: Callable[[Any], Attempt], seconds: float
) -> Attempt | None:
    for basis in filter(None, (level.basis.finer(level.fields, gain) for gain in GAINS)):
        try:
            attempt = prepare(basis)
        except Unavailable as reason:
            if reason.status.cause is Cause.TOO_COSTLY:
                continue
            raise
        if attempt.seconds < seconds:
            return attempt
    return None
