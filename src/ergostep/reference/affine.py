"""The linear algebra that linear models and linear schemes share.

A chain Z' = M Z + B xi + c has the covariance the sum of M^n B B^T (M^T)^n. That is summed by
squaring M (Smith, SIAM J. Appl. Math. 16, 198, 1968), as is a Lyapunov equation after a Cayley
transform. It needs only matrix products, and at 1,000 coordinates is several times as fast as
SciPy's solver.
"""

from collections.abc import Sequence

import numpy as np

from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import Expr
from ergostep.model.sde import Model
from ergostep.status import Cause, Unavailable

_MAX_DIMENSION = 1500
MOST_WORK = 6e11
"""Multiply-adds for the variances of one model or step: about half a minute."""
# A power of this size has vanished. Derived: the term that it adds is its square, below rounding.
_VANISHED = 1e-9
# Powers that grow this large, or last this many squarings, do not vanish. By hand.
_UNSTABLE = 1e12
_MOST_SQUARINGS = 42


def require_size(model: Model) -> None:
    if model.dimension > _MAX_DIMENSION:
        raise Unavailable(
            Cause.TOO_COSTLY, f"linear algebra serves up to {_MAX_DIMENSION:,} coordinates"
        )


def affine_parts(
    outputs: Sequence[Expr], symbols: Sequence[Expr], units: np.ndarray, h: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset. Long moves keep the matrix's digits beside a large offset."""
    if len(units) > 4 * _MAX_DIMENSION:
        raise Unavailable(Cause.TOO_COSTLY, "one step has too many draws")
    moves = 2.0 ** np.round(np.log2(units) + 30)
    rows = iter(np.column_stack([np.diag(moves), np.zeros(len(moves))]))
    point = {
        x: np.array([next(rows) for _ in range(x.length)]).T if x.length else next(rows)
        for x in symbols
    }
    values = evaluate(outputs, point, h)
    return (values[:, :-1] - values[:, -1:]) / moves, values[:, -1]


class Powers:
    """M, M^2, M^4, ... until they vanish. `reason` says what it means if they do not."""

    def __init__(self, M: np.ndarray, reason: str) -> None:
        self.powers = [M]
        growth = 1.0
        while (size := np.abs(self.powers[-1]).sum(axis=1).max()) > _VANISHED:
            growth = max(growth, np.abs(self.powers[-1]).max())
            if not size < _UNSTABLE or len(self.powers) > _MOST_SQUARINGS:
                raise Unavailable(Cause.UNRESOLVED, reason)
            if len(self.powers) * M.nbytes > 6e8:
                raise Unavailable(Cause.TOO_COSTLY, "the model is too large and too stiff")
            # Tiny entries would slow the products down, once they are subnormal.
            last = np.where(np.abs(self.powers[-1]) > 1e-100, self.powers[-1], 0.0)
            self.powers.append(last @ last)
        self.work = 2 * len(self.powers) * len(M) ** 3
        # Some ulps for each of the 2^n terms, in factors set by hand.
        self.rounding = 1e-15 * (10 + 2.0 ** len(self.powers) / 10) * growth**2

    def summed(self, X: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The sum of M^n X (M^T)^n."""
        if X.any():
            for M in self.powers[:-1]:
                X = X + (M.T @ X @ M if transposed else M @ X @ M.T)
        return X
