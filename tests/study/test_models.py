"""Models as people write them: time, physics, definitions and data."""

import numpy as np
import pandas as pd
import pytest

from ergostep import StudyError, build_study, load_study
from ergostep.cli import main
from ergostep.formula.arithmetic import Arithmetic
from ergostep.formula.derivative import gradient
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import at_most, symbol
from ergostep.formula.parser import FormulaError, parse
from ergostep.model.smoothness import jump_status
from ergostep.pipeline.jobs import Jobs
from ergostep.schemes.catalogue import SCHEMES
from ergostep.status import OK, Cause
from ergostep.storage.records import AverageRow, ExactRow, ExtrapolationRow
from ergostep.study.load import read_files
from tests.command import write
from tests.inline import study_of
from tests.models import SHORT, cosine


def study(model, observable, **changes):
    return {"model": model, "observables": {"phi": observable}} | SHORT | changes


FORCED = {
    "state": {"x": "real"},
    "drift": {"x": "2*cos(3*t) - x"},
    "diffusion": "sqrt(2)",
    "period": "2*pi/3",
}


@pytest.mark.parametrize("replicas", [1, 256])
def test_averages_run_over_whole_periods(tables_of, replicas):
    settings = study(FORCED, "x*cos(3*t) + 5*sin(3*t)", reference=False, replicas=replicas)
    for row in tables_of(settings | {"time": 12_800 / replicas})(AverageRow):
        turns, h = row.time / (2 * np.pi / 3), row.step
        assert abs(turns - round(turns)) <= h / 2 / (2 * np.pi / 3)
        euler = (h / (np.exp(3j * h) - 1 + h)).real
        assert row.status == OK
        assert abs(row.mean - euler) < 4 * row.std_error < 0.1


def test_the_clock_has_a_reference():
    found = build_study("a", study(FORCED, "x*cos(3*t)")).solve_poisson("phi")
    assert found.mean == pytest.approx(0.1, abs=1e-9)


def test_a_splitting_takes_the_clock_and_a_force(tables_of):
    model = {"kind": "langevin", "state": {"q": "real"}, "potential": "q^2/2", "period": "pi"}
    model |= {"force": {"q": "cos(2*t)"}, "friction": 0.5}
    settings = study(model, "q*cos(2*t)", schemes="baoab", reference=False, time=2e3)
    (limit,) = tables_of(settings)(ExtrapolationRow)
    assert abs(limit.mean - (0.5 / (1 - 4 + 1j)).real) < 4 * limit.std_error < 0.02


def test_heat_flows_between_two_baths(tables_of):
    """The flux is from the chain's Lyapunov equation."""
    model = {
        "kind": "langevin",
        "state": {"q[1..6]": "real"},
        "potential": "(q[1]^2 + q[6]^2 + sum((q[i + 1] - q[i])^2, i = 1..5))/2",
        "friction": {"q[i]": 0, "q[1]": 1, "q[6]": 1},
        "beta": {"q[i]": 1, "q[1]": 0.5},
    }
    (limit,) = tables_of(study(model, "p_q[3]*(q[3] - q[4])", schemes="baoab", time=2e3))(
        ExtrapolationRow
    )
    assert limit.status.trusted
    assert abs(limit.mean - 0.190972222222) < 4 * limit.std_error < 0.04


def test_friction_slows_an_overdamped_model():
    model = {"kind": "overdamped", "state": {"x": "real"}, "potential": "x^2/2", "friction": 4}
    found = build_study("a", study(model, "x^2")).solve_poisson("phi")
    assert (found.mean, found.spectral_gap) == pytest.approx((1, 0.25))


def test_a_studys_own_names_hide_the_built_in_ones():
    model = {"state": {"t": "real"}, "drift": {"t": "-u*exp(t)"}, "diffusion": 1}
    model |= {"parameters": {"u": 2, "floor": 3}, "definitions": {"exp(s)": "s*floor(floor/2)"}}
    assert build_study("a", study(model, "t^2")).solve_poisson("phi").mean == pytest.approx(0.25)


def test_definitions_serve_in_stages(tables_of):
    settings = cosine(
        schemes=[
            "euler",
            {"scheme": "mine", "stages": "X' = X + h*(pull(X) + U - sin(X)) + g(X)*dW"},
        ]
    )
    settings["model"]["definitions"] = {"pull(s)": "sin(s)", "U": "sin(x)"}
    theirs, mine = tables_of(settings | {"steps": 0.2}, simulate=False)(ExactRow)
    assert mine.mean == pytest.approx(theirs.mean, abs=1e-10)


