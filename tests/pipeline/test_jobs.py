"""Which jobs a study needs, given what is stored."""

import pytest

from ergostep.pipeline.jobs import Jobs
from ergostep.pipeline.shards import tile
from ergostep.study.load import read_files
from tests.command import write
from tests.models import cosine, on_circle


@pytest.mark.parametrize(
    ("changes", "kept", "new"),
    [
        ({"steps": [0.2, 0.1, 0.05, 0.01]}, 3, 1),
        ({"schemes": ["heun", "euler"]}, 3, 3),
        ({"observables": {"renamed": "cos( x )"}, "confidence": 0.9}, 3, 0),
        ({"observables": {"phi": "sin(x)"}}, 0, 3),
        ({"model": on_circle("1.01*sin(x)", "sqrt(2)")["model"]}, 0, 3),
        ({"seed": 2}, 0, 3),
        ({"burn_in": 21}, 0, 3),
        ({"start": {"x": 1}}, 0, 3),
    ],
)
def test_an_edit_reruns_only_what_it_touches(tmp_path, changes, kept, new):
    old, edited = (
        set(Jobs(read_files([write(tmp_path / "a.yaml", settings)])).runs)
        for settings in (cosine(), cosine(**changes))
    )
    assert (len(old & edited), len(edited - old)) == (kept, new)


def test_tiling_keeps_finished_and_begun_shards(tmp_path):
    for name in ("0-10.parquet", "64-96.checkpoint", "300-400.parquet"):
        (tmp_path / name).touch()
    assert tile(tmp_path, 130, 64) == [(0, 10), (10, 64), (64, 96), (96, 128), (128, 130)]


def test_other_numerics_simulate_again_and_say_why(tmp_path, monkeypatch):
    files = read_files([write(tmp_path / "a.yaml", cosine())])
    for name in Jobs(files, tmp_path).runs:
        (tmp_path / "work" / "shards" / name).mkdir(parents=True)
    assert not Jobs(files, tmp_path).repeats()
    monkeypatch.setattr("ergostep.sources.chains.run.NUMERICS", 99)
    ((reason, count),) = Jobs(files, tmp_path).repeats().items()
    assert count == 3
    assert "this ergostep has version 99" in reason
