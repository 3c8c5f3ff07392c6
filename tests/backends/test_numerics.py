"""Stored runs are reused on the promise that the same mathematics gives the same bits.

If a test here fails, stored shards no longer match what today's code would give. Undo the change,
or raise NUMERICS in simulate/run.py and add its line to GOLDEN. Never edit an existing line.
"""

from dataclasses import replace

import pytest

from ergostep.backends.numba.codegen import generate
from ergostep.files import digest
from ergostep.sources.chains.run import NUMERICS, choose_burn_steps
from ergostep.storage.legacy import format_1
from ergostep.study.runs import ladders_of
from tests.inline import study_of
from tests.models import cosine, shipped, swirl

GOLDEN = {1: "6b3d23cf9eb74033", 2: "60cdf0e4878d33a6"}
"""For each version of the numerics, a digest of the shards of STUDIES. Version 1 still finishes the
runs that release 0.1.0 began."""

_FUNCTIONS = (
    "exp(sin(x)) + log(2 + cos(x)) + tanh(sin(3*x)) + sinh(cos(x))/cosh(sin(2*x)) + "
    "expm1(sin(x)) + log1p(cos(x)^2) + (2 + sin(x))^0.7 + sqrt(abs(sin(x))) + "
    "max(sin(x), 0.2)*sign(cos(x))"
)
STUDIES = [
    cosine(observables={"all": _FUNCTIONS}, burn_in=None, reference=False),
    cosine(schemes={"scheme": "leimkuhler_matthews", "noise": "two_point"}, burn_in=None),
    swirl(schemes="split_step"),
    swirl(schemes={"scheme": "platen2", "noise": "three_point"}),
    shipped("pendulum", "p_q^2", schemes="baoab"),
    cosine(observables={"phi": {"formula": "cos(x)", "psi": "-cos(x)"}}, control_variates=True),
]


def first_run(settings):
    return next(iter(ladders_of(study_of(settings)).values())).runs[0]


@pytest.mark.parametrize("version", GOLDEN)
def test_golden_outputs(cache, version):
    runs, outputs = list(map(first_run, STUDIES)), []
    if version > 1:
        coupled = cosine(
            couple=True, steps=[0.6, 0.2, 0.1], observables={"all": "erf(sin(x)) + asin(cos(x))"}
        )
        runs.append(next(iter(ladders_of(study_of(coupled)).values())).runs[-1])
    for run in runs:
        run = replace(
            run,
            length=50_001 * run.stride,
        )
        run = format_1.recast(run, format_1.EqualBlocks) if version == 1 else run
        shard = format_1.simulation_of(
            run, 255, 258, choose_burn_steps(run, 1.2, cache), cache
        ).finish()
        outputs += [shard.burn_steps, shard.coarse.tobytes(), shard.fine.tobytes()]
    assert max(GOLDEN) == NUMERICS
    assert digest(outputs) == GOLDEN[version], __doc__


def test_a_runs_meaning_is_stable():
    """A change would lose every stored run, even under the same numerics."""
    assert digest([first_run(settings).meaning for settings in STUDIES]) == "c95ceaa34451dfa7"


def test_a_runs_name_does_not_depend_on_source_code(monkeypatch):
    chain = next(iter(ladders_of(study_of(cosine())).values())).chain
    run = first_run(cosine())
    monkeypatch.setattr("ergostep.backends.numba.kernel._runtime_digest", lambda: "edited")
    monkeypatch.setattr("ergostep.backends.numba.codegen._TEMPLATE", "# edited")
    edited = replace(run, kernel=generate(chain))
    assert edited.kernel.name != run.kernel.name
    assert edited.name == run.name
