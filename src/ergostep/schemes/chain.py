"""A Markov chain as expressions. Kernel, transfer operator and expansion all derive from it.

One step takes the state X and fresh draws xi to X' = next_state(X, xi, h), and adds each
accumulator's value a(X, xi, h) to its sum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from ergostep.files import digest
from ergostep.formula.expression import Expr, fingerprint, substitute
from ergostep.model.sde import Model


@dataclass(frozen=True, eq=False)
class Chain:
    model: Model
    next_state: tuple[Expr, ...]
    observed: tuple[Expr, ...]
    """Where observables are evaluated: the state, unless the scheme has an output map."""
    draws: dict[Expr, str]
    """Each random variable, with its noise."""
    accumulators: Mapping[str, Expr] = field(default_factory=dict)

    @property
    def has_output_map(self) -> bool:
        return self.observed != self.model.state

    def observe(self, functions: Sequence[Expr]) -> list[Expr]:
        return substitute(functions, dict(zip(self.model.state, self.observed, strict=True)))

    def accumulating(self, accumulators: Mapping[str, Expr] | Sequence[Expr]) -> "Chain":
        """The same chain, with these accumulators. Those in a list are named by their places."""
        if not isinstance(accumulators, Mapping):
            accumulators = {str(i): expr for i, expr in enumerate(accumulators)}
        return replace(self, accumulators=accumulators)

    @cached_property
    def summed(self) -> list[Expr]:
        """What a kernel sums, in order. Accumulators with one formula share a sum."""
        return list(dict.fromkeys(self.accumulators.values()))

    def place(self, accumulator: str) -> int:
        return self.summed.index(self.accumulators[accumulator])

    @cached_property
    def name(self) -> str:
        """A digest of its mathematics. No name of the user's, and no source code, goes into it."""
        return digest(
            [space.period for space in self.model.spaces],
            [(xi.value, noise) for xi, noise in self.draws.items()],
            fingerprint(self.next_state),
            fingerprint(self.summed),
        )
