"""Random models, each by two independent routes. `make fuzz` draws thousands."""

import itertools
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from ergostep import StudyError
from ergostep.backends.arrays.interpreter import Interpreter
from ergostep.backends.arrays.stepper import Stepper
from ergostep.backends.numba.kernel import compared_lanes
from ergostep.formula.derivative import gradient
from ergostep.formula.polynomial import TooLarge
from ergostep.quantities.terms import terms_of
from ergostep.study.document import as_yaml
from ergostep.study.load import resolve
from ergostep.study.runs import ladders_of, unsolved
from ergostep.study.settings import Settings
from tests.random_models import RandomStudy

SEEDS = range(int(os.environ.get("FUZZ_MODELS", "16")))
# A kernel of more characters takes seconds to compile, and only repeats itself.
LONGEST_SOURCE = 15_000


@pytest.fixture(autouse=True)
def _few_terms(monkeypatch):
    """Multiplying out a random model to the full depth takes up to a minute."""
    monkeypatch.setattr("ergostep.quantities.terms._DEPTH", 1)
    monkeypatch.setattr("ergostep.quantities.terms._MOST_PRODUCTS", 1500)
    monkeypatch.setattr("ergostep.quantities.terms._MOST_WORK", 4000)


def resolved(settings, **choices):
    return resolve(Settings("study", as_yaml(settings), Path(), "study.yaml").choosing(**choices))


def with_random_fits(study, random):
    """A kernel does not care whether its control variates are any good."""
    fits = {}
    for name, phi in unsolved(study).items():
        with suppress(TooLarge):
            names = list(terms_of(study.model).of(phi))
            fits[name] = {term: random.normal() for term in random.permutation(names)[:3].tolist()}
    return study.choosing(fits={study.keys[0].label: fits})


@cache
def valid_study(seed):
    for attempt in itertools.count():
        drawn = RandomStudy([seed, attempt])
        settings = drawn.settings()
        with suppress(StudyError, TooLarge):
            study = with_random_fits(resolved(settings), drawn.random)
            (ladder,) = ladders_of(study).values()
            if len(ladder.runs[0].kernel.source) < LONGEST_SOURCE:
                return settings, study


def one_step(study, states, draws):
    """The next state and each observable, from draws that are used in their order."""
    (method,) = study.methods
    chain = method.chain.accumulating(method.chain.observe(study.functions))
    stepper = Stepper.of(chain)
    edges = np.cumsum([length for _, length in stepper.draws])
    memory = np.tile(chain.start(0.02)[study.model.dimension :], (len(states), 1))
    state, terms = stepper.step(
        Interpreter(), np.hstack([states, memory]), np.split(draws, edges, axis=1)[:-1], 0.02
    )
    places = [chain.place(str(i)) for i in range(len(study.functions))]
    return np.hstack([state[:, : study.model.dimension], terms[:, places]])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model_is_the_same_by_each_route(seed):
    settings, study = valid_study(seed)
    model, random = study.model, np.random.default_rng(seed)
    (ladder,) = ladders_of(study).values()
    assert compared_lanes(ladder.runs[0].kernel, (4, 4, 1, 16)[seed % 4], None) > 0

    states = model.sample(3, model.units.lengths / 6)
    with suppress(StudyError):  # It may be too large to write out.
        plain = resolved(settings, written_out=True)
        assert not plain.model.parts
        draws = random.random((3, 6 * model.dimension))
        looped, expected = (one_step(s, states.T, draws) for s in (study, plain))
        np.testing.assert_allclose(looped, expected, rtol=1e-9, atol=1e-10)

    if "potential" in settings["model"]:
        direction = 1e-5 * random.normal(size=states.shape)
        slopes = model.at(gradient(model.potential, model.state), states)
        ahead, behind = (model.at([model.potential], states + s * direction)[0] for s in (1, -1))
        assert np.sum(slopes * direction, axis=0) == pytest.approx((ahead - behind) / 2, abs=1e-10)
