"""Snakemake's executors, made quick to start a local job, and never stuck on Slurm."""

import asyncio
import re
import subprocess
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import snakemake_executor_plugin_slurm as slurm
from snakemake.exceptions import SpawnedJobError
from snakemake.executors import local
from snakemake.scheduling.job_scheduler import JobScheduler
from snakemake_executor_plugin_slurm.job_status_query import (
    query_job_status,
    query_job_status_squeue,
)
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from ergostep.pipeline.logs import CLUSTER_FAILURE
from ergostep.pipeline.nursery import Nursery, named

_ADVICE = {
    "TIMEOUT": (
        "Finished jobs are kept. Give the jobs more time, as with `-- --set-resources "
        "{rule}:runtime=MINUTES`, or make them shorter with --shard-seconds."
    ),
    "OUT_OF_MEMORY": "Give it more memory, as with `-- --set-resources {rule}:mem_mb=MEGABYTES`.",
    "FAILED": "That log says why.",
}


@contextmanager
def forking_from(nursery: Nursery) -> Iterator[None]:
    """Local scripts run in the nursery, unless they are to have an environment of their own."""

    class Forking(local.Executor):
        def run_single_job(self, job: Any) -> Any:
            if not job.rule.script or self.workflow.deployment_settings.deployment_method:
                return super().run_single_job(job)
            self.workflow.async_run(job.prepare())
            given = SimpleNamespace(
                input=named(job.input),
                output=named(job.output),
                log=named(job.log),
                wildcards=named(job.wildcards),
                params=SimpleNamespace(
                    **{k: list(v) if isinstance(v, list) else v for k, v in job.params.items()}
                ),
                threads=job.threads,
            )
            return self.pool.submit(_run, nursery, f"{job.rule.basedir}/{job.rule.script}", given)

    plugin = ExecutorPluginRegistry().get_plugin("local")
    plugin.executor = Forking
    try:
        yield
    finally:
        plugin.executor = local.Executor


@contextmanager
def stopping_with(stop: Callable[[], object]) -> Iterator[None]:
    """The scheduler installs a handler of SIGTERM. Its own would wait for the running jobs, and for
    ever for a lock that the interrupted thread holds."""
    theirs = JobScheduler.exit_gracefully
    JobScheduler.exit_gracefully = lambda *_: stop()
    try:
        yield
    finally:
        JobScheduler.exit_gracefully = theirs


def _run(nursery: Nursery, script: str, job: object) -> None:
    if not nursery.run(script, job):
        raise SpawnedJobError


def _cancel(which: str) -> None:
    with suppress(OSError, subprocess.SubprocessError):
        subprocess.run(["scancel", which], timeout=20, capture_output=True)


class Slurm(slurm.Executor):
    """The plugin waits for ever for a job that is preempted or that leaves the queue between two
    polls, and forgets all jobs when a poll fails."""

    next_seconds_between_status_checks: float

    def __post_init__(self, *arguments: Any) -> None:
        super().__post_init__(*arguments)
        self._ended: set[str] = set()
        self._missed: Counter[str] = Counter()

    def format_job_exec(self, job: Any) -> str:
        """The plugin puts it between double quotes for a shell, and escapes only those."""
        command = super().format_job_exec(job)
        wrapped = not (self.workflow.executor_settings.pass_command_as_script or self.array_jobs)
        return re.sub(r"[\\$`]", r"\\\g<0>", command) if wrapped else command

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        async for _ in super().check_active_jobs(active_jobs):
            pass
        waiting = [info for info in active_jobs if info.external_jobid not in self._ended]
        states, quickest = None, self.workflow.executor_settings.init_seconds_before_status_checks
        if len(waiting) < len(active_jobs):
            self.next_seconds_between_status_checks = quickest
        if waiting and not (self._submitted_job_clusters or self.array_jobs):
            query = f"{query_job_status_squeue(self.run_uuid)} --all"  # Hidden partitions too.
            states, _ = await query_job_status(query, self.logger)
        for info in waiting:
            state = "RUNNING" if states is None else states.get(info.external_jobid, "GONE")
            # Twice running, since a job that Slurm requeues is seen so for a moment.
            lost = state in ("GONE", "PREEMPTED")
            self._missed[info.external_jobid] = (self._missed[info.external_jobid] + 1) * lost
            if lost:
                self.next_seconds_between_status_checks = quickest
            if self._missed[info.external_jobid] < 2:
                yield info
            elif all(Path(path).exists() for path in info.job.output):
                self.report_job_success(info)
            else:
                _cancel(info.external_jobid)
                self.report_job_error(info, msg=f"SLURM status is: '{state}'. ")

    def report_job_success(self, info: Any) -> None:
        self._ended.add(info.external_jobid)
        super().report_job_success(info)

    def report_job_error(self, info: Any, msg: str | None = None, **details: Any) -> None:
        self._ended.add(info.external_jobid)
        job, text = info.job, (msg or "").partition("\n")[0]
        if state := re.search(r"status is: '(\w+)", text):
            rule = min(job.rules)
            advice = _ADVICE.get(state[1], "Finished jobs are kept. Run the same command again.")
            how = "left the queue unfinished" if state[1] == "GONE" else f"ended as {state[1]}"
            text = (
                f"Slurm's job {info.external_jobid} ({rule}) {how}, at attempt {job.attempt}. "
                "Its log "
                f"is {(info.aux or {}).get('slurm_logfile')}. {advice.format(rule=rule)}"
            )
        self.logger.warning(
            text,
            extra={
                CLUSTER_FAILURE: [each.jobid for each in (job.jobs if job.is_group() else [job])]
            },
        )
        super().report_job_error(info, msg, **details)

    def cancel_jobs(self, active_jobs: list[Any]) -> None:
        """By name too, since a job that is being submitted or polled is not in the list."""
        self._job_submission_executor.shutdown(cancel_futures=True)
        _cancel(f"--name={self.run_uuid}")
        super().cancel_jobs(active_jobs)

    async def sleep(self) -> None:
        """For up to three minutes, which a command that is ending must not wait for."""
        until = time.monotonic() + self.next_seconds_between_status_checks
        while self.wait and time.monotonic() < until:
            await asyncio.sleep(0.2)


def mend_slurm() -> None:
    ExecutorPluginRegistry().get_plugin("slurm").executor = Slurm
