"""A replica's numbers depend on the run and its own number alone."""

import os
import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.inline import study_of
from ergostep import RunError
from ergostep.simulate.run import count_steps
from ergostep.simulate.simulation import Simulation
from ergostep.simulate.store import read_shard, write_shard
from ergostep.study.runs import ladders_of
from tests.models import cosine, swirl

IN_A_JOB = (
    "import pickle, sys; from ergostep.simulate.simulation import Simulation;"
    "shard = Simulation(*pickle.loads(bytes.fromhex(sys.argv[1]))).finish();"
    "sys.stdout.buffer.write(shard.coarse.tobytes())"
)


def run_of(settings):
    return next(iter(ladders_of(study_of(settings)).values())).runs[0]


def job(run, cache, **environment):
    command = [sys.executable, "-c", IN_A_JOB, pickle.dumps((run, 0, 64, 10, cache)).hex()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | environment)


def test_the_number_of_steps_survives_rounding():
    assert [count_steps(0.3, 0.1), count_steps(0.7, 0.1), count_steps(2e3, 0.025)] == [3, 7, 80000]


@pytest.mark.parametrize("scheme", ["euler", "split_step"])
def test_results_do_not_depend_on_the_split(cache, scheme):
    run = run_of(swirl(schemes=scheme))
    whole = Simulation(run, 0, 70, 10, cache).finish()
    parts = [Simulation(run, a, b, 10, cache).finish() for a, b in ((0, 1), (1, 4), (4, 70))]
    assert np.array_equal(whole.fine, np.concatenate([part.fine for part in parts]))
    assert len(np.unique(whole.coarse[:, 0, 0])) == 70


def test_results_do_not_depend_on_the_vector_unit(cache):
    run = run_of(cosine())
    found = job(run, cache, NUMBA_CPU_NAME="generic").communicate()[0]
    assert found == Simulation(run, 0, 64, 10, cache).finish().coarse.tobytes()


def test_the_implicit_step_is_solved_to_rounding(cache):
    residual = "X + h*f(Y) - Y"
    own = {"scheme": "mine", "stages": ["Y = X + h*f(Y)", "X' = Y + g(Y)*dW"], "observe": residual}
    run = run_of(cosine(schemes=own, observables={"phi": "abs(sin(x))"}, steps=0.5))
    assert Simulation(run, 0, 64, 0, cache).finish().coarse.sum() / (64 * run.length) < 1e-15


def test_memory_does_not_grow_with_time(cache):
    run, peaks = replace(run_of(cosine()), length=20_000), []
    for factor in (1, 1, 100):
        tracemalloc.start()
        Simulation(replace(run, length=factor * run.length), 0, 64, 0, cache).finish()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] <= 1.05 * peaks[1]


def test_eight_jobs_share_an_empty_cache_and_mend_a_truncated_one(tmp_path):
    run = run_of(cosine())
    results = {process.communicate()[0] for process in [job(run, tmp_path) for _ in range(8)]}
    (code,) = tmp_path.glob("*/*.o")
    code.write_bytes(code.read_bytes()[:1000])
    assert results == {job(run, tmp_path).communicate()[0]} != {b""}


def test_a_damaged_checkpoint_costs_only_time(tmp_path, cache):
    run, checkpoint = run_of(cosine()), tmp_path / "checkpoint"
    whole = Simulation(run, 0, 128, 10, cache).finish(checkpoint, every=0)
    checkpoint.write_bytes(checkpoint.read_bytes()[:5000])
    assert np.array_equal(Simulation(run, 0, 128, 10, cache).finish(checkpoint).fine, whole.fine)


def test_a_damaged_shard_is_named_and_removed(tmp_path, cache):
    shard, path = Simulation(run_of(cosine()), 0, 64, 10, cache).finish(), tmp_path / "0-64.parquet"
    write_shard(path, shard)
    assert np.array_equal(read_shard(path).fine, shard.fine)
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)
    with pytest.raises(RunError, match=path.name):
        read_shard(path)
    assert not path.exists()
