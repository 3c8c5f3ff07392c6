"""The whole command: its overhead, its use of two cores, and how it scales."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.table import show_header, show_row
from ergostep.storage.records import CostRow
from ergostep.storage.tables import read_rows
from ergostep.study.document import as_yaml
from tests.inline import settings_of


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float
    """The peak of the largest process."""
    kernel_seconds: float


def run(settings: dict[str, Any], *options: str, folder: Path | None = None) -> Usage:
    """By default in an empty folder, so that nothing is cached."""
    with TemporaryDirectory() as name:
        folder = folder or Path(name)
        (folder / "a.yaml").write_text(as_yaml(settings))
        command = [sys.executable, "-m", "ergostep", "run", "a.yaml", *options]
        began = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise SystemExit(f"this study failed:\n{as_yaml(settings)}")
        costs = [] if "--dry-run" in options else read_rows(folder / "results" / "a", CostRow)
        return Usage(seconds, usage.ru_maxrss / 1024, sum(row.seconds for row in costs))


def _importing(modules: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
    return time.perf_counter() - began


def _shown(name: str, usage: Usage, cores: int) -> Usage:
    share = f"{usage.kernel_seconds / usage.seconds / cores:.0%}"
    show_row([name, str(cores), f"{usage.seconds:.1f}", share, f"{usage.megabytes:.0f}"])
    return usage


def main() -> None:
    def timed(name: str, settings: dict[str, Any], cores: int = 2, **where: Path) -> Usage:
        return _shown(name, run(settings, "--cores", str(cores), **where), cores)

    show_header("From command to report", "study", "cores", "seconds", "in kernels", "peak MB")
    default = settings_of("cosine", time=1e4)
    tiny = default | {"schemes": "euler", "observables": {"cos": "cos(x)"}, "time": 100}
    quickest = _shown("tiny", min((run(tiny) for _ in range(3)), key=lambda u: u.seconds), 2)
    timed("`cosine`", default)
    long = default | {"time": 5e5}
    with TemporaryDirectory() as name:
        two = timed("50 times the time", long, folder=Path(name)).seconds
        more = run(default | {"time": 6e5}, "--cores", "2", folder=Path(name)).seconds
    one = timed("50 times the time", long, 1).seconds
    timed("50 times the replicas", default | {"replicas": 12_800})
    many = default | {"schemes": "euler", "steps": 0.1, "replicas": 64 * 10_000, "time": 1e6}
    _shown("dry run of 10,000 shards", run(many, "--shard-seconds", "1", "--", "--dry-run"), 1)
    print(f"\nTwo cores are {one / two:.2f} times as fast as one.")
    print(f"Going on for 20% more time takes {more:.1f} s, {more / two:.0%} of the first run.")
    for snakemake in ("snakemake", "snakemake.cli"):
        modules = f"{snakemake}, seaborn, numba, pyarrow"
        least = min(_importing(modules) for _ in range(3))
        print(f"The tiny study takes {quickest.seconds / least:.2f} times `import {modules}`.")


if __name__ == "__main__":
    main()
