"""Splittings of Langevin dynamics, named by their word (Leimkuhler and Matthews 2013).

Each letter is solved exactly over its share t of the step: h over the number of times it occurs.

    A (drift):  q <- q + t p / mass
    B (kick):   p <- p + t F(q)
    O (bath):   p <- exp(-friction t) p + sqrt((1 - exp(-2 friction t)) mass / beta) xi
"""

import re
from functools import partial

from ergostep.formula.expression import apply
from ergostep.model.sde import Langevin
from ergostep.schemes.langevin import NEEDS
from ergostep.schemes.scheme import NotApplicable, Scheme
from ergostep.schemes.stages import Stages, Vector, vector


def is_word(name: str) -> bool:
    return re.fullmatch("[abo]+", name) is not None


def _split(word: str, s: Stages) -> Vector:
    """A force at an unmoved position is the same expression, and so is evaluated once."""
    model = s.model
    if not isinstance(model, Langevin):
        raise NotApplicable(
            "it splits Langevin dynamics into drift, kick and bath, and so needs a model with "
            "`kind: langevin`."
        )
    if missing := sorted(set("abo") - set(word)):
        raise NotApplicable(
            f"its word has no {missing[0].upper()}, so it leaves out that part of the dynamics and "
            "samples another law. Use each of A, B and O."
        )
    n, y = len(model.force), s.x.copy()
    q, p, clock = slice(n), slice(n, 2 * n), slice(2 * n, None)
    for letter in word:
        t = s.h / word.count(letter)
        if letter == "a":
            y[q] += vector(t / mass for mass in model.mass) * y[p]
            y[clock] += t
            y = s.confine(y)
        elif letter == "b":
            y[p] += t * s.at(model.force, y)
        else:
            # A position with no friction has no Wiener process.
            for (k,), xi in zip(model.diffusion, s.draw(), strict=True):
                mass, friction, beta = (c[k - n] for c in (model.mass, model.friction, model.beta))
                variance = -apply("expm1", -2 * friction * t) * (mass / beta)
                y[k] = y[k] * apply("exp", -friction * t) + xi * apply("sqrt", variance)
    return y


def splitting(word: str) -> Scheme:
    symmetric = word == word[::-1]
    # The force from the end of one step serves the start of the next.
    forces = (2 * word).replace("o", "").count("ab") - word.replace("o", "").count("ab")
    return Scheme(
        word,
        partial(_split, word),
        order=2 if symmetric else 1,
        cost="the force once" if forces == 1 else f"the force {forces} times",
        needs=NEEDS,
        even=symmetric,
        exact_bath=True,
        entrywise=True,
    )
