"""Polynomials of Gaussian variables: their means and autocovariances, by Wick's theorem.

A polynomial is written in its *forms*, the largest parts of the formula that are affine in the
state. So (u_1 + ... + u_N)^4 is one power of one variable. About their means, it is a sum of Wick
products :y_1 ... y_k:, which have mean zero. Two of them are correlated only if they have the same
degree, and then by the permanent of the covariances between their factors (Janson, Gaussian Hilbert
Spaces, 1997, chapter 3).
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse

from ergostep.formula.derivative import jacobian
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import Expr, walk, work
from ergostep.formula.unroll import degree, degrees
from ergostep.model.sde import Model, state_symbol
from ergostep.status import Cause, Unavailable

Monomial = tuple[int, ...]
"""Its factors' indices, in order."""
Terms = dict[Monomial, float]

_HIGHEST_DEGREE = 8
_MOST_TERMS = 200_000
_MOST_FORMS = 4_000


def chaos_of(model: Model, phi: Expr, mean: np.ndarray, covariance: np.ndarray) -> "Chaos | None":
    """The law is in the model's own units. None if phi is no short polynomial."""
    try:
        polynomial = Polynomial(model, phi)
    except Unavailable:
        return None
    return Chaos(polynomial, polynomial.slopes @ mean + polynomial.offsets, covariance)


class Polynomial:
    """In the forms y = slopes x + offsets, with x in the model's own units."""

    def __init__(self, model: Model, function: Expr) -> None:
        self.degree = degree([function], dict.fromkeys(model.state, 1))
        if self.degree > _HIGHEST_DEGREE or work([function]) > _MOST_TERMS:
            raise Unavailable(Cause.UNRESOLVED, "the observable is no short polynomial")
        state = [state_symbol(i) for i in range(model.dimension)]
        phi = model.written_out(function)
        degree_of = degrees([phi], dict.fromkeys(state, 1))
        low = {e for e, n in degree_of.items() if n <= 1}
        order = walk([phi], low)
        leaves = dict.fromkeys(e for e in [*(a for e in order for a in e.args), phi] if e in low)
        forms = [e for e in leaves if degree_of[e]]
        if len(forms) > _MOST_FORMS:
            raise Unavailable(Cause.TOO_COSTLY)
        origin = dict.fromkeys(state, 0.0)
        values = zip(leaves, evaluate(list(leaves), origin).tolist(), strict=True)
        terms: dict[Expr, Terms] = {e: {(): value} for e, value in values}
        self.offsets = np.array([terms[e][()] for e in forms])
        terms |= {e: {(k,): 1.0} for k, e in enumerate(forms)}
        for e in order:
            terms[e] = _combined(e.op, *(terms[arg] for arg in e.args))
        self.terms = terms[phi]
        rows = jacobian(forms, state)
        slopes = sparse.dok_array((len(forms), len(state)))
        for k, row in enumerate(rows):
            slopes[k, list(row)] = evaluate(list(row.values()), origin)
        self.slopes = (slopes.tocsr() * model.units.lengths).tocsr()


def _combined(op: str, a: Terms, b: Terms) -> Terms:
    if op == "div":
        return {monomial: value / b[()] for monomial, value in a.items()}
    if (len(a) * len(b) if op == "mul" else len(a) + len(b)) > _MOST_TERMS:
        raise Unavailable(Cause.TOO_COSTLY)
    if op == "add":
        return a | {monomial: a.get(monomial, 0.0) + value for monomial, value in b.items()}
    product: Terms = defaultdict(float)
    for (left, x), (right, y) in itertools.product(a.items(), b.items()):
        product[tuple(sorted(left + right))] += x * y
    return product


class Chaos:
    """A polynomial under a Gaussian law, as Wick products."""

    def __init__(self, polynomial: Polynomial, means: np.ndarray, covariance: np.ndarray) -> None:
        self.slopes = polynomial.slopes
        self.degree = polynomial.degree
        C = self._between_forms(covariance)

        @cache
        def wick(monomial: Monomial) -> Terms:
            """y :Y: = :y Y: + the sum over Y's factors z of cov(y, z) :Y without z:."""
            if not monomial:
                return {(): 1.0}
            y = monomial[0]
            terms: Terms = defaultdict(float)
            for Y, c in wick(monomial[1:]).items():
                terms[(y, *Y)] += c
                terms[Y] += c * means[y]
                for k, z in enumerate(Y):
                    terms[Y[:k] + Y[k + 1 :]] += c * C[y, z]
            return terms

        self.terms: Terms = defaultdict(float)
        self.size = 0.0
        """The size of the mean's terms before they cancel."""
        spreads = np.sqrt(np.abs(np.diag(C))) + np.abs(means)
        for monomial, c in polynomial.terms.items():
            self.size += abs(c) * np.prod(spreads[list(monomial)]) * len(monomial) ** 2
            for Y, value in wick(monomial).items():
                self.terms[Y] += c * value
        self.mean = float(self.terms[()])
        self._groups = list(self._by_powers())

    def _between_forms(self, covariance: np.ndarray) -> np.ndarray:
        return (self.slopes @ (self.slopes @ covariance).T).T

    @property
    def low_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """l and Q of the terms l . x + :x . Q x:, with x the state less its mean."""
        count = self.slopes.shape[0]
        linear = np.zeros(count)
        Q = np.zeros((count, count))
        for Y, c in self.terms.items():
            if len(Y) in (1, 2):
                (linear if len(Y) == 1 else Q)[Y] += c
        return linear @ self.slopes, self.slopes.T @ (self.slopes.T @ (Q + Q.T)).T / 2

    def _by_powers(self) -> Iterator[tuple[Monomial, np.ndarray, np.ndarray]]:
        """The higher terms with each pattern of powers: their factors and their coefficients."""
        groups = defaultdict(list)
        for Y, c in self.terms.items():
            if len(Y) > 2 and c:
                factors, powers = zip(*Counter(Y).most_common(), strict=True)
                groups[powers].append((factors, c))
        for powers, terms in groups.items():
            yield powers, np.array([f for f, _ in terms]), np.array([c for _, c in terms])

    @property
    def work(self) -> float:
        """Operations for one call of `higher_covariance`."""
        return sum(len(c) for _, _, c in self._groups) ** 2 * 30 + 1e4 * len(self._groups) ** 2

    def higher_covariance(self, lagged: np.ndarray) -> float:
        """Of the terms past the second degree, between states with the covariance `lagged`."""
        C = self._between_forms(lagged)
        total = 0.0
        for (a, left, x), (b, right, y) in itertools.product(self._groups, repeat=2):
            for pairs, count in _pairings(a, b).items() if sum(a) == sum(b) else ():
                factors = [C[np.ix_(left[:, i], right[:, j])] ** n for (i, j), n in pairs]
                total += count * (x @ np.prod(factors, axis=0) @ y)
        return total


@cache
def _pairings(a: Monomial, b: Monomial) -> Counter[tuple[tuple[tuple[int, int], int], ...]]:
    """The terms of a permanent whose rows repeat a_i times, and whose columns repeat b_j times."""
    rows, columns = ([i for i, n in enumerate(powers) for _ in range(n)] for powers in (a, b))
    pairs = (Counter(zip(rows, order, strict=True)) for order in itertools.permutations(columns))
    return Counter(tuple(sorted(counts.items())) for counts in pairs)
