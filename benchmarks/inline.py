"""The workflow's stages in one process, for those who repeat them too often to start jobs."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from ergostep.stages.averages import write_averages
from ergostep.stages.bias import write_biases
from ergostep.stages.budget import write_budget
from ergostep.stages.exact import write_method
from ergostep.stages.extrapolation import write_extrapolation
from ergostep.stages.reference import write_reference
from ergostep.stages.safe import write_safe_steps
from ergostep.stages.series import write_series_averages
from ergostep.stages.simulation import simulate_shard
from ergostep.study.document import as_yaml
from ergostep.study.load import resolve
from ergostep.study.runs import ladders_of
from ergostep.study.study import AnyStudy, ModelStudy, SeriesStudy, StudyFile

STUDIES = Path(__file__).parents[1] / "config" / "studies"


def settings_of(name: str, **changes: Any) -> dict[str, Any]:
    """A shipped study's keys, with some replaced."""
    return yaml.safe_load((STUDIES / f"{name}.yaml").read_text(encoding="utf-8")) | changes


def study_of(settings: dict[str, Any], folder: Path = Path()) -> Any:
    return resolve(StudyFile("study", as_yaml(settings), folder, "study.yaml"))


def solve(study: AnyStudy, folder: Path, *, exact: bool = True) -> None:
    """The tables that need no simulation. Without `exact`, no scheme's own law is solved for."""
    write_reference(study, folder / "solved", folder)
    shutil.copy(folder / "solved" / "reference.parquet", folder)
    parts = []
    for i, method in enumerate(study.methods if isinstance(study, ModelStudy) else []):
        parts.append(folder / f"method{i}")
        write_method(study if exact else replace(study, wants_reference=False), method, parts[-1])
    write_biases(study, parts, folder, folder)


def estimate(study: AnyStudy, folder: Path, cache: Path) -> None:
    """The tables that follow those of `solve`."""
    if isinstance(study, SeriesStudy):
        write_series_averages(study, folder)
    else:
        replicas, shards = study.replicas, {}
        for run in (run for ladder in ladders_of(study).values() for run in ladder.all_runs):
            shards[run.name] = [path := folder / run.name / f"0-{replicas}.parquet"]
            simulate_shard(run, 0, replicas, cache, folder / "reference.parquet", path)
        write_averages(study, shards, cache, folder / "solved", folder)
        for (path,) in shards.values():
            path.unlink()
    write_extrapolation(study, folder)
    write_budget(study, folder)
    write_safe_steps(study, folder)
