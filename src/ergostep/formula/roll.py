"""Scalar terms of one form, rolled up into loops: the reverse of `unroll`.

Products that repeat along a family with the same offsets, as on a chain or a lattice, share one
loop and are nested by Horner's rule. Other products of one form read their factors from tables of
places.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from ergostep.files import digest
from ergostep.formula.expression import ONE, Expr, rebuild, symbols_of, total, wrap
from ergostep.formula.loops import pack, sum_over, take
from ergostep.formula.polynomial import Monomial, Polynomial

_Product = tuple[Expr, tuple[Expr, ...]]
"""A coefficient, and factors."""
_Stencil = tuple[tuple[int, int], ...]
"""For each factor, its array's number and its offset from the first factor's place."""


def nested(products: Sequence[_Product]) -> Expr:
    """Their sum, with the commonest factor taken out, again and again."""
    terms = []
    while counts := Counter(f for _, factors in products for f in dict.fromkeys(factors)):
        common = max(counts, key=counts.__getitem__)
        inner = [
            (c, fs[: (k := fs.index(common))] + fs[k + 1 :]) for c, fs in products if common in fs
        ]
        terms.append(common * nested(inner))
        products = [(c, factors) for c, factors in products if common not in factors]
    return sum(terms, total(c for c, _ in products))


class Roller:
    def __init__(self, homes: Mapping[Expr, tuple[Expr, int]]) -> None:
        """`homes` has the scalars that are entries of arrays, each with its array and its place."""
        self.homes, self._form = homes, cache(self._form_of)
        self._arrays = list(dict.fromkeys(array for array, _ in homes.values()))
        self._numbers = {array: k for k, array in enumerate(self._arrays)}

    def _form_of(self, e: Expr) -> str:
        if e in self.homes:
            return f"entry {self._numbers[self.homes[e][0]]}"
        if e.op == "constant" or self.homes.keys().isdisjoint(symbols_of([e])):
            return "number" if e.op == "constant" else "scalar"
        return digest(e.op, list(map(self._form, self._args(e))))

    def _args(self, e: Expr) -> Sequence[Expr]:
        return sorted(e.args, key=self._form) if e.op in ("add", "mul") else e.args

    def __call__(self, polynomial: Polynomial) -> Expr:
        plain: list[_Product] = []
        rest: list[Monomial] = []
        stencils: dict[tuple[_Stencil, Monomial], dict[int, Monomial]] = defaultdict(dict)
        for monomial, c in polynomial.items():
            scalars = tuple(atom for atom in monomial if self._form(atom) == "scalar")
            entries = [self.homes[atom] for atom in monomial if atom in self.homes]
            if len(scalars) == len(monomial):
                plain.append((wrap(c), monomial))
            elif len(scalars) + len(entries) == len(monomial):
                stencil, anchor = self._stencil(entries)
                stencils[stencil, scalars][anchor] = monomial
            else:
                rest.append(monomial)
        loops: dict[int, list[_Product]] = defaultdict(list)
        for (stencil, scalars), members in stencils.items():
            length = self._arrays[stencil[0][0]].length or 0
            if 2 * len(members) <= length:
                rest += members.values()
                continue
            weights = [polynomial[members[k]] if k in members else 0.0 for k in range(length)]
            arrays = ((self._arrays[number], offset) for number, offset in stencil)
            factors = (
                take(a, (np.arange(length) + offset) % (a.length or 1)) for a, offset in arrays
            )
            loops[length].append((self._column(list(map(wrap, weights))), (*factors, *scalars)))
        sums = [sum_over(nested(products), length) for length, products in loops.items()]
        return total([nested(plain), *sums, *self._gathered({m: polynomial[m] for m in rest})])

    def _stencil(self, entries: list[tuple[Expr, int]]) -> tuple[_Stencil, int]:
        """With the place that it is counted from."""
        found = [(self._numbers[array], place, array.length or 1) for array, place in entries]
        anchors = {place for number, place, _ in found if number == min(found)[0]}
        return min(
            (tuple(sorted((k, (place - a) % n) for k, place, n in found)), a) for a in anchors
        )

    def _gathered(self, polynomial: Polynomial) -> list[Expr]:
        groups: dict[tuple[str, ...], list[list[Expr]]] = defaultdict(list)
        for monomial, c in polynomial.items():
            atoms = sorted(monomial, key=self._form)
            groups[tuple(map(self._form, atoms))].append([wrap(c), *atoms])
        return [
            sum_over(math.prod(map(self._column, zip(*rows, strict=True)), start=ONE), len(rows))
            for rows in groups.values()
        ]

    def _column(self, entries: Sequence[Expr]) -> Expr:
        """Entries of one form, as an array."""
        first = entries[0]
        if first in self.homes:
            return take(self.homes[first][0], np.array([self.homes[e][1] for e in entries]))
        if self._form(first) in ("number", "scalar"):
            return first if len(set(entries)) == 1 else pack(entries)
        columns = zip(*map(self._args, entries), strict=True)
        return rebuild(first, tuple(map(self._column, columns)))
