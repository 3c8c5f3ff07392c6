"""Snakemake's log, cut down to a line of progress and the reasons why jobs failed."""

import logging
import sys
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ergostep.pipeline.logs import CLUSTER_FAILURE
from ergostep.report.numbers import duration
from ergostep.storage.checkpoints import share_done

_STAGES = {
    "compile_kernel": "compiling",
    "simulate_shard": "simulating",
    "run_simulator": "running the simulator",
    "solve_reference": "solving for the reference",
    "solve_method": "solving for exact biases",
    "check_claim": "checking claims",
    "average_blocks": "averaging",
    "extrapolate_steps": "extrapolating",
    "build_report": "writing the report",
}
_FIRST_FORECAST_SECONDS = 10


class Clock:
    """The time left, from the rate at which shards have gone so far in this command."""

    def __init__(self, folder: Path, shards: Mapping[str, float]) -> None:
        self.folder = folder
        self.left = {path: cost for path, cost in shards.items() if not (folder / path).exists()}
        self.running: dict[object, list[str]] = {}
        self._first: tuple[float, float] | None = None

    def finish(self, job: object) -> None:
        for path in self.running.pop(job, []):
            self.left.pop(path, None)

    def seconds_left(self) -> float | None:
        left = dict(self.left)
        begun = [path for paths in list(self.running.values()) for path in paths if path in left]
        shares = {p: share_done((self.folder / p).with_suffix(".checkpoint")) for p in begun}
        work, now = sum(cost * (1 - shares.get(p, 0)) for p, cost in left.items()), time.monotonic()
        self._first = self._first or ((now, work) if begun else None)
        if not (
            self._first
            and now > self._first[0] + _FIRST_FORECAST_SECONDS
            and 0 < work < self._first[1]
        ):
            return None
        return work * (now - self._first[0]) / (self._first[1] - work)


class Progress(logging.Filter):
    def __init__(self, clock: Clock, *, quiet: bool) -> None:
        """Unless `quiet`, Snakemake's own messages pass."""
        super().__init__()
        self.clock, self.quiet = clock, quiet
        self.failures: dict[object, list[str]] = {}
        """By job, for its last attempt."""
        self.errors: list[str] = []
        self.jobs = self._total = 0
        self._of_cluster: dict[object, str] = {}
        self._stage, self._began, self._shown = "starting", time.monotonic(), -1
        self._redrawn = quiet and sys.stderr.isatty()
        self._over = threading.Event()

    def __enter__(self) -> "Progress":
        threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._over.set()
        if self._redrawn and self._shown >= 0:
            _write("\n")

    def _tick(self) -> None:
        due = 0.0
        while not self._over.wait(1):
            if (left := self.clock.seconds_left()) and (self._redrawn or time.monotonic() > due):
                due = time.monotonic() + max(30, (time.monotonic() - self._began) / 4)
                self._show(f"{self._stage}, about {duration(left)} left")

    def filter(self, record: logging.LogRecord) -> bool:
        event, fields = str(getattr(record, "event", "")), vars(record)
        if CLUSTER_FAILURE in fields:
            self._of_cluster |= dict.fromkeys(fields[CLUSTER_FAILURE], record.getMessage())
        elif event == "job_info":
            self._stage = _STAGES.get(fields["rule_name"], self._stage)
            self.clock.running[fields["jobid"]] = list(map(str, fields["output"]))
        elif event == "job_finished":
            self.clock.finish(fields["job_id"])
            self.failures.pop(fields["job_id"], None)
        elif event == "progress":
            self.jobs, self._total = fields["done"], fields["total"]
            if self._redrawn or (self.quiet and 5 * self.jobs // self._total != self._shown):
                self._show(self._stage if self.jobs < self._total else "done")
        elif event in ("job_error", "group_error"):
            self._collect(fields)
        elif record.levelno >= logging.ERROR:
            self.errors.append(record.getMessage())
        return not self.quiet

    def _show(self, state: str) -> None:
        line = f"[{self.jobs}/{self._total} jobs, {time.monotonic() - self._began:.0f} s] {state}"
        _write(f"\r\x1b[K{line}" if self._redrawn else f"{line}\n")
        self._shown = 5 * self.jobs // max(self._total, 1)

    def _collect(self, fields: dict[str, Any]) -> None:
        jobs = fields.get("job_error_info") or [fields]
        paths = [
            self.clock.folder / log
            for job in jobs
            for log in job["log"]
            if str(log).startswith("work/")
        ]
        texts = [path.read_text(errors="replace").strip() for path in paths if path.is_file()]
        unexplained = self._of_cluster.get(jobs[0]["jobid"]) or (
            f"the job {jobs[0]['rule_name']} was killed, or could not write its log. If the "
            "disk or "
            "the memory is full, mend that. Then run the same command again to resume."
        )
        self.failures[jobs[0]["jobid"]] = list(filter(None, texts)) or [unexplained]


def _write(text: str) -> None:
    try:
        print(text, end="", file=sys.stderr, flush=True)
    except OSError:  # The terminal has gone.
        return
