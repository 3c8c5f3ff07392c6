"""A result does not depend on how it was reached: in one go, after pauses, or from a shorter
run."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from ergostep.sources.chains.simulation import Simulation
from ergostep.stages.simulation import simulate_shard
from ergostep.storage.checkpoints import finish_with_checkpoints, restore
from ergostep.storage.shards import read_shard
from ergostep.study.runs import ladders_of
from tests.inline import study_of
from tests.models import cosine, on_circle

FORCED = on_circle("sin(x) + cos(t)", 1)
FORCED["model"]["period"] = "2*pi"
KINDS = {
    "plain": cosine(),
    "with a spectrum": cosine(observables={"D": "diffusivity(x)"}),
    "periodic": FORCED,
    "coupled": cosine(couple=True, steps=[0.6, 0.2, 0.1]),
}


def last_run(settings):
    return next(iter(ladders_of(study_of(settings)).values())).runs[-1]


def paused(run, first, stop, cache, folder, burn=10):
    """In a new simulation after every call of the kernel."""
    while True:
        with suppress(KeyboardInterrupt):
            simulation = Simulation(run, first, stop, burn, cache)
            stops = iter([False, False, True])
            return finish_with_checkpoints(simulation, folder / "checkpoint", stops.__next__)


def assert_same(a, b):
    for name, array in a.arrays().items():
        assert np.array_equal(array, b.arrays()[name]), name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("times", [(7, 30), (1000, 1200, 9001)])
def test_a_longer_run_goes_on_to_the_same_bits(kind, times, cache, tmp_path):
    base = last_run(KINDS[kind])
    for k, run in enumerate(map(base.lasting, times)):
        # The shards are cut differently each time, on both sides of the detailed replicas' end.
        spans = [(250, 253 + k), (253 + k, 262)]
        for a, b in spans:
            simulate_shard(run, a, b, cache, None, tmp_path / run.name / f"{a}-{b}.parquet")
    for a, b in spans:
        direct = Simulation(run, a, b, run.burn, cache).finish()
        assert_same(read_shard(tmp_path / run.name / f"{a}-{b}.parquet"), direct)


def test_a_fifth_more_time_takes_a_fifth_of_the_steps(cache):
    run = replace(last_run(cosine()), length=100_000)
    first = Simulation(run, 0, 64, 10, cache).finish()
    longer = replace(run, length=120_000)
    later = Simulation(longer, 0, 64, 10, cache, lambda k: (first, run.length)).finish()
    assert 0.199 < later.lane_steps / first.lane_steps - 1 < 0.201


@pytest.mark.parametrize("kind", KINDS)
def test_pauses_change_no_bit(kind, cache, tmp_path, monkeypatch):
    run = last_run(KINDS[kind]).lasting(2000)
    whole = Simulation(run, 254, 258, run.burn, cache).finish()
    monkeypatch.setattr("ergostep.sources.chains.batch._CALL_SECONDS", 1e-4)
    assert_same(paused(run, 254, 258, cache, tmp_path, run.burn), whole)


def test_a_call_is_short_however_long_the_blocks(cache, tmp_path):
    run, asked = replace(last_run(cosine()), length=10**14), time.monotonic() + 0.5
    with pytest.raises(KeyboardInterrupt):
        simulation = Simulation(run, 0, 8, 10**13, cache)
        finish_with_checkpoints(simulation, tmp_path / "c", lambda: time.monotonic() > asked)
    resumed = Simulation(run, 0, 8, 10**13, cache)
    restore(resumed, tmp_path / "c")
    assert 0 < resumed.share_done < 1e-3
