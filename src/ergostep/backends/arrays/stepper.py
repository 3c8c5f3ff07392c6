"""The plainest way to step a chain: the next state is computed whole, from the old one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from ergostep.backends.arrays.interpreter import Interpreter
from ergostep.backends.arrays.namespace import Array
from ergostep.backends.arrays.program import Program, program_of
from ergostep.formula.expression import ROOT_STEP, STEP
from ergostep.schemes.chain import Chain


@dataclass(frozen=True)
class Stepper:
    """A state holds the model's coordinates and then the scheme's memory. No angle is wrapped."""

    program: Program
    parts: tuple[int, ...]
    """The length of each part of the state."""
    draws: tuple[tuple[str, int], ...]
    """The noise and the length of each random variable."""

    @classmethod
    def of(cls, chain: Chain) -> "Stepper":
        inputs = [STEP, ROOT_STEP, *chain.state, *chain.draws]
        return cls(
            program_of([*chain.updates, *chain.summed], inputs),
            tuple(x.length or 1 for x in chain.state),
            tuple((noise, xi.length or 1) for xi, noise in chain.draws.items()),
        )

    def step(
        self, interpreter: Interpreter, state: Array, draws: Sequence[Array], h: float
    ) -> tuple[Array, Array]:
        """The next state, and this step's term of each sum. All are indexed [replica, entry]."""
        xp = interpreter.xp
        sizes = [xp.full((1, 1), size) for size in (h, math.sqrt(h))]
        edges = itertools.accumulate(self.parts, initial=0)
        parts = [state[:, first:stop] for first, stop in itertools.pairwise(edges)]
        outputs = interpreter.run(self.program, [*sizes, *parts, *draws])
        lengths = [*self.parts, *[1] * (len(outputs) - len(self.parts))]
        replicas, dimension = state.shape
        together = xp.broadcast_to(
            interpreter.side_by_side(outputs, lengths), (replicas, sum(lengths))
        )
        return together[:, :dimension], together[:, dimension:]
