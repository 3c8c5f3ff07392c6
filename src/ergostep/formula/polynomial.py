"""Scalar expressions multiplied out: sums of products of atoms, such as x, sin(x - y) or 1/r."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ONE, Expr, walk

Monomial = tuple[Expr, ...]
Polynomial = dict[Monomial, float]
"""Each product with its coefficient."""

_MOST_PRODUCTS = 20_000
_CHUNK = 200_000


class TooLarge(ArithmeticError):
    """Multiplying out would give too many terms."""


def combination(parts: Iterable[tuple[float, Polynomial]]) -> Polynomial:
    found: Polynomial = defaultdict(float)
    for weight, polynomial in parts:
        for monomial, c in polynomial.items():
            found[monomial] += weight * c
    return {monomial: c for monomial, c in found.items() if c}


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > _MOST_PRODUCTS:
        raise TooLarge
    found: Polynomial = defaultdict(float)
    for left, c in a.items():
        for right, d in b.items():
            found[tuple(sorted(left + right, key=lambda atom: atom.rank))] += c * d
    return found


class Algebra:
    """Polynomials in functions of these variables. It remembers each atom's derivatives."""

    def __init__(self, variables: Sequence[Expr]) -> None:
        self._places = {x: i for i, x in enumerate(variables)}
        self._known: dict[Expr, Polynomial] = {}
        self._slopes = cache(self._slopes_of)

    def expanded(self, expr: Expr) -> Polynomial:
        known, stack = self._known, [expr]
        while stack:
            e = stack[-1]
            inner = e.args if e.op in ("add", "mul") else e.args[: e.op == "div"]
            if waiting := [arg for arg in inner if arg not in known]:
                stack += waiting
            elif stack.pop() in known:
                continue
            elif e.op == "constant":
                known[e] = {(): e.value} if e.value else {}
            elif e.op == "add":
                known[e] = combination((1.0, known[arg]) for arg in e.args)
            elif e.op in ("mul", "div"):
                other = known[e.args[1]] if e.op == "mul" else Polynomial({(ONE / e.args[1],): 1.0})
                known[e] = product(known[e.args[0]], other)
            else:
                known[e] = {(e,): 1.0}
        return known[expr]

    def _slopes_of(self, atom: Expr) -> dict[int, Polynomial]:
        used = [e for e in walk([atom]) if e in self._places]
        (row,) = jacobian([atom], used)
        return {self._places[used[k]]: self.expanded(slope) for k, slope in row.items()}

    def gradient(self, polynomial: Polynomial) -> dict[int, Polynomial]:
        """Its derivatives that are not zero, by the variable's position."""
        parts = defaultdict(list)
        for monomial, c in polynomial.items():
            for k, atom in enumerate(monomial):
                rest = {monomial[:k] + monomial[k + 1 :]: 1.0}
                for i, slope in self._slopes(atom).items():
                    parts[i].append((c, product(rest, slope)))
        return {i: combination(own) for i, own in parts.items()}


def values_of(polynomial: Polynomial, atoms: np.ndarray, rows: Mapping[Expr, int]) -> np.ndarray:
    """`atoms` is indexed [row, point]."""
    total, by_degree = np.zeros(atoms.shape[1]), defaultdict(list)
    for monomial, c in polynomial.items():
        by_degree[len(monomial)].append((c, [rows[atom] for atom in monomial]))
    size = max(1, _CHUNK // atoms.shape[1])
    for same in by_degree.values():
        for first in range(0, len(same), size):
            weights, places = map(np.array, zip(*same[first : first + size], strict=True))
            products = np.ones((len(weights), atoms.shape[1]))
            for column in places.T:
                products *= atoms[column]
            total += weights @ products
    return total
