"""How well a step resolves a model, judged at states along the simulated paths.

The bias follows its expansion only where h lambda is small, with lambda the spectral radius of the
drift's Jacobian. A feature too narrow for any state to fall in shows across one move s instead: the
change of a function is then not the integral of its slope,

    defect = F(x + s) - F(x) - Simpson's rule for the integral of s . grad F.                    (1)

A defect in the drift acts as a kink. One in the energy means that the force misses part of V.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from ergostep.formula.derivative import along, jacobian
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import ZERO, Expr, corners, symbol, symbols_of, walk
from ergostep.model.sde import Langevin, Model
from ergostep.model.smoothness import has_kink
from ergostep.reference.landscape import landscape_of
from ergostep.reference.wells import find_wells
from ergostep.schemes.scheme import Method
from ergostep.status import OK, Cause, Status

# A few states in a steep tail do not make a model stiff.
_QUANTILE = 0.9
_SIMPSON = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 24
# States times operations in the formulas.
_WORK = 2e6
_MISSED_ENERGY, _MISSED_SHARE, _KINK_SHARE, _REAL_WEIGHT = 0.25, 2e-3, 0.03, 1e-2


class Resolution:
    def __init__(self, method: Method, h: float, states: np.ndarray) -> None:
        """`states` is indexed [coordinate, state]."""
        self.method, self.h, self.model = method, h, method.chain.model
        chain, random = method.chain, np.random.default_rng(0)
        count = int(np.clip(_WORK / len(walk(chain.next_state)), 64, 4096))
        self.x = states[:, random.permutation(states.shape[1])[:count]]
        point = dict(zip(self.model.state, self.x, strict=True))
        point |= {xi: random.normal(size=self.x.shape[1]) for xi in chain.draws}
        self.s = np.nan_to_num(evaluate(chain.next_state, point, h) - self.x, posinf=0, neginf=0)
        self._rates: dict[tuple[int, ...], float] = {}

    def _defects(self, functions: Sequence[Expr]) -> tuple[np.ndarray, np.ndarray]:
        """Each function's change over each move, and (1)."""
        model, shares = self.model, np.linspace(0, 1, len(_SIMPSON))
        move = {x: symbol(f"move_{x.value}") for x in model.state}
        point = dict(zip(model.state, self.x[..., None] + self.s[..., None] * shares, strict=True))
        point |= dict(zip(move.values(), self.s[..., None], strict=True))
        values, slopes = np.split(evaluate([*functions, *along(functions, move)], point), 2)
        change = values[..., -1] - values[..., 0]
        return np.nan_to_num(change), np.nan_to_num(change - slopes @ _SIMPSON)

    @cached_property
    def _of_coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        return self._defects([*self.model.drift, *self.model.variances])

    @np.errstate(all="ignore")
    def fastest_rate(self, phi: Expr) -> float:
        """Among the coordinates that can influence phi."""
        used = _influencing(self.model, phi)
        if used not in self._rates:
            self._rates[used] = self._rate(list(used)) if used else 0.0
        return self._rates[used]

    def _rate(self, used: list[int]) -> float:
        model, n = self.model, len(used)
        drift = [model.drift[i] for i in used]
        if isinstance(model, Langevin) and self.method.scheme.exact_bath:
            drift = [[*model.drift[: model.positions], *model.force][i] for i in used]
        rows = jacobian(drift, [model.state[i] for i in used])
        places = [(i, j) for i, row in enumerate(rows) for j in row]

        def radii(points: np.ndarray) -> np.ndarray:
            matrices = np.zeros((n, n, points.shape[1]))
            values = model.at([rows[i][j] for i, j in places], points)
            for (i, j), value in zip(
                places, np.nan_to_num(values, posinf=0, neginf=0), strict=True
            ):
                matrices[i, j] = value * model.units.lengths[used[j]] / model.units.lengths[used[i]]
            return np.abs(np.linalg.eigvals(matrices.T)).max(axis=1)

        count = int(np.clip(1e7 / n**3, 2, 512))
        rates = [np.quantile(radii(self.x[:, :count]), _QUANTILE)]
        # A path that steps over a narrow well has few states in it, so each well counts too.
        wells = [w for w in find_wells(model) if w.weight > _REAL_WEIGHT and n <= 64]
        for well in wells if landscape_of(model).has_energy else []:
            z = (
                well.position[:, None]
                + well.lengths[:, None] * np.hstack([well.axes, -well.axes]) / 2
            )
            rates.append(np.median(radii(np.pad(z, ((0, model.dimension - len(z)), (0, 0))))))
        # A drift that jumps has no slope, and shows its rate across a move.
        if not isinstance(model, Langevin):
            noisy = [i for i in used if model.variances[i] is not ZERO]
            defects, moves = self._of_coefficients[1][noisy], self.s[noisy]
            rates += list(np.nan_to_num(-np.sum(defects * moves, 1) / np.sum(moves**2, 1)))
        return float(max(rates))

    @cached_property
    @np.errstate(all="ignore")
    def _rough(self) -> tuple[bool, bool]:
        """Whether the coefficients have a kink that the paths meet, and whether the noise jumps."""
        model, (change, defect) = self.model, self._of_coefficients
        unresolved = np.abs(defect).sum(axis=1) > _KINK_SHARE * np.abs(change).sum(axis=1)
        sizes = np.abs(model.at([*model.drift, *model.variances], self.x)).sum(axis=1)
        unresolved &= np.abs(defect).sum(axis=1) > 1e-9 * sizes
        kinked = has_kink(model, [*model.drift, *model.diffusion_entries], self.x)
        # A force that grows without bound at a cusp is worse than one that jumps.
        forces = np.abs(model.at(model.forces, self.x))
        cusp = kinked and any(e.op in ("div", "pow") for e in walk(model.forces))
        cusp = cusp and bool(np.any(forces.max(axis=1) > 5 * np.quantile(forces, 0.9, axis=1)))
        return kinked or bool(unresolved.any()), cusp or bool(unresolved[model.dimension :].any())

    def kink_power(self, phi: Expr) -> float:
        """The lowest power of the step that a kink may bring into the bias, or NaN for none."""
        kinked, severe = self._rough
        discrete = self.method.noise != "gaussian"
        if severe or (discrete and any(e.op == "sign" for e in corners([phi]))):
            return 0.5
        return 1.0 if kinked or has_kink(self.model, [phi], self.x) else math.nan

    @cached_property
    @np.errstate(all="ignore")
    def status(self) -> Status:
        """Whether the force, as the steps sample it, accounts for the potential."""
        if (energy := self.model.energy) is None:
            return OK
        missed = np.abs(self._defects([energy])[1][0]) > _MISSED_ENERGY
        if missed.sum() < max(4, _MISSED_SHARE * len(missed)):
            return OK
        # The share of a move over which the energy changes by kT, where it is steepest.
        x, s = (a[:, np.flatnonzero(missed)[:8], None] for a in (self.x, self.s))
        profiles = self.model.at([energy], x + s * np.linspace(0, 1, 4097))[0]
        share = min(0.5, 1 / (4096 * np.median(np.nanmax(np.abs(np.diff(profiles)), axis=1))))
        needed = self.h * share ** (1 if isinstance(self.model, Langevin) else 2)
        return Status(
            Cause.STIFF,
            f"the potential has a feature that {missed.mean():.1%} of the moves step over, even at "
            f"the step {self.h:g}. Use steps of {needed:.1g} and below",
        )


@lru_cache(maxsize=256)
def _influencing(model: Model, phi: Expr) -> tuple[int, ...]:
    found, newest = set[Expr](), symbols_of([phi])
    places = {x: i for i, x in enumerate(model.state)}
    while newest:
        found |= newest
        reached = [f[places[x]] for x in newest for f in (model.drift, model.variances)]
        newest = symbols_of(reached) - found
    return tuple(sorted(places[x] for x in found))