@pytest.mark.parametrize(
    ("formula", "values", "slopes"),
    [
        ("softplus(x)", [0, 1e300], [0, 1]),
        ("logsumexp(x, -x, 0)", [1e300, 1e300], [-1, 1]),
        ("logsumexp(x/i, i = 1..100)", [-1e298, 1e300], [0.01, 1]),
        ("where(x >= 0, sqrt(x), 1)", [1, 1e150], [0, 5e-151]),
    ],
)
def test_nothing_overflows(formula, values, slopes):
    x = symbol("x")
    expr = Arithmetic({"x": x})(parse(formula))
    found = evaluate([expr, *gradient(expr, [x])], {x: np.array([-1e300, 1e300])})
    assert found == pytest.approx(np.array([values, slopes]))


def test_atoms_may_repel_in_a_periodic_box():
    model = {
        "kind": "overdamped",
        "state": {"a": 5, "b": 5},
        "definitions": {"d": "a - b - 5*round((a - b)/5)"},
    }
    settings = study(model | {"potential": "d^-12"}, "d^2", start={"b": 2})
    assert study_of(settings).model.gibbs
    with pytest.raises(StudyError, match="not finite"):
        study_of(study(model | {"potential": "-d^-2"}, "d^2", start={"b": 2}))


BASE = """\
model:
  kind: overdamped
  state: {"x[1..N]": real, v: positive}
  parameters:
    N: len(rate)
    rate: [1, 2, 3]
  definitions:
    gap(i): x[i + 1] - x[i]
    U: sum(gap(i)^2, i = 1..N - 1)
  potential: U + v + sum(rate[i]*x[i]^2, i = 1..N)
observables: {U: U}
steps: 0.1
time: 1
"""


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("x[i + 1] - x[i]", "U", 8, "depends on itself"),
        ("1..N - 1", "1..N", 8, "x[4] lies outside x[1..3]"),
        ("rate[i]*", "rate[i + 1]*", 10, "rate[4] lies outside"),
        ("gap(i)^2", "gap(i, 2)", 9, "defined as gap(i)"),
        ("gap(i)^2", "1/gap(i)^2", 10, "Give a `start`"),
        ("U + v", "U + t", 10, "give the model a `period`"),
        ("U + v", "U + (0 < v < 1)", 10, "do not chain"),
        ("positive", "[2, 1]", 3, "no interval"),
        ("time: 1", "time: 1\nstart: {v: -1}", 14, "must be positive"),
        ("[1, 2, 3]", "[[1, 2], [3]]", 6, "different lengths"),
        ("[1, 2, 3]", "{file: none.csv}", 6, "cannot be read"),
        ("[1, 2, 3]", "{file: a.csv, colum: a}", 6, "Did you mean 'column'"),
        ("  potential", "  friction: {v: 1}\n  potential", 10, "nothing for x[1]"),
        ("U + v", "U + sum(sum(v*i*j, i = 1..3e3), j = 1..3e3)", 10, "limit"),
        ("time: 1", "time: 1\nsweep: {rate: [1, 2]}", 14, "many values"),
    ],
)
def test_mistakes_are_placed(tmp_path, capsys, old, new, line, words):
    (tmp_path / "a.yaml").write_text(BASE.replace(old, new))
    assert main(["check", str(tmp_path / "a.yaml")]) == 2
    message = capsys.readouterr().err
    assert f"line {line}:" in message
    assert words in message


def test_data_in_each_format_and_an_edit_reruns_what_depends_on_it(tmp_path):
    frame = pd.DataFrame({"a": [1.5, 2.25, 3.0], "b": [4, 5, 6]})
    frame.to_csv(tmp_path / "x.csv")
    frame.to_parquet(tmp_path / "x.parquet")
    np.save(tmp_path / "x.npy", frame.to_numpy())

    def jobs(name, column):
        parameters = {"X": {"file": name}, "b": {"file": name, "column": column}}
        model = {"state": {"x": "real"}, "parameters": parameters, "diffusion": 1}
        model["drift"] = {"x": "X[2, 1] + b[len(X)] - x"}
        return Jobs(read_files([write(tmp_path / "a.yaml", study(model, "x"))]))

    first = jobs("x.csv", "b")
    assert load_study(tmp_path / "a.yaml").solve_poisson("x").mean == pytest.approx(8.25)
    assert jobs("x.parquet", "b").runs.keys() == jobs("x.npy", 2).runs.keys() == first.runs.keys()
    stamps = jobs("x.csv", "b").stamps()
    (frame + 1).to_csv(tmp_path / "x.csv")
    edited = jobs("x.csv", "b")
    for old, new in (
        (first.runs, edited.runs),
        (first.parts, edited.parts),
        (stamps, edited.stamps()),
    ):
        assert set(old).isdisjoint(new)


