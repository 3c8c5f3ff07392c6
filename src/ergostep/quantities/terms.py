"""The terms from which psi is fitted, in any dimension.

psi solves L psi = phi - mu(phi), so it lies near the span of phi, L phi, L L phi, ... Each of these
is multiplied out, and its products of one form make a term. So a ring of rotors has a few dozen
terms however long it is. Unless they are many, the coordinates themselves
are terms.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from ergostep.files import digest
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import (
    REGROUPING,
    Expr,
    apply,
    substitute,
    symbol,
    symbols_of,
    walk,
    work,
)
from ergostep.formula.loops import spread
from ergostep.formula.polynomial import (
    Algebra,
    Polynomial,
    TooLarge,
    combination,
    product,
    values_of,
)
from ergostep.formula.roll import Roller
from ergostep.formula.unroll import unroll
from ergostep.model.sde import Model, state_symbol

# A product counts by the square of its degree, as its second derivatives do.
_MOST_TERMS, _MOST_PRODUCTS, _DEPTH = 48, 25_000, 6
_MOST_WORK = 60_000
_FEW_COORDINATES = 100


class Terms:
    """Everything here is in a symbol for each coordinate, until it is `rolled`."""

    def __init__(self, model: Model) -> None:
        self.model, self.variables = model, list(map(state_symbol, range(model.dimension)))
        pairs = zip(model.state, model.spans, strict=True)
        self._members = {x: self.variables[span] for x, span in pairs if x.length}
        self.algebra = Algebra(self.variables)
        self.kicks = [symbol(f"kick{i}") for i in range(model.dimension)]
        self.squares = [symbol(f"square{i}") for i in range(model.dimension)]
        names = (c.name.partition("[")[0] for c in model.coordinates)
        self._families = dict(zip(self.variables, names, strict=True))
        self._form, self.of = cache(self._form_of), cache(self._terms_of)
        self._homes = cache(self._homes_of)

    def _written(self, expr: Expr) -> list[Expr]:
        found: Any = unroll(expr, self._members)
        return found if expr.length else [found]

    @cached_property
    def _drift(self) -> list[Polynomial] | None:
        model = self.model
        with suppress(TooLarge):
            if work(model.drift) <= _MOST_WORK:
                parts = map(spread, model.drift, (x.length for x in model.state))
                return [self.algebra.expanded(f) for part in parts for f in self._written(part)]
        return None

    @cached_property
    def _noises(self) -> list[list[dict[int, Polynomial]]]:
        """For each column of g, its Wiener processes, each with its entries by coordinate."""
        found = []
        for column in self.model.diffusion:
            entries = {
                self.model.spans[part].start: list(map(self.algebra.expanded, self._written(entry)))
                for part, entry in column.items()
            }
            rows = zip(*entries.values(), strict=True)
            found.append(
                [
                    {i + k: g for i, g in zip(entries, row, strict=True)}
                    for k, row in enumerate(rows)
                ]
            )
        return found

    @cached_property
    def _covariance(self) -> dict[tuple[int, int], Polynomial]:
        return self.covariance(range(len(self._noises)))

    def covariance(self, columns: Iterable[int]) -> dict[tuple[int, int], Polynomial]:
        """a = g g^T, from these columns of g."""
        parts = defaultdict(list)
        for g in (g for k in columns for g in self._noises[k]):
            for i, j in itertools.product(g, g):
                parts[i, j].append((1.0, product(g[i], g[j])))
        return {place: combination(own) for place, own in parts.items()}

    def _curvatures(
        self, slopes: dict[int, Polynomial], a: Container[tuple[int, int]]
    ) -> Iterator[tuple[int, int, Polynomial]]:
        """The Hessian's entries among the coordinates that have noise."""
        for i in (i for i in slopes if (i, i) in a):
            yield from (
                (i, j, own) for j, own in self.algebra.gradient(slopes[i]).items() if (j, j) in a
            )

    def martingale(
        self, b: Polynomial, a: dict[tuple[int, int], Polynomial]
    ) -> tuple[Polynomial, Polynomial]:
        """grad b . w, and (w . hess b w - a : hess b) / 2, in the `kicks` w and the `squares`
        w_i^2 - a_ii."""
        slopes, w = self.algebra.gradient(b), [Polynomial({(kick,): 1.0}) for kick in self.kicks]
        parts = []
        for i, j, curvature in self._curvatures(slopes, a):
            centred = combination([(1, product(w[i], w[j])), (-1, a.get((i, j), {}))])
            parts.append(
                (
                    0.5,
                    product(
                        curvature, Polynomial({(self.squares[i],): 1.0}) if i == j else centred
                    ),
                )
            )
        return combination(
            (1, product(s, w[i])) for i, s in slopes.items() if (i, i) in a
        ), combination(parts)

    def cost(self, b: Polynomial) -> float:
        """About the multiply-adds that its martingale adds to a step, from a sample of its
        products."""
        sample = dict(itertools.islice(b.items(), 4))
        return sum(map(len, self.martingale(sample, self._covariance))) * len(b) / len(sample)

    def _generated(self, b: Polynomial, drift: list[Polynomial]) -> Polynomial:
        slopes = self.algebra.gradient(b)
        if sum(len(drift[i]) * len(slope) for i, slope in slopes.items()) > _MOST_PRODUCTS:
            raise TooLarge
        parts = [product(drift[i], slope) for i, slope in slopes.items()]
        a = self._covariance
        spreads = (
            (0.5, product(a[i, j], own)) for i, j, own in self._curvatures(slopes, a) if (i, j) in a
        )
        return combination([*((1.0, part) for part in parts), *spreads])

    def _form_of(self, e: Expr) -> str:
        """Without its numbers and its indices."""
        forms = list(map(self._form, e.args))
        return self._families.get(e) or digest(
            e.op, sorted(forms) if e.op in ("add", "mul") else forms
        )

    def _split(self, name: str, polynomial: Polynomial) -> Iterator[tuple[str, Polynomial]]:
        groups: dict[str, Polynomial] = defaultdict(dict)
        reach = cache(lambda atom: frozenset(symbols_of([atom])))
        for monomial, c in polynomial.items():
            if monomial:
                powers = sorted((self._form(atom), monomial.count(atom)) for atom in set(monomial))
                groups[digest(name, powers, len(frozenset().union(*map(reach, monomial))))][
                    monomial
                ] = c
        for key, group in sorted(
            groups.items(), key=lambda item: (len(next(iter(item[1]))), item[0])
        ):
            largest = max(map(abs, group.values()))
            yield key, {monomial: float(f"{c / largest:.12g}") for monomial, c in group.items()}

    def _terms_of(self, phi: Expr) -> dict[str, Polynomial]:
        """By names that do not depend on the model's parameters."""
        found: dict[str, Polynomial] = {}
        seen: set[frozenset[Any]] = set()

        def add(name: str, polynomial: Polynomial) -> list[str]:
            new = []
            for key, term in self._split(name, polynomial):
                signs = [frozenset((m, s * c) for m, c in term.items()) for s in (1, -1)]
                room = (
                    sum(len(b) * len(next(iter(b))) ** 2 for b in (*found.values(), term))
                    <= _MOST_PRODUCTS
                )
                if seen.isdisjoint(signs) and room and len(found) < _MOST_TERMS:
                    seen.add(signs[0])
                    found[key] = term
                    new.append(key)
            return new

        with suppress(TooLarge):
            latest = (
                add("", self.algebra.expanded(self._written(phi)[0]))
                if work([phi]) <= _MOST_WORK
                else []
            )
            for _ in range(_DEPTH * bool(drift := self._drift)):
                latest = [
                    new
                    for key in latest
                    if len(found) < _MOST_TERMS
                    for new in add(key, self._generated(found[key], drift or []))
                ]
        few = 8 if self._drift and self.model.on_torus else _FEW_COORDINATES
        if self.model.dimension <= few:
            found |= self._coordinates(found)
        return found

    def _coordinates(self, own: Mapping[str, Polynomial]) -> dict[str, Polynomial]:
        """With their products by those that phi uses, if these are one or two."""
        spaces = (c.space for c in self.model.coordinates)
        basis = [
            b for x, s in zip(self.variables, spaces, strict=True) for b in s.basis(x, 1, 0, 1)[1:]
        ]
        used = symbols_of(atom for term in own.values() for monomial in term for atom in monomial)
        near = [b for b in basis if symbols_of([b]) <= used and len(used) <= 2]
        products = [*basis, *(a * b for a in near for b in basis)]
        return {f"coordinates {k}": self.algebra.expanded(b) for k, b in enumerate(products)}

    @np.errstate(all="ignore")
    def generated_at(self, terms: list[Polynomial], states: np.ndarray) -> np.ndarray:
        """L b for each term b, indexed [term, state]. NaN for one that is not periodic as it
        must be."""
        drifts = [symbol(f"drift{i}") for i in range(len(states))]
        stand_ins: list[Polynomial] = [{(f,): 1.0} for f in drifts]
        images: list[Polynomial] = []
        for b in terms:
            try:
                images.append(self._generated(b, stand_ins))
            except TooLarge:
                images.append({(): math.nan})
        atoms = list(
            dict.fromkeys(a for b in (*terms, *images) for monomial in b for a in monomial)
        )
        rows, model = {atom: k for k, atom in enumerate(atoms)}, self.model
        drift = list(map(spread, model.drift, (x.length for x in model.state)))

        def at(polynomials: list[Polynomial], points: np.ndarray) -> np.ndarray:
            given = zip(
                [*self.variables, *drifts], [*points, *model.at(drift, points)], strict=True
            )
            values = evaluate(atoms, dict(given))
            return np.array([values_of(b, values, rows) for b in polynomials])

        pieces = np.array_split(states, 1 + len(atoms) * states.shape[1] // 10**7, axis=1)
        found = np.hstack([at(images, piece) for piece in pieces])
        # A kernel wraps its coordinates, and psi's changes must still add up across that.
        periods = np.array([c.space.period or 0.0 for c in model.coordinates])[:, None]
        turns = np.random.default_rng(0).integers(1, 4, (sample := states[:, :256]).shape)
        here, there = at(terms, sample), at(terms, sample + periods * turns)
        found[~(np.abs(here - there).max(axis=1) <= 1e-9 * np.ptp(here, axis=1))] = np.nan
        return found

    def rolled(
        self,
        polynomial: Polynomial,
        phi: Expr,
        kicks: Sequence[Expr] = (),
        squares: Sequence[Expr] = (),
    ) -> Expr:
        """In the model's own parts. `kicks` and `squares` have their values for each part."""
        homes, values = dict[Expr, tuple[Expr, int]](), {}
        for symbols, given in ((self.kicks, kicks), (self.squares, squares)):
            for x, span, value in zip(self.model.state, self.model.spans, given, strict=False):
                array = symbol(f"{symbols[span.start].value}_all", x.length)
                homes |= {w: (array, k) for k, w in enumerate(symbols[span]) if x.length}
                values[array if x.length else symbols[span.start]] = spread(value, x.length)
        return substitute([Roller(homes | self._homes(phi))(polynomial)], values)[0]

    def _homes_of(self, phi: Expr) -> dict[Expr, tuple[Expr, int]]:
        """The atoms that the drift and phi compute anyway, as arrays."""
        homes = {x: (array, k) for array, own in self._members.items() for k, x in enumerate(own)}
        sources = [phi] * (work([phi]) <= _MOST_WORK) + list(self.model.drift) * bool(self._drift)
        for e in walk(sources) if homes else ():
            if e.length and e.args and not e.uniform and e.op not in ("add", "mul", *REGROUPING):
                for array in (
                    [apply(f, *e.args) for f in ("sin", "cos")] if e.op in ("sin", "cos") else [e]
                ):
                    homes = {
                        a: (array, k) for k, a in enumerate(self._written(array)) if a.args
                    } | homes
        return homes


@lru_cache(maxsize=8)
def terms_of(model: Model) -> Terms:
    return Terms(model)
