"""Small studies that several test files share."""

import numpy as np

from tests.inline import settings_of

SHORT = {"steps": [0.2, 0.1, 0.05], "time": 200, "burn_in": 20, "replicas": 64, "seed": 1}


def on_circle(drift, diffusion, observable="cos(x)", period="2*pi", **changes):
    model = {"state": {"x": period}, "drift": {"x": drift}, "diffusion": {"x": [diffusion]}}
    return {"model": model, "observables": {"phi": observable}} | SHORT | changes


def shipped(name, observable, **changes):
    return (
        {"model": settings_of(name)["model"], "observables": {"phi": observable}} | SHORT | changes
    )


def cosine(**changes):
    return on_circle("sin(x)", "sqrt(2)") | changes


def washboard(observable="0.5 - sin(x)", **changes):
    return on_circle("0.5 - sin(x)", "1 + 0.4*cos(x)", observable) | changes


def stratonovich(**changes):
    settings = on_circle(0, "2 + sin(x)", "sin(x)", steps=[0.04])
    settings["model"]["calculus"] = "stratonovich"
    return settings | changes


def swirl(**changes):
    return shipped("swirl", "cos(x)", **changes)


def hypoelliptic(**changes):
    return shipped("hypoelliptic", "cos(x)", **changes)


def sheared(**changes):
    """Two noises that do not commute, each in a fixed direction, so that every scheme applies."""
    model = {
        "state": {"x": "2*pi", "y": "2*pi"},
        "drift": {"x": "sin(x) + 0.4*cos(y)", "y": "0.5*sin(y) - 0.3*cos(x)"},
        "diffusion": {"x": ["1.2 + 0.3*sin(y)", 0], "y": [0, "1 + 0.3*cos(x)"]},
    }
    return {"model": model, "observables": {"phi": "cos(x)"}} | SHORT | changes


def double_well(beta, **changes):
    """The wells are at 0 and pi, with a barrier of 2*beta between them."""
    model = {"kind": "overdamped", "state": {"x": "2*pi"}, "potential": "-cos(2*x)", "beta": beta}
    return {"model": model, "observables": {"phi": "cos(x)"}} | SHORT | changes


_RING = "-sum(cos(x[mod(i, N) + 1] - x[i]) + {}*cos(x[i]), i = 1..N)"
_FIELD = "sum((x[mod(i, N) + 1] - x[i])^2/2 + x[i]^2/2 + x[i]^4/4, i = 1..N)"


def rotors(count, kind="overdamped", pull=0.5, **changes):
    model = {
        "kind": kind,
        "parameters": {"N": count},
        "state": {"x[1..N]": "2*pi"},
        "potential": _RING.format(pull),
    }
    return {
        "model": model,
        "observables": {"m": "sum(cos(x[i]), i = 1..N)/N"},
        "reference": False,
    } | changes


def field(count, **changes):
    settings = rotors(count, observables={"m": "sum(x[i]^2, i = 1..N)/N"}, **changes)
    settings["model"] |= {"state": {"x[1..N]": "real"}, "potential": _FIELD}
    return settings


def regression(**changes):
    """Eight coefficients, and 200 simulated outcomes."""
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 8)).round(3)
    y = random.random(200) < 1 / (1 + np.exp(-X @ np.linspace(-1, 1, 8)))
    model = {
        "kind": "overdamped",
        "parameters": {"X": X.tolist(), "y": (1 * y).tolist()},
        "state": {"b[1..8]": "real"},
        "definitions": {"z(i)": "sum(X[i, j]*b[j], j = 1..8)"},
        "potential": "sum(b[j]^2, j = 1..8)/8 + sum(softplus(z(i)) - y[i]*z(i), i = 1..200)",
    }
    return {"model": model, "observables": {"m": "b[1]"}, "reference": False} | changes
