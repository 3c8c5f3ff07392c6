"""Choosing psi's terms b_j and their coefficients c_j, from a pilot.

What is left of the average is that of phi - sum of c_j L b_j. Its variance over blocks of a few
correlation times is minimised by least squares, which suits reversible and other dynamics alike
(Belomestny, Iosipoi, Moulines, Naumov and Samsonov, Stat. Comput. 30, 973, 2020). Terms are taken
one at a time, by what they remove for what they cost, up to where variance times cost is least.
"""

import math

import numpy as np

_MOST_TERMS = 40
# The share of the variance that a step's own error leaves, however good the fit.
_FLOOR = 0.005


def choose_terms(phi: np.ndarray, images: np.ndarray, costs: np.ndarray) -> dict[int, float]:
    """`phi` has block means, and `images` those of each L b_j. Costs are shares of a plain
    step's."""
    usable = np.isfinite(images).all(axis=1)
    X = np.where(usable[:, None], images, 0.0)
    X -= X.mean(axis=1, keepdims=True)
    sizes, y = np.linalg.norm(X, axis=1) + 1e-300, phi - phi.mean()
    rest, left, n = X / sizes[:, None], y / (np.linalg.norm(y) + 1e-300), len(y)
    chosen, best, least = list[int](), 0, 1.0

    def product(variance: np.ndarray | float, cost: np.ndarray | float) -> np.ndarray | float:
        # The best of many terms explains this much by chance (Foster and George, 1994).
        chance = math.exp(2 * math.log(len(X) + 1) * (len(chosen) + 1) / n)
        return (variance * chance + _FLOOR) * (1 + cost)

    while len(chosen) < min(_MOST_TERMS, n // 8):
        norms = np.sum(rest**2, axis=1)
        gains = np.where(norms > 1e-6, (rest @ left) ** 2 / (norms + 1e-300), -math.inf)
        # Rounded, so that a tie between symmetric terms goes the same way on any machine.
        scores = np.round(
            np.log(product(np.maximum(left @ left - gains, 0), costs[chosen].sum() + costs)), 6
        )
        if not np.isfinite(scores[k := int(np.argmin(scores))]):
            break
        unit = rest[k] / math.sqrt(norms[k])
        rest, left = rest - np.outer(rest @ unit, unit), left - (left @ unit) * unit
        chosen.append(k)
        if (score := math.exp(scores[k])) < 0.98 * least:
            best, least = len(chosen), score
    chosen = chosen[:best]
    weights = np.linalg.lstsq((X[chosen] / sizes[chosen, None]).T, y)[0] / sizes[chosen]
    return {k: float(f"{c:.4g}") for k, c in zip(chosen, weights, strict=True)}
