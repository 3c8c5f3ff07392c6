"""How often 95% intervals cover a known truth, when a study is repeated over many seeds."""

import argparse
import math
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.table import show_header, show_row
from ergostep.storage.records import ExtrapolationRow
from ergostep.storage.tables import read_rows
from tests import inline
from tests.calibration import CASES, case, repeat, score


def _well(potential: str, formula: str, **changes: Any) -> dict[str, Any]:
    model = {"kind": "overdamped", "state": {"x": "real"}, "potential": potential}
    return case(model, formula, time=300, reference=False) | changes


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
