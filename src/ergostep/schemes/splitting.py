"""Splittings of Langevin dynamics, named by their word (Leimkuhler and Matthews 2013).

Each letter is solved exactly over its share t of the step: h over the number of times it occurs.

    A (drift):  q <- q + t p / mass
    B (kick):   p <- p + t F(q)
    O (bath):   p <- exp(-friction t) p + sqrt((1 - exp(-2 friction t)) mass / beta) xi
"""

import re
from functools import partial

import numpy as np

from ergostep.formula.expression import apply
from ergostep.model.sde import Langevin
from ergostep.schemes.scheme import NotApplicable, Scheme
from ergostep.schemes.stages import Stages, Vector

NEEDS = "kind: langevin"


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
    q, p = np.split(s.x, 2)
    for letter in word:
        t = s.h / word.count(letter)
        if letter == "a":
            q = q + t / model.mass * p
        elif letter == "b":
            p = p + t * s.at(model.force, np.concatenate([q, p]))
        else:
            variance = -apply("expm1", -2 * model.friction * t) * (model.mass / model.beta)
            p = p * apply("exp", -model.friction * t) + s.draw() * apply("sqrt", variance)
    return np.concatenate([q, p])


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
    )
