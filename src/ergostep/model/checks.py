"""Numerical checks that a formula is a finite function on the model's space."""

import numpy as np

from ergostep.formula.evaluate import evaluate, rounding
from ergostep.formula.expression import Expr, symbols_of, walk
from ergostep.formula.parser import FormulaError
from ergostep.model.sde import Model

_POINTS = 1024


class Checker:
    def __init__(self, model: Model) -> None:
        self.model, coordinates = model, model.coordinates
        self.positions = {x: i for i, x in enumerate(model.state)}
        # A formula need be finite only near the start: a path may keep away from the rest.
        self.points = model.sample(_POINTS, np.minimum(model.units.lengths, 1.0))
        # Singularities tend to lie at simple fractions of the period, or at the start.
        fractions = np.random.default_rng(0).integers(24, size=(len(coordinates), 192)) / 24
        for i, coordinate in enumerate(coordinates):
            self.points[i, 0] = coordinate.start
            if coordinate.space.period:
                self.points[i, 1:193] = coordinate.space.period * fractions[i]

    def _slice(self, expr: Expr) -> "tuple[_Slice, np.ndarray]":
        used = sorted(self.positions[x] for x in symbols_of([expr]))
        return _Slice(self.model, used), self.points[used]

    def require_finite(self, expr: Expr, *, poles: bool = False) -> None:
        """With `poles`, it may be unbounded between the points that are tried."""
        if expr.uniform:
            return
        part, points = self._slice(expr)
        finite = np.isfinite(part.at(expr, points))
        if not finite.all():
            raise part.not_finite(points[:, np.argmin(finite)])
        for inner in [] if poles else walk([expr]):
            if (denominator := _denominator(inner)) is not None:
                self._refuse_zero(denominator)

    def require_function(self, expr: Expr, *, poles: bool = False) -> None:
        """Raise FormulaError unless `expr` is finite, and periodic in each periodic coordinate."""
        self.require_finite(expr, poles=poles)
        if not expr.uniform:
            self._require_periodic(expr)

    def _require_periodic(self, expr: Expr) -> None:
        part, points = self._slice(expr)
        points = points[:, -max(4, 512 // len(points)) :]
        values = part.at(expr, points)
        periods = np.diag([coordinate.space.period or 0.0 for coordinate in part.coordinates])
        jumps = np.abs(part.at(expr, points[:, None] + periods[:, :, None]) - values)
        allowed = 1e-9 * np.ptp(values) + 500 * part.rounding(expr, points).max()
        for coordinate, jump in zip(part.coordinates, jumps, strict=True):
            # The median passes over points where a steep slope magnifies rounding.
            if not (np.median(jump) <= allowed and jump.max() <= 1e3 * allowed):
                raise FormulaError(
                    f"is not periodic in {coordinate.name}, whose period is "
                    f"{coordinate.space.period:.10g}: it changes by up to {jump.max():.3g} over "
                    "one period. Change the formula, give the period exactly (2*pi is not 6.28), "
                    "or declare the coordinate `real`."
                )

    def _refuse_zero(self, expr: Expr) -> None:
        """Search for a zero of `expr`, by shrinking a cloud of points round its least value."""
        part, points = self._slice(expr)
        values = part.at(expr, points)
        # On the line a trajectory may keep away from a pole, as from the core of a repulsion.
        widths = np.array([[c.space.period or 0.0] for c in part.coordinates])
        if not widths.any():
            return
        best = points[:, [np.argmin(np.abs(values))]]
        cloud = np.random.default_rng(0).uniform(-1, 1, (len(best), 128))
        cloud[:, 0] = 0
        for shrink in 0.1 * 0.5 ** np.arange(48):
            trial = best + shrink * widths * cloud
            best = trial[:, [np.nanargmin(np.abs(part.at(expr, trial)))]]
        least = abs(part.at(expr, best)[0])
        # A true zero falls by many orders within a short way; exp(-50 cos x) does not.
        nearby = np.nanmax(np.abs(part.at(expr, best + 1e-3 * widths * cloud)))
        if least <= 1e-7 * nearby:
            raise part.not_finite(best[:, 0])


def _denominator(expr: Expr) -> Expr | None:
    """The argument whose zero makes `expr` infinite."""
    if expr.op == "div":
        return expr.args[1]
    if expr.op == "pow" and expr.args[1].op == "constant" and expr.args[1].value < 0:
        return expr.args[0]
    if expr.op == "log1p":
        return expr.args[0] + 1
    return expr.args[0] if expr.op == "log" else None


class _Slice:
    """The coordinates that one formula uses."""

    def __init__(self, model: Model, used: list[int]) -> None:
        self.lengths = model.units.lengths[used]
        self.symbols = [model.state[i] for i in used]
        self.coordinates = [model.coordinates[i] for i in used]

    def at(self, expr: Expr, points: np.ndarray) -> np.ndarray:
        return evaluate([expr], dict(zip(self.symbols, points, strict=True)))[0]

    def rounding(self, expr: Expr, points: np.ndarray) -> np.ndarray:
        return rounding([expr], dict(zip(self.symbols, points, strict=True)))[0]

    def not_finite(self, point: np.ndarray) -> FormulaError:
        pairs = list(
            zip(self.coordinates, np.round(point / self.lengths, 6) * self.lengths, strict=True)
        )[:6]
        where = ", ".join(f"{c.name} = {value:.6g}" for c, value in pairs)
        return FormulaError(f"is not finite at {where}. Change it so that it is finite everywhere.")
