"""Calling a stage from a rule's script."""

from collections.abc import Callable
from typing import Any

from ergostep.pipeline.logs import logged
from ergostep.stages.workspace import Workspace
from ergostep.study.load import resolve
from ergostep.study.settings import Settings


def run_stage(function: Callable[..., None], snakemake: Any) -> None:
    """The rule's parameter `job` has the study, its workspace and any further arguments."""
    job = snakemake.params.job
    with logged(snakemake.log[0]):
        study = resolve(Settings.unpacked(job["settings"]))
        function(study, Workspace.of_job(job["paths"]), *job["arguments"])
