"""Small studies that several test files share."""

from benchmarks.inline import settings_of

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
