"""All that we use of Snakemake beyond its rules, its log's events and its plugins' interface.

Its API reads neither profiles nor a user's flags, so we call the two halves of its command line.
Its interface shows an executor no script or parameters, and on a cluster gives local rules to the
executor named "local", so we extend that one.
"""

import logging
import signal
import sys
import threading
from argparse import Namespace
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from snakemake.exceptions import SpawnedJobError
from snakemake.executors import dryrun, local
from snakemake.logging import logger
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from ergostep.pipeline.fork_server import ForkServer, NamedPaths


def run_snakemake(words: list[str], server: ForkServer, log: logging.Filter) -> Namespace | None:
    """Run a command line in this process. Returns it parsed, or None if the workflow failed."""
    from snakemake.cli import args_to_api, parse_args  # This loads every plugin.

    our_handler = signal.getsignal(signal.SIGTERM)
    earlier_threads = set(threading.enumerate())

    def on_record(record: logging.LogRecord) -> Any:
        # The scheduler takes SIGTERM when it is made, and logs at once. Its handler would wait
        # for the running jobs, and for ever for a lock that the interrupted thread holds.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, our_handler)
        return log.filter(record)

    plugin = ExecutorPluginRegistry().get_plugin("local")
    plugin.executor = _forking_executor(server)
    logger.addFilter(on_record)
    try:
        parser, options = parse_args(words)
        return options if args_to_api(options, parser) else None
    finally:
        logger.removeFilter(on_record)
        plugin.executor = local.Executor
        # The scheduler leaves timers behind, for which the interpreter would wait a second.
        for thread in set(threading.enumerate()) - earlier_threads:
            if isinstance(thread, threading.Timer) and not thread.daemon:
                thread.cancel()


def _forking_executor(server: ForkServer) -> type:
    """Scripts run in the server, unless they are to have an environment of their own."""

    def run_script(script: str, job: SimpleNamespace) -> None:
        if not server.run(script, job):
            raise SpawnedJobError

    class ForkingExecutor(local.Executor):
        def run_single_job(self, job: Any) -> Any:
            if not job.rule.script or self.workflow.deployment_settings.deployment_method:
                return super().run_single_job(job)
            self.workflow.async_run(job.prepare())
            # Snakemake's own lists would make each job import it.
            params = {k: list(v) if isinstance(v, list) else v for k, v in job.params.items()}
            plain_job = SimpleNamespace(
                input=NamedPaths(job.input),
                output=NamedPaths(job.output),
                log=NamedPaths(job.log),
                wildcards=NamedPaths(job.wildcards),
                params=SimpleNamespace(**params),
                threads=job.threads,
            )
            return self.pool.submit(run_script, f"{job.rule.basedir}/{job.rule.script}", plain_job)

    return ForkingExecutor


def ignore_broken_slurm() -> None:
    """Snakemake imports every plugin, and fails with any. A local run can do with a stand-in."""
    name = "snakemake_executor_plugin_slurm"
    try:
        import_module(name)
    except Exception:
        sys.modules[name] = dryrun


class _LazySlurm:
    """Loads our executor only if a run uses Slurm. Snakemake requires a class here."""

    def __new__(cls, *arguments: Any) -> Any:
        from ergostep.pipeline.slurm_internals import SlurmExecutor

        return SlurmExecutor(*arguments)


def mend_slurm() -> None:
    """Put our executor in the place of the Slurm plugin's, for a Snakefile's run."""
    if ExecutorPluginRegistry().is_installed("slurm"):
        ExecutorPluginRegistry().get_plugin("slurm").executor = _LazySlurm
