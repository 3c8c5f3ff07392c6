"""Logs. A job that fails leaves its message in its own, where the command that started it looks.

Snakemake's is cut down to a line of progress and the reasons why jobs failed.
"""

import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ergostep.errors import RunError, StudyError
from ergostep.files import cannot_write

BAD_INPUT = "bad input: "


@contextmanager
def logged(log: str) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        _fail(log, f"{BAD_INPUT}{error}")
    except RunError as error:
        _fail(log, str(error))
    except OSError as error:
        _fail(log, str(cannot_write(Path(error.filename or log), error)))
    except KeyboardInterrupt:
        raise SystemExit(1) from None
    except Exception:
        _fail(log, f"this is a fault in ergostep; please report it.\n{traceback.format_exc()}")


def _fail(log: str, message: str) -> None:
    try:
        Path(log).write_text(f"{message}\n", encoding="utf-8")
    except OSError:
        print(f"error: {message}", file=sys.stderr)
    raise SystemExit(1)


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


class Progress(logging.Filter):
    def __init__(self, folder: Path, *, quiet: bool) -> None:
        """Unless `quiet`, Snakemake's own messages pass, and this only collects failures."""
        super().__init__()
        self.folder, self.quiet = folder, quiet
        self.failures: list[str] = []
        self.errors: list[str] = []
        self.jobs = 0
        self._stage, self._began, self._shown = "starting", time.monotonic(), -1

    def filter(self, record: logging.LogRecord) -> bool:
        event, fields = str(getattr(record, "event", "")), vars(record)
        if event == "job_info":
            self._stage = _STAGES.get(fields["rule_name"], self._stage)
        elif event == "progress":
            self._show(fields["done"], fields["total"])
        elif event in ("job_error", "group_error"):
            self._collect(
                fields.get("log") or fields.get("aux_logs") or [],
                fields.get("rule_name", "a group"),
            )
        elif record.levelno >= logging.ERROR:
            self.errors.append(record.getMessage())
        return not self.quiet

    def _show(self, done: int, total: int) -> None:
        self.jobs = done
        line = f"[{done}/{total} jobs, {time.monotonic() - self._began:.0f} s] "
        line += self._stage if done < total else "done"
        if self.quiet and sys.stderr.isatty():
            print(f"\r\x1b[K{line}", end="\n" * (done == total), file=sys.stderr, flush=True)
        elif self.quiet and 10 * done // total != self._shown:
            print(line, file=sys.stderr, flush=True)
        self._shown = 10 * done // total

    def _collect(self, logs: list[str], rule: str) -> None:
        paths = [self.folder / log for log in logs]
        texts = [path.read_text(errors="replace").strip() for path in paths if path.is_file()]
        unexplained = f"the job {rule} stopped early. Run the same command again to resume."
        self.failures += [text for text in texts if text] or [unexplained]
