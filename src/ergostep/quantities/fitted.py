"""Control variates from a psi that a pilot has fitted, for models of any size.

The chain accumulates a = phi + M. With the model's own noise w = g(X) dW / sqrt(h), where dW is the
sum of the step's draws for each Wiener process,

    M = grad psi . w / sqrt(h) + (w . hess psi w - a : hess psi) / 2.

E[M | X] = 0 for any psi, so the scheme's mean is unchanged. If L psi = phi - mu(phi), the sum of a
is that of (psi(X') - psi(X))/h, which telescopes. Taking that term away too costs half as much
again, and pays only in short blocks. Everything in M is taken at X, and so shares its sines with
the drift.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import ROOT_STEP, STEP, ZERO, Expr, substitute, total, wrap
from ergostep.formula.loops import spread
from ergostep.formula.polynomial import combination
from ergostep.quantities.terms import terms_of
from ergostep.schemes.chain import Chain


def fitted(chain: Chain, phi: Expr, coefficients: Mapping[str, float], *, in_blocks: bool) -> Expr:
    model, terms = chain.model, terms_of(chain.model)
    known, increments = terms.of(phi), _increments(chain)
    psi = combination((float(c), known[k]) for k, c in coefficients.items() if k in known)
    kicks, variances = [ZERO] * len(model.state), [ZERO] * len(model.state)
    for k, xi in increments.items():
        for part, g in model.diffusion[k].items():
            kicks[part] += _plain(g) * xi
            variances[part] += _plain(g) * _plain(g)
    squares = [w * w - a for w, a in zip(kicks, variances, strict=True)]
    linear, quadratic = terms.martingale(psi, terms.covariance(increments))
    a = chain.observe([phi])[0] + terms.rolled(quadratic, phi, kicks, squares)
    a += terms.rolled(linear, phi, kicks) / ROOT_STEP
    if in_blocks:
        now = terms.rolled(psi, phi)
        a -= (
            substitute([now], dict(zip(model.state, chain.next_state, strict=True)))[0] - now
        ) / STEP
    return a


def _plain(g: Expr) -> Expr:
    """One number, where all members of a family have the same."""
    return wrap(float(g.value.values[0])) if g.op == "data" and not np.ptp(g.value.values) else g


def _increments(chain: Chain) -> dict[int, Expr]:
    """dW / sqrt(h) for each column of g that the draws drive. They are independent, with
    variance 1.

    A draw goes to the column along which it moves the state in a very small step.
    """
    model, h = chain.model, 1e-8 / chain.model.units.rate
    points = model.sample(3, model.units.lengths / 3)
    still = model.bind(points) | {m: np.zeros(m.length or ()) for m in chain.memory}
    still |= {xi: np.zeros(xi.length or ()) for xi in chain.draws}
    rest = evaluate(chain.next_state, still, h)
    weights: dict[int, dict[Expr, float]] = defaultdict(dict)
    lengths = model.units.lengths[:, None]
    columns = [
        model.at([spread(c.get(i, ZERO), x.length) for i, x in enumerate(model.state)], points)
        / lengths
        for c in model.diffusion
    ]
    G = np.nan_to_num(np.array(columns).reshape(len(columns), -1).T)
    solver = np.linalg.pinv(G)
    for xi in (xi for xi, noise in chain.draws.items() if noise != "uniform"):
        moved = evaluate(chain.next_state, still | {xi: still[xi] + 1}, h)
        shares = solver @ np.nan_to_num((moved - rest) / lengths).ravel() / h**0.5
        k = int(np.argmax(np.abs(shares)))
        if abs(shares[k]) > 0.02 and xi.length == (
            max(g.length or 0 for g in model.diffusion[k].values()) or None
        ):
            weights[k][xi] = round(float(shares[k]), 2)
    return {
        k: total(w * xi for xi, w in own.items()) / sum(w * w for w in own.values()) ** 0.5
        for k, own in weights.items()
    }
