"""How often 95% intervals cover a known truth, when a study is repeated over many seeds."""

import argparse
import math
from collections import Counter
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


def _well(potential: str, formula: str, **changes: Any) -> dict[str, Any]:
    model = {"kind": "overdamped", "state": {"x": "real"}, "potential": potential}
    return _case(model, formula, time=300, reference=False) | changes


def _linear(rates: list[float], noises: list[Any], formula: str, **changes: Any) -> dict[str, Any]:
    names = "xy"[: len(rates)]
    model = {
        "state": dict.fromkeys(names, "real"),
        "drift": {x: f"-{rate}*{x}" for x, rate in zip(names, rates, strict=True)},
        "diffusion": dict(zip(names, noises, strict=True)),
    }
    return _well("", formula, model=model) | changes


_FINE = [0.04, 0.02, 0.01]
_STEEP = {"kind": "langevin", "state": {"q": "real"}, "potential": "q^6"}
_STIFF = _linear(
    [1, 1e3], [["sqrt(2)", 0], [0, "sqrt(2e3)"]], "x^2 + y^2", schemes="implicit_euler"
)
# Each with its true mean. None has a reference to help it.
HARD = {
    "narrow well, not visited": (_well("x^2/2 - 60*exp(-50*(x - 10)^2)", "x"), 9.96376665847),
    "equal wells, one visited": (
        _well("(x^2 - 16)^2/16", "(1 + tanh(30*x))/2", steps=_FINE, time=50, start={"x": -4}),
        0.5,
    ),
    "jump in the potential": (_well("x^2/2 + sign(x)", "x"), -0.607664218635),
    "stiff": (_STIFF, 2),
    "no mean": (_well("1.5*log(1 + x^2/2)", "x^2"), math.inf),
    "no law": (_well("20*(1 - exp(-x))^2", "x", steps=[4e-3, 2e-3, 1e-3], time=5), math.inf),
    "equal wells, an even observable": (
        _well("(x^2 - 16)^2/16", "x^2", steps=_FINE, time=100, start={"x": -4}),
        15.736418569,
    ),
    "SI units": (_linear([500], [["sqrt(4e-13)"]], "x^2", steps=[4e-4, 2e-4, 1e-4], time=1), 4e-16),
    "stiff, with small steps": (
        _STIFF | {"steps": [8e-4, 4e-4, 2e-4], "time": 20, "burn_in": 8},
        2,
    ),
    "kink": (
        _well("abs(x)", "exp(-4*abs(x))", schemes="heun", steps=[0.4, 0.2, 0.1], time=2e4),
        0.2,
    ),
    "fractional power": (_well("abs(x)^2.5", "x^2", steps=_FINE), 0.413932688018),
    "Student's tails, 9 degrees": (_well("5*log(1 + x^2/9)", "x^2", time=1e3), 9 / 7),
    "steep well": (
        _well("", "q^2", model=_STEEP, schemes="baoab", steps=[0.08, 0.04, 0.02]),
        0.318424942159,
    ),
    "one noise for two": (_linear([1, 2], [1, 1], "x*y"), 1 / 3),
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


def _hard_row(seeds: int, name: str) -> list[str]:
    (settings, truth), limits = HARD[name], []
    study = inline.study_of(settings)
    with TemporaryDirectory() as folder:
        inline.solve(study, Path(folder))
        for seed in range(seeds):
            inline.estimate(replace(study, seed=seed), Path(folder), Path(folder))
            limits += read_rows(folder, ExtrapolationRow)
    causes = Counter(row.status.cause.label for row in limits if not row.status.trusted)
    return [name, *score(limits, [truth] * seeds).cells(), ", ".join(causes) or "–"]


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
        title = f"Hard cases with no reference, over {seeds // 5:,} seeds"
        show_header(title, "case", "flagged", "covered", "width", "cause")
        for row in pool.map(partial(_hard_row, seeds // 5), HARD):
            show_row(row)


if __name__ == "__main__":
    main()
