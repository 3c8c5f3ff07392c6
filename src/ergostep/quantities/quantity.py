"""A quantity: what a study estimates for one of its observables.

Each is the stationary mean of a function, mu(phi). A chain estimates it by the time average
(Mattingly, Stuart and Tretyakov 2010, section 5.1)

    (1/N) sum over n < N of a(X_n),

whose accumulator a is phi at the observed point, or phi with a control variate.
"""

from dataclasses import dataclass

from ergostep.formula.expression import Expr, corners
from ergostep.model.sde import Model
from ergostep.quantities.control import controlled
from ergostep.schemes.scheme import Method


@dataclass(frozen=True)
class Quantity:
    function: Expr
    """phi."""
    stated_mean: float | None = None
    psi: Expr | None = None
    """The user's approximate solution of L psi = phi - mu(phi)."""

    def accumulator(self, method: Method, psi: Expr | None = None) -> Expr:
        """With a `psi`, it has the same long-run mean and a smaller variance."""
        if psi is None:
            return method.chain.observe([self.function])[0]
        return controlled(method.chain, self.function, psi, method.declared_order)

    def constant_value(self, model: Model) -> float | None:
        """Its value, if phi has one everywhere. An indicator that is never hit only seems to."""
        phi = self.function
        if phi.uniform or (not corners([phi]) and model.is_constant([phi])):
            return float(f"{model.at([phi], model.start)[0]:.15g}")
        return None
