"""Running the workflow, from a clone or from an installed package."""

import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

from ergostep.backends.numba.machine import warm_up
from ergostep.errors import Damaged, RunError, StudyError
from ergostep.files import cannot_write, digest, locked, write_text
from ergostep.pipeline.jobs import Jobs
from ergostep.pipeline.logs import BAD_INPUT, DAMAGED
from ergostep.pipeline.nursery import GRACE_SECONDS, Nursery
from ergostep.pipeline.progress import Clock, Progress
from ergostep.signals import on_stop

# Snakemake's modes that only look, and so leave nothing to summarise.
_LOOKING = (
    "dryrun dag rulegraph filegraph d3dag lint list_rules summary detailed_summary report unlock"
)
# In the order in which jobs need them, and in pieces, since a job waits for the piece in hand.
_FOR_TABLES = (
    "ergostep.stages.simulation",
    "scipy.special",
    "scipy.linalg",
    "scipy.optimize",
    "ergostep.stages.inline",
)
_FOR_REPORTS = (
    "matplotlib",
    "matplotlib.axes",
    "matplotlib.figure",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "pandas",
    "scipy.stats",
    "seaborn",
    "ergostep.report.study_page",
)


def bundle() -> Path:
    """The folder with the Snakefile: inside the package, or the root of a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "_bundle" if (package / "_bundle").is_dir() else package.parents[1]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Snakemake's own lock outlives a killed run. The system releases this one with its last
    job."""
    deadline = time.monotonic() + GRACE_SECONDS + 1
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(locked(folder / "work" / "lock", wait=False))
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise RunError(
                        f"another ergostep is running in {folder}. Wait for it, or use --out."
                    ) from None
                time.sleep(0.05)
            except OSError as error:
                raise cannot_write(folder / "work" / "lock", error) from None
        yield


class Launcher:
    """Runs Snakemake in this process, as often as is needed, with one nursery for all its jobs."""

    def __init__(
        self, jobs: Jobs, cores: int | None, profile: str | None, extra: Sequence[str]
    ) -> None:
        self.folder, self.extra, self.quiet = jobs.folder.absolute(), extra, not (extra or profile)
        self.arguments = [
            *("--snakefile", str(bundle() / "Snakefile"), "--directory", str(self.folder)),
            *("--nolock", "--rerun-incomplete", "--keep-going"),
            # Paths already say what each file depends on, and a reinstall must not redo
            # simulations.
            *("--rerun-triggers", "mtime", "--scheduler", "greedy"),
        ]
        given = {word.partition("=")[0] for word in extra}
        self.remote = bool(
            profile or given & {"--profile", "--workflow-profile", "--executor", "-e"}
        )
        if self.remote and not set(str(self.folder)).isdisjoint("'\\%"):
            raise StudyError(
                f"{self.folder}: a cluster cannot be given a path with ', \\ or %. Choose "
                "another --out."
            )
        # Snakemake would take a profile from the environment, or from `profiles/default`.
        if profile:
            shipped = bundle() / "workflow" / "profiles" / profile
            self.arguments += [
                "--profile",
                str(shipped) if profile.isalnum() and shipped.is_dir() else profile,
            ]
        elif "--profile" not in given:
            self.arguments += ["--profile", "none"]
        self.arguments += ["--workflow-profile", "none"] * ("--workflow-profile" not in given)
        if cores or not (profile or "--profile" in given):
            self.arguments += [
                "--local-cores" if profile else "--cores",
                str(cores or usable_cores()),
            ]
        compiling = any(
            not (self.folder / f"work/kernels/{name}.py").exists() for name in jobs.kernels
        )
        self._preload: list[str | Callable[[], object]] = [warm_up] * compiling
        self._preload += [*_FOR_TABLES, *_FOR_REPORTS]
        self._stops = 0

    @contextmanager
    def started(self) -> Iterator["Launcher"]:
        self.nursery = Nursery(self.folder, self._preload)
        try:
            with on_stop(self._stop):
                yield self
        finally:
            self.nursery.close()

    def _stop(self) -> None:
        self._stops += 1
        self.nursery.stop()
        if self._stops == 1:
            # Snakemake may be caught with a lock in hand, and would then wait for ever.
            timer = threading.Timer(30 if self.remote else GRACE_SECONDS + 1, os._exit, [1])
            timer.daemon = True
            timer.start()
            raise KeyboardInterrupt

    def run(self, jobs: Jobs, config: Mapping[str, Any]) -> int | None:
        """Returns how many jobs ran, or None if Snakemake was asked only to look."""
        settings = self.folder / "work" / "launch" / f"{digest(config)}.json"
        write_text(settings, json.dumps(config))
        progress = Progress(Clock(self.folder, jobs.shard_seconds), quiet=self.quiet)
        try:
            with chdir(Path.cwd()), progress:
                parsed = self._snakemake(
                    ["--configfile", str(settings), *self.arguments, *self.extra], progress
                )
        finally:
            if self._stops:  # Snakemake takes a stop for a failure of its jobs.
                raise KeyboardInterrupt
        if parsed is None:
            raise _failure(progress)
        return (
            None if any(getattr(parsed, mode, None) for mode in _LOOKING.split()) else progress.jobs
        )

    def _snakemake(self, arguments: list[str], progress: Progress) -> Any:
        """The parsed arguments, or None if it failed."""
        from snakemake.cli import args_to_api, parse_args  # This takes a second.
        from snakemake.logging import logger

        from ergostep.pipeline.executors import forking_from, stopping_with

        logger.addFilter(progress)
        threads = set(threading.enumerate())
        try:
            parser, parsed = parse_args(arguments)
            with forking_from(self.nursery), stopping_with(self._stop):
                return parsed if args_to_api(parsed, parser) else None
        except OSError as error:
            raise cannot_write(Path(error.filename or self.folder), error) from None
        except Exception as error:
            raise RunError(f"Snakemake could not start: {error}") from None
        finally:
            logger.removeFilter(progress)
            # Its scheduler leaves timers behind, for which the interpreter would wait a second.
            for thread in set(threading.enumerate()) - threads:
                if isinstance(thread, threading.Timer) and not thread.daemon:
                    thread.cancel()


def _failure(progress: Progress) -> Exception:
    reasons = list(dict.fromkeys(text for texts in progress.failures.values() for text in texts))
    if bad := [text.removeprefix(BAD_INPUT) for text in reasons if text.startswith(BAD_INPUT)]:
        return StudyError("\n".join(bad[:5]))
    if damaged := [text.removesuffix(f" {DAMAGED}") for text in reasons if text.endswith(DAMAGED)]:
        return Damaged(damaged[0])
    last_lines = [text.strip().splitlines()[-1] for text in progress.errors if text.strip()]
    return RunError(
        "\n".join(reasons[:5] or dict.fromkeys(last_lines)) or "the workflow stopped early."
    )