SQUARE_WAVE = {
    "state": {"x": "real"},
    "drift": {"x": "(t - floor(t) < 0.31) - x"},
    "diffusion": 0.1,
    "period": 1,
}


def test_a_switch_in_time_needs_steps_that_meet_every_phase(tables_of):
    settings = study(SQUARE_WAVE, "x", reference=False, time=1000)
    (limit,) = tables_of(settings | {"steps": [0.1, 0.05, 0.025]})(ExtrapolationRow)
    assert not limit.status.trusted
    assert "phases" in limit.status.explanation
    (limit,) = tables_of(settings | {"steps": [0.09871, 0.04936, 0.02468]})(ExtrapolationRow)
    assert limit.status.trusted
    assert abs(limit.mean - 0.31) < 4 * limit.std_error < 0.02


def test_a_potential_may_jump_in_time():
    def status(potential):
        model = {"kind": "overdamped", "state": {"x": "2*pi"}, "period": "2*pi"}
        return jump_status(study_of(study(model | {"potential": potential}, "cos(x)")).model)

    assert status("(sin(t) > 0)*cos(x)") == OK
    assert status("(sin(x - t) > 0)*cos(x)").cause is Cause.DISCONTINUOUS


def test_a_projected_particle_keeps_its_temperature(tables_of):
    model = {"kind": "langevin", "state": {"y": [0, 1]}, "potential": "y"}
    schemes = [{"scheme": "baoab", "boundary": "project"}]
    settings = study(model, "p_y^2", schemes=schemes, steps=[0.01], time=300, reference=False)
    (row,) = tables_of(settings)(AverageRow)
    assert abs(row.mean - 1) < 4 * row.std_error < 0.15


@pytest.mark.parametrize(
    ("potential", "observable", "thrown"),
    [
        ("r - 2*log(r)", "r", True),
        ("r - 2*log(r)", "exp(-r)", False),
        ("r^2 - 40*log(r)", "r", False),
    ],
)
def test_a_pole_at_a_wall_flags_what_it_throws_out(tables_of, potential, observable, thrown):
    model = {"kind": "overdamped", "state": {"r": "positive"}, "potential": potential}
    (row,) = tables_of(study(model, observable, steps=[0.02], reference=False))(AverageRow)
    assert (row.status.cause is Cause.HEAVY_TAILS) == thrown


@pytest.mark.parametrize(
    "text",
    [
        "where(z > 0, sum(z^1.5*sin(i*z), i = 1..70), 0)",
        "sum(where(z > 0, sqrt(z)*z*sin(i*z), 0), i = 1..70)",
        "sum(where(i*z > 1, sum(sqrt(i*z - 1)*cos(j*z), j = 1..i), 0), i = 1..70)",
    ],
)
def test_a_branch_not_taken_does_no_harm_to_a_loops_gradient(text):
    z, points = symbol("z"), np.array([-0.7, 0.3])
    looped, written = (
        evaluate(gradient(Arithmetic({"z": z}, loops=loops)(parse(text)), [z]), {z: points})
        for loops in (True, False)
    )
    assert np.isfinite(written).all()
    assert looped == pytest.approx(written, rel=1e-10)


@pytest.mark.parametrize(("count", "scheme"), [(1024, "leimkuhler_matthews"), (100, "taylor2")])
def test_a_dense_model_is_built_with_bounded_effort(count, scheme):
    model = {"kind": "overdamped", "state": {f"x[1..{count}]": "2*pi"}}
    model["potential"] = f"cos(sum(x[i], i = 1..{count}))"
    settings = {"model": model, "observables": {"a": "cos(x[1])"}, "steps": 0.1, "time": 1}
    study = study_of(settings | {"schemes": [scheme, "platen2"]})
    written_out = study.seen_by(study.methods[1].scheme).model
    with at_most(40 * count**2 if scheme == "taylor2" else 200 * count):
        assert len(study.methods[0].scheme.apply(written_out, "gaussian").chain.next_state) == count
    with pytest.raises(FormulaError, match="couple too many"), at_most(count):
        SCHEMES["split_step"].apply(written_out, "gaussian")
