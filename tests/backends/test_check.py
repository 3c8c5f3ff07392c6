"""A kernel that does not run its scheme is refused, and those of rings run theirs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from ergostep import RunError
from ergostep.backends.numba.kernel import compared_lanes
from ergostep.backends.numba.loops import LoopPrinter
from ergostep.storage.records import AverageRow
from ergostep.study.runs import ladders_of
from tests.inline import study_of
from tests.models import SHORT, cosine, shipped


def ring(size, behind=3, **changes):
    model = {
        "parameters": {"N": size},
        "state": {"x[1..N]": "real"},
        "drift": {"x[i]": f"3*x[mod(i, N) + 1] - {behind}*x[mod(i - 2, N) + 1] - 2*x[i]"},
        "diffusion": 1,
    }
    settings = {"model": model, "observables": {"v": "sum(x[i]^2, i = 1..N)/N"}} | SHORT
    return settings | {"steps": [0.08], "reference": False} | changes


def kernel_of(settings):
    return next(iter(ladders_of(study_of(settings)).values())).runs[0].kernel


@pytest.mark.parametrize(("size", "controlled"), [(33, False), (12, True)])
def test_a_ring_kept_as_an_array_has_the_variance_of_eulers_chain(tables_of, size, controlled):
    shift = np.roll(np.eye(size), 1, axis=1)
    step = np.eye(size) + 0.08 * (3 * shift - 3 * shift.T - 2 * np.eye(size))
    expected = linalg.solve_discrete_lyapunov(step, 0.08 * np.eye(size))[0, 0]
    settings = ring(size, control_variates=controlled)
    assert kernel_of(settings).mended
    (average,) = tables_of(settings)(AverageRow)
    assert abs(average.mean - expected) < 4 * average.std_error < 0.02


def test_only_reads_that_come_too_late_are_mended():
    assert not kernel_of(ring(32)).mended
    assert not kernel_of(shipped("rotors", "cos(x[1])")).mended


def test_a_kernel_that_reads_what_it_has_overwritten_is_refused(monkeypatch, cache):
    monkeypatch.setattr(LoopPrinter, "_read_once_overwritten", lambda *_: [])
    with pytest.raises(RunError, match=r"entry \d+ of the state .* fault in ergostep"):
        kernel_of(ring(35)).compile(4, cache)


@pytest.mark.parametrize(
    ("right", "wrong"), [("sum0 + ", "sum0 + 1.000001 * "), ("math.sqrt(step)", "step**0.500001")]
)
def test_a_slip_of_one_part_in_a_million_is_found(cache, right, wrong):
    kernel = kernel_of(cosine())
    assert compared_lanes(kernel, 4, cache) == 4
    assert right in kernel.source
    with pytest.raises(RunError, match="does not run its scheme"):
        replace(kernel, source=kernel.source.replace(right, wrong)).compile(4, cache)


def test_terms_that_cancel_raise_no_false_alarm(cache):
    settings = cosine(observables={"phi": "(1e6 + cos(x))^2 - 1e12 - 2e6*cos(x)"})
    assert compared_lanes(kernel_of(settings), 4, cache) == 4


def test_adding_a_scheme_renames_no_run():
    def names(schemes):
        settings = shipped("rotors", "sum(cos(x[i]), i = 1..N)", schemes=schemes)
        settings["model"]["parameters"]["N"] = 40
        ladders = ladders_of(study_of(settings))
        return {key.scheme: [run.name for run in ladder.runs] for key, ladder in ladders.items()}

    assert names(["split_step", "euler"]) == names(["euler"]) | names(["split_step"])
