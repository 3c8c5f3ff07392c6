"""Linear models under a periodic force, against their closed forms."""

import math

import pytest

from ergostep.reference.features import Feature, model_features
from ergostep.reference.sde.driven import driven_means
from ergostep.storage.records import ReferenceRow
from tests.inline import study_of


def driven(force, *observables, **changes):
    model = {"kind": "overdamped", "state": {"x": "real"}, "potential": "x^2/2"}
    model |= {"force": {"x": force}, "period": "2*pi"} | changes
    return {"model": model, "observables": dict(zip("abc", observables, strict=False))} | {
        "steps": 0.1,
        "time": 1,
    }


def means(settings):
    study = study_of(settings)
    return driven_means(study.model, study.functions)


def test_an_oscillator_with_mass_and_friction():
    changes = {"kind": "langevin", "potential": "3*x^2/2", "mass": 2, "friction": 0.5, "beta": 2}
    settings = driven("cos(1.3*t)", "x*cos(1.3*t)", "x^2", period="2*pi/1.3", **changes)
    amplitude = 1 / (3 - 2 * 1.3**2 + 1j * 1.3 * 2 * 0.5)
    truths = [amplitude.real / 2, abs(amplitude) ** 2 / 2 + 1 / 6]
    for (mean, error), truth in zip(means(settings), truths, strict=True):
        assert abs(mean - truth) <= error < 1e-9


def test_a_family_gets_its_reference(tables_of):
    family = {"state": {"x[1..40]": "real"}, "potential": "sum(x[i]^2, i = 1..40)/2"}
    settings = driven("", "x[3]^4", **family)
    settings["model"]["force"] = {"x[i]": "1 + cos(2*t)"}
    (row,) = tables_of(settings, simulate=False)(ReferenceRow)
    square = 1 / 5  # Of the amplitude, about a mean of 1.
    truth = (1 + 3 * square + 3 * square**2 / 8) + 6 * (1 + square / 2) + 3
    assert (row.mean, row.source) == (pytest.approx(truth, abs=1e-9), "linear")


@pytest.mark.parametrize(
    ("force", "observable"),
    [("sign(cos(t))", "x^2"), ("cos(t)", "cos(x)"), ("cos(t)", "x*(cos(t) > 0)")],
)
def test_what_it_cannot_give_exactly_is_left_out(force, observable):
    assert math.isnan(means(driven(force, observable))[0][0])


@pytest.mark.parametrize("force", ["x*cos(t)/2", "sin(x - t)", "x/(3 + cos(t))"])
def test_a_force_that_depends_on_the_state_is_no_such_model(force):
    assert Feature.DRIVEN_LINEAR not in model_features(study_of(driven(force, "x")).model)
