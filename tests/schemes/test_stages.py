"""What can be typed as stages, and the built-in schemes' known values."""

import pytest

from ergostep.reference.scheme.law import scheme_law
from ergostep.stages.laws import start_grid
from ergostep.status import Cause
from ergostep.storage.records import AverageRow, ConditionsRow, ExactRow
from tests.inline import study_of
from tests.models import cosine, washboard

BAOAB = [
    "p1 = p + h/2*F(q)",
    "q1 = q + h/2*p1/mass",
    "p2 = exp(-friction*h)*p1 + sqrt((1 - exp(-2*friction*h))*mass/beta)*xi",
    "q' = q1 + h/2*p2/mass",
    "p' = p2 + h/2*F(q')",
]
TWO_DRAWS = "X' = X + h*f(X) + sqrt(h)*g(X)*(last + xi)/2"


def oscillator(kind="langevin", **changes):
    model = {"kind": kind, "state": {"q": "real"}, "potential": "q^2/2"}
    observables = {"q2": "q^2"} | ({"p2": "p_q^2"} if kind == "langevin" else {})
    return {"model": model, "observables": observables, "steps": [0.8], "time": 2000} | changes


def pendulum(**changes):
    model = {
        "kind": "langevin",
        "state": {"q": "2*pi"},
        "potential": "-cos(q)",
        "mass": 2,
        "beta": 0.8,
    }
    return oscillator(model=model, observables={"phi": "cos(q) + p_q^2"}, **changes)


def exact_means(settings, h):
    study = study_of(settings)
    grid = start_grid(study)
    return [list(scheme_law(m.chain, h, study.functions, grid, 1e-8).mean) for m in study.methods]


@pytest.mark.parametrize(
    ("model", "built_in", "own"),
    [
        (pendulum, "baoab", {"stages": BAOAB}),
        (cosine, "leimkuhler_matthews", {"stages": TWO_DRAWS, "memory": {"last": "xi"}}),
        (
            cosine,
            "leimkuhler_matthews",
            {"stages": [TWO_DRAWS, "last' = xi"], "memory": {"last": 0}},
        ),
        (cosine, "tamed", {"stages": "X' = X + h*f(X)/(1 + h*norm(f(X))) + g(X)*dW"}),
        (washboard, "milstein", {"stages": "X' = X + h*f(X) + g(X)*dW + dg(X, g(X))*(dW^2 - h)/2"}),
    ],
)
def test_a_typed_scheme_has_the_built_in_chains_exact_means(model, built_in, own):
    theirs, mine = exact_means(model(schemes=[built_in, {"scheme": "mine"} | own]), 0.4)
    assert mine == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize(
    ("scheme", "means"),
    [("ubu", [0.895241168579, 1.05605708054]), ("gjf", [1, 0.84]), ("bbk", [1 / 0.84, 1 / 1.4])],
)
def test_known_biases_on_the_oscillator(scheme, means):
    assert exact_means(oscillator(schemes=scheme), 0.8)[0] == pytest.approx(means, abs=1e-7)


def test_memory_of_the_state_is_simulated(tables_of):
    """Adams and Bashforth's step makes an autoregression of order 2."""
    stages = "X' = X + h*(3*f(X) - old)/2 + g(X)*dW"
    own = {"scheme": "adams", "memory": {"old": "f(X)"}, "stages": stages}
    tables = tables_of(oscillator("overdamped", schemes=[own], steps=[0.4]))
    a, b = 1 - 1.5 * 0.4, 0.4 / 2
    variance = 2 * 0.4 * (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    (average,) = tables(AverageRow)
    assert abs(average.mean - variance) < 4 * average.std_error < 0.03
    assert tables(ExactRow)[0].mean == pytest.approx(variance)
    assert "remembers" in tables(ConditionsRow)[0].status.explanation


@pytest.mark.parametrize(
    ("kick", "cause"),
    [
        ("sqrt(24*h)*(u - 0.5)", Cause.OK),
        ("sqrt(2*h)*sign(xi)", Cause.NO_EXPANSION),
        ("sqrt(2*h)*abs(xi)*sign(xi2)", Cause.NO_EXPANSION),
    ],
)
def test_a_right_scheme_with_odd_draws_is_not_called_inconsistent(tables_of, kick, cause):
    own = {"scheme": "mine", "stages": f"X' = X + h*f(X) + {kick}"}
    tables = tables_of(cosine(schemes=[own], reference=False), simulate=False)
    assert tables(ConditionsRow)[0].status.cause is cause


def test_a_studys_own_names_hide_those_of_stages():
    settings = cosine(
        schemes=["euler", {"scheme": "mine", "stages": ["V = u*f(X)", "X' = X + h*V + g(X)*dW"]}]
    )
    settings["model"]["parameters"] = {"u": 1}
    euler, mine = exact_means(settings, 0.2)
    assert mine == pytest.approx(euler, abs=1e-12)
