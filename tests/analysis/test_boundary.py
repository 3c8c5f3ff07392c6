"""The analysis works on arrays alone, with or without evidence."""

import sys

import numpy as np
import pytest

from ergostep.analysis.averages.blocks import Estimate
from ergostep.analysis.averages.stationarity import is_running_mean
from ergostep.analysis.averages.step import Questions, analyse_step
from ergostep.analysis.averages.verdict import Evidence, Known, Threat
from ergostep.analysis.ladders.ladder import BiasEvidence, Point
from ergostep.analysis.ladders.limit import limit_of
from ergostep.analysis.sums import Accumulated, Blocks, BlockSums, Loss, Trace
from ergostep.status import OK, Cause, Status
from tests.command import ROOT, run

REPLICAS, BLOCKS = 64, 16
MISSED = Status(Cause.UNVISITED_WELL)


def white_noise(seed):
    sums = np.random.default_rng(seed).normal(size=(REPLICAS, BLOCKS))
    blocks = Blocks(sums, np.ones(BLOCKS, int))
    trace = Trace(sums.mean(axis=0), np.arange(BLOCKS + 1.0), 0)
    accumulators = {(): {"x": Accumulated(blocks, blocks, trace)}}
    return BlockSums(
        replicas=REPLICAS, time=BLOCKS, burn_in=100, spacing=1, accumulators=accumulators
    )


def average_of(*parts, **evidence):
    return analyse_step(parts, Questions(["x"]), {"x": Evidence(**evidence)}).averages["x"]


def test_it_imports_no_study_table_or_compiler():
    folder = ROOT / "src"
    paths = (path.relative_to(folder) for path in folder.glob("ergostep/analysis/**/[a-z]*.py"))
    modules = ", ".join(".".join(path.with_suffix("").parts) for path in paths)
    loaded = run(sys.executable, "-c", f"import sys, {modules}; print(*sys.modules)").split()
    assert "ergostep.analysis.ladders.limit" in loaded
    others = ("numba", "llvmlite", "snakemake", "pyarrow", "pandas", "pydantic", "yaml")
    ours = ("ergostep.study", "ergostep.storage", "ergostep.backends", "ergostep.sources")
    assert not [name for name in loaded if name.startswith((*others, *ours))]


@pytest.mark.parametrize("parts", [1, 4])
def test_independent_parts_are_pooled(parts):
    average = average_of(*map(white_noise, range(parts)))
    error = (parts * REPLICAS * BLOCKS) ** -0.5
    assert average.estimate.std_error == pytest.approx(error, rel=0.4)
    assert abs(average.estimate.mean) < 4 * error


def test_survivors_are_not_averaged():
    loss = Loss(1, Status(Cause.DIVERGED))
    lost = BlockSums(replicas=1, time=0, burn_in=0, spacing=1, loss=loss)
    average = average_of(white_noise(0), lost)
    assert average.status == loss.status
    assert np.isnan(average.estimate.mean)


@pytest.mark.parametrize(
    ("threat", "status"),
    [
        (Threat(MISSED, shift=1.0), MISSED),
        (Threat(MISSED, shift=1e-3), OK),
        (Threat(MISSED, shift=1.0, alibi=0.0), OK),
        (Threat(MISSED, shift=1.0, alibi=1.0), MISSED),
    ],
)
def test_a_missed_well_counts_by_what_it_could_do_to_the_mean(threat, status):
    assert average_of(white_noise(0), missed_wells=threat).status == status


@pytest.mark.parametrize(
    ("reference", "cause"),
    [(Known(), Cause.OK), (Known(1.0, 1e-9), Cause.OK), (Known(1.1, 1e-9), Cause.DISAGREES)],
)
def test_a_limit_needs_no_reference_and_is_held_to_one(reference, cause):
    points = [Point(h, Estimate(1 + h / 2, 1e-4, 63)) for h in (0.4, 0.2, 0.1, 0.05)]
    limit = limit_of(points, BiasEvidence(reference))
    assert limit.status.cause is cause
    assert limit.estimate.mean == pytest.approx(1, abs=1e-3)


def test_huge_samples_do_not_pass_for_a_running_mean():
    random, counts = np.random.default_rng(0), np.arange(1, 257)
    assert sum(map(is_running_mean, random.standard_cauchy((1000, 256)))) <= 1
    assert (
        np.mean([is_running_mean(np.cumsum(x) / counts) for x in random.normal(size=(200, 256))])
        > 0.97
    )
