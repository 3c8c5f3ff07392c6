"""How often 95% intervals cover a known truth, when a study is repeated over many seeds."""

import argparse
import math
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks import inline
from benchmarks.table import show_header, show_row
from ergostep.records import AverageRow, ExactRow, ExtrapolationRow, ReferenceRow
from ergostep.status import Cause
from ergostep.tables import read_rows


def _case(model: dict[str, Any], formula: str, **changes: Any) -> dict[str, Any]:
    common = {"schemes": "euler", "steps": [0.2, 0.1, 0.05], "time": 2e3, "replicas": 64}
    return {"model": model, "observables": {"phi": formula}} | common | changes


_COSINE = _case(inline.settings_of("cosine")["model"], "cos(x)")
_RINGING = _case(
    inline.settings_of("oscillator")["model"] | {"friction": 0.2},
    "q^2 + 3*q",
    schemes="obabo",
    steps=[0.8, 0.4, 0.2],
)
_WELLS = _case(
    {"kind": "overdamped", "state": {"x": "2*pi"}, "potential": "-cos(2*x)", "beta": 2},
    "cos(x) + cos(2*x)",
)
CASES = {
    "64 replicas": _COSINE | {"time": 500},
    "one trajectory": _COSINE | {"replicas": 1, "time": 1e4},
    "four replicas": _COSINE | {"replicas": 4},
    "hypoelliptic, oscillating": _RINGING | {"replicas": 1, "time": 5e4},
    "metastable double well": _WELLS | {"replicas": 4, "time": 2e4},
    "largest step too large": _COSINE | {"steps": [1.6, 0.8, 0.4, 0.2, 0.1]},
    "four steps": _COSINE | {"steps": [0.2, 0.1, 0.05, 0.025], "replicas": 256},
    "three steps, small noise": _COSINE | {"steps": [0.4, 0.2, 0.1], "time": 2e4},
    "second order": _COSINE | {"schemes": "heun", "steps": [0.8, 0.4, 0.2], "time": 5e3},
    "double well, too short": _WELLS | {"replicas": 1, "time": 100},
}


@dataclass(frozen=True)
class Score:
    flagged: float
    covered: float
    """The share of those not flagged."""
    width: float
    """Their root-mean-square standard error, over their root-mean-square true error."""

    def cells(self) -> list[str]:
        if self.flagged > 0.9:
            return [f"{self.flagged:.1%}", "–", "–"]
        return [f"{self.flagged:.1%}", f"{self.covered:.1%}", f"{self.width:.2f}"]


def score(rows: Sequence[AverageRow | ExtrapolationRow], truths: Sequence[float]) -> Score:
    """A warning that comes from comparing with the truth is no credit, and counts as a miss."""
    pairs = zip(rows, truths, strict=True)
    kept = [(r, t) for r, t in pairs if r.status.trusted or r.status.cause is Cause.DISAGREES]
    if not kept:
        return Score(1.0, math.nan, math.nan)
    covered = np.mean([r.ci_low <= truth <= r.ci_high for r, truth in kept])
    stated, true = np.mean([(r.std_error**2, (r.mean - truth) ** 2) for r, truth in kept], 0)
    return Score(1 - len(kept) / len(rows), float(covered), math.sqrt(stated / true))


def repeat(settings: dict[str, Any], seeds: int, folder: Path, cache: Path) -> tuple[Score, Score]:
    """For the averages against the exact means, and the extrapolations against the reference."""
    study, averages, limits = inline.study_of(settings), [], []
    inline.solve(study, folder)
    exact, (reference,) = read_rows(folder, ExactRow), read_rows(folder, ReferenceRow)
    for seed in range(seeds):
        inline.estimate(replace(study, seed=seed), folder, cache)
        averages += read_rows(folder, AverageRow)
        limits += read_rows(folder, ExtrapolationRow)
    return score(averages, [law.mean for law in exact] * seeds), score(
        limits, [reference.mean] * seeds
    )


def _row(seeds: int, name: str) -> list[str]:
    with TemporaryDirectory() as folder:
        averages, limits = repeat(CASES[name], seeds, Path(folder), Path(folder))
    return [name, *averages.cells(), *limits.cells()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    seeds = parser.parse_args().seeds
    columns = [
        f"{of}: {c}" for of in ("averages", "step 0") for c in ("flagged", "covered", "width")
    ]
    show_header(f"Whole studies, over {seeds:,} seeds", "case", *columns)
    with ProcessPoolExecutor(2) as pool:
        for row in pool.map(partial(_row, seeds), CASES):
            show_row(row)


if __name__ == "__main__":
    main()
