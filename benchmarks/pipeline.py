"""The whole command: its overhead, its use of two cores, and how it scales."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.inline import settings_of
from benchmarks.table import show_header, show_row
from ergostep.records import CostRow
from ergostep.study.document import as_yaml
from ergostep.tables import read_rows

_LONG_SECONDS = 290


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float
    """The peak of the largest process."""
    kernel_seconds: float


def run(settings: dict[str, Any], *options: str) -> Usage:
    """In an empty folder, so that nothing is cached."""
    with TemporaryDirectory() as name:
        (Path(name) / "a.yaml").write_text(as_yaml(settings))
        command = [sys.executable, "-m", "ergostep", "run", "a.yaml", *options]
        began = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=name, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise SystemExit(f"this study failed:\n{as_yaml(settings)}")
        costs = [] if "--dry-run" in options else read_rows(Path(name) / "results" / "a", CostRow)
        return Usage(seconds, usage.ru_maxrss / 1024, sum(row.seconds for row in costs))


def _shown(name: str, usage: Usage, cores: int) -> Usage:
    share = f"{usage.kernel_seconds / usage.seconds / cores:.0%}"
    show_row([name, str(cores), f"{usage.seconds:.1f}", share, f"{usage.megabytes:.0f}"])
    return usage


def main() -> None:
    def timed(name: str, settings: dict[str, Any], cores: int = 2) -> Usage:
        return _shown(name, run(settings, "--cores", str(cores)), cores)

    show_header("From command to report", "study", "cores", "seconds", "in kernels", "peak MB")
    default = settings_of("cosine", time=1e4)
    timed("tiny", default | {"schemes": "euler", "observables": {"cos": "cos(x)"}, "time": 100})
    timed("`cosine`", default)
    timed("10 times the time", default | {"time": 1e5})
    scaled = timed("100 times the time", default | {"time": 1e6})
    timed("100 times the replicas", default | {"replicas": 25_600})
    long = default | {"time": round(1e6 * _LONG_SECONDS / scaled.kernel_seconds, -4)}
    one, two = (timed("long", long, cores).seconds for cores in (1, 2))
    many = default | {"schemes": "euler", "steps": 0.1, "replicas": 64 * 10_000, "time": 1e6}
    _shown("dry run of 10,000 shards", run(many, "--shard-seconds", "1", "--", "--dry-run"), 1)
    print(f"\nTwo cores are {one / two:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
