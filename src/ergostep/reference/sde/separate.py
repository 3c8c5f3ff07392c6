"""Means under exp(-U), where U is a sum of parts that share no coordinate.

Those parts are independent, as each momentum is of everything else. So the mean of a sum of
products of functions of single parts needs only integrals over a few coordinates, in any dimension.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from scipy.cluster.hierarchy import DisjointSet

from ergostep.formula.derivative import gradient
from ergostep.formula.expression import ONE, Expr, substitute, symbols_of, total, work, wrap
from ergostep.formula.unroll import factors_of, terms_of
from ergostep.model.sde import Langevin, Model, state_symbol
from ergostep.model.space import Coordinate
from ergostep.reference.sde.quadrature import MAX_VARIABLES, gibbs_means
from ergostep.status import Cause, Unavailable

_MOST_OPERATIONS = 200_000
_MOST_TERMS = 50_000
# An integral over d coordinates counts as 10^(d - 1) of these. Together they take under a minute.
_MOST_INTEGRALS = 600

Mean = tuple[float, float]
"""A mean and its error."""


def separated_means(model: Model, functions: Sequence[Expr], effort: float = 1.0) -> list[Mean]:
    """As `gibbs_means`, which serves where nothing separates."""
    if not model.gibbs or model.energy is None or work([model.energy]) > _MOST_OPERATIONS:
        raise Unavailable(Cause.UNRESOLVED, "the stationary law has no formula that can be used")
    if model.dimension == 1 or (model.dimension <= MAX_VARIABLES and work([model.energy]) > 2000):
        return gibbs_means(model, functions, effort)
    law = _Law(model, model.energy, effort)
    if law.sets.n_subsets == 1:
        return gibbs_means(model, functions, effort)
    means = []
    for phi in functions:
        try:
            if work([phi]) > _MOST_OPERATIONS:
                raise Unavailable(Cause.TOO_COSTLY)
            means.append(law.mean(model.written_out(phi)))
        except Unavailable:
            means.append((math.nan, math.nan))
    return means


class _Law:
    def __init__(self, model: Model, energy: Expr, effort: float) -> None:
        self.effort = effort
        self.model = model
        self.integrals = 0
        self.terms = 0
        self.places = {state_symbol(i): i for i in range(model.dimension)}
        terms = [term for term in terms_of(model.written_out(energy)) if not term.uniform]
        if isinstance(model, Langevin):
            variances = enumerate(model.momentum_variances.tolist(), model.positions)
            terms += [state_symbol(i) ** 2 / (2 * variance) for i, variance in variances]
        self.sets = DisjointSet(range(model.dimension))
        used = [[self.places[x] for x in symbols_of([term])] for term in terms]
        for first, *others in used:
            for i in others:
                self.sets.merge(first, i)
        self.energies: dict[int, list[Expr]] = {}
        for term, (first, *_) in zip(terms, used, strict=True):
            self.energies.setdefault(self.sets[first], []).append(term)
        self.mean = cache(self._mean)
        self._integral = cache(self._integrate)
        self._parts = cache(self._parts_of)
        self._model = cache(_overdamped)

    def _parts_of(self, phi: Expr) -> frozenset[int]:
        return frozenset(self.sets[self.places[x]] for x in symbols_of([phi]))

    def _mean(self, phi: Expr) -> Mean:
        self.terms += 1
        if self.terms > _MOST_TERMS:
            raise Unavailable(Cause.TOO_COSTLY)
        if phi.uniform:
            return phi.value, 0.0
        if len(self._parts(phi)) == 1:
            return self._over_parts(phi)
        if len(terms := terms_of(phi)) > 1:
            means, errors = zip(*map(self.mean, terms), strict=True)
            return math.fsum(means), math.fsum(errors) + 2e-16 * math.fsum(map(abs, means))
        groups: dict[frozenset[int], Expr] = {}
        for factor in (factors := factors_of(phi)):
            parts = self._parts(factor)
            for shared in [other for other in groups if other & parts or other == parts]:
                parts |= shared
                factor *= groups.pop(shared)
            groups[parts] = factor
        if len(groups) > 1:
            means, errors = zip(*map(self.mean, groups.values()), strict=True)
            upper = math.prod(abs(m) + e for m, e in zip(means, errors, strict=True))
            return math.prod(means), upper * (1 + 1e-15) - abs(math.prod(means))
        # A product of sums over many parts is multiplied out.
        sums = [terms_of(f) if len(self._parts(f)) > 1 else [f] for f in factors]
        if 1 < math.prod(map(len, sums)) < _MOST_TERMS:
            return self.mean(total(math.prod(c, start=ONE) for c in itertools.product(*sums)))
        return self._over_parts(phi)

    def _over_parts(self, phi: Expr) -> Mean:
        """Coordinates are renamed, so that parts which are alike are integrated once."""
        parts = self._parts(phi)
        places = sorted(i for part in parts for i in self.sets.subset(part))
        if len(places) > MAX_VARIABLES or not parts <= self.energies.keys() | self._bounded(parts):
            raise Unavailable(Cause.TOO_MANY_DIMENSIONS)
        names = {state_symbol(i): state_symbol(k) for k, i in enumerate(places)}
        terms = [term for part in parts for term in self.energies.get(part, [])]
        phi, *terms = substitute([phi, *terms], names)
        coordinates = tuple(replace(self.model.coordinates[i], name="x") for i in places)
        return self._integral(coordinates, total(terms), phi)

    def _bounded(self, parts: frozenset[int]) -> set[int]:
        spaces = ((i, self.model.coordinates[i].space) for i in parts)
        return {i for i, space in spaces if space.period or space.walls[1] < math.inf}

    def _integrate(self, coordinates: tuple[Coordinate, ...], energy: Expr, phi: Expr) -> Mean:
        self.integrals += 10 ** (len(coordinates) - 1)
        if self.integrals > _MOST_INTEGRALS:
            raise Unavailable(Cause.TOO_COSTLY)
        return gibbs_means(self._model(coordinates, energy), [phi], self.effort)[0]


def _overdamped(coordinates: tuple[Coordinate, ...], energy: Expr) -> Model:
    """A model whose law is exp(-energy)."""
    state = [state_symbol(i) for i in range(len(coordinates))]
    drift = tuple(-slope for slope in gradient(energy, state))
    noise = tuple({i: wrap(math.sqrt(2))} for i in range(len(state)))
    return Model(coordinates, drift, noise, energy=energy, gibbs=True)
