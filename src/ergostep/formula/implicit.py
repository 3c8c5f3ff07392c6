"""Implicit equations y = F(y) as expressions, and the rules of the Newton solve for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from ergostep import limits
from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ONE, ZERO, Expr, apply, total, walk
from ergostep.formula.parser import FormulaError

MAX_ITERATIONS = 80
# Newton squares the error, so a correction this small next to the first one leaves only rounding.
RELATIVE_TOLERANCE = 1e-8
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Newton:
    """One iteration. A `solve` expression has the guess and then the `inputs` as arguments."""

    unknowns: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    corrections: tuple[Expr, ...]
    """What to subtract from each unknown."""
    misfit: Expr
    """The squared length of the residual."""
    pivot: Expr
    """The least pivot of the Jacobian. Where it is not positive, roots need not be unique."""

    @property
    def outputs(self) -> list[Expr]:
        return [self.misfit, self.pivot, *self.corrections]


def fixed_point(
    unknowns: Sequence[Expr], image: Sequence[Expr], guess: Sequence[Expr]
) -> list[Expr]:
    """The values of `unknowns` that equal their `image`, found from `guess`."""
    residuals = [y - value for y, value in zip(unknowns, image, strict=True)]
    corrections, pivots = _eliminate(jacobian(residuals, unknowns), list(residuals))
    misfit = total(r * r for r in residuals)
    pivot = reduce(lambda a, b: apply("min", a, b), pivots)

    varying = set(unknowns)
    inputs: dict[Expr, None] = {}
    for expr in walk([misfit, pivot, *corrections]):
        # Only scalars enter the iteration, so its loops are run anew in each pass.
        if expr.length or not varying.isdisjoint(expr.args):
            varying.add(expr)
            inputs |= dict.fromkeys(arg for arg in expr.args if arg not in varying)
    inputs |= dict.fromkeys(e for e in (misfit, pivot, *corrections) if e not in varying)
    newton = Newton(tuple(unknowns), tuple(inputs), tuple(corrections), misfit, pivot)
    solve = Expr("solve", (*guess, *inputs), newton)
    return [Expr("root", (solve,), i) for i in range(len(unknowns))]


def _eliminate(rows: list[dict[int, Expr]], right: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Gaussian elimination that keeps zeros. I - step * f' is near I, and needs no row swaps."""
    rows = [dict(row) for row in rows]
    pivots, work = [], 0
    for i, row in enumerate(rows):
        pivots.append(row.pop(i, ZERO))
        if pivots[i] is ZERO:
            raise FormulaError("an implicit stage does not determine its unknown.")
        for k in range(i + 1, len(rows)):
            if i in rows[k]:
                factor = rows[k].pop(i) * (ONE / pivots[i])
                right[k] -= factor * right[i]
                for j, entry in row.items():
                    rows[k][j] = rows[k].get(j, ZERO) - factor * entry
                work += len(row)
        if work > limits.KERNEL_OPERATIONS:
            raise FormulaError("its implicit equation couples too many coordinates.")
    for i in reversed(range(len(rows))):
        known = total(entry * right[j] for j, entry in rows[i].items())
        right[i] = (right[i] - known) * (ONE / pivots[i])
    return right, pivots
