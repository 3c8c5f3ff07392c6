"""How often intervals cover the truth when steps are coupled, and when a study stops by itself."""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

import ergostep
from benchmarks.table import show_header, show_row
from tests import inline
from tests.calibration import CASES

_COSINE = CASES["64 replicas"] | {"burn_in": 20}
_WELLS = _COSINE | {"model": CASES["metastable double well"]["model"], "burn_in": 200}
_SWINGING = _COSINE | {
    "model": inline.settings_of("pendulum")["model"] | {"friction": 0.1},
    "observables": {"phi": "cos(q)"},
    "schemes": "obabo",
    "steps": [0.8, 0.4, 0.2],
    "burn_in": 200,
    "time": 2000,
}
COUPLED = {
    "64 replicas": _COSINE,
    "one trajectory": _COSINE | {"replicas": 1, "time": 1e4},
    "five steps": _COSINE | {"steps": [0.8, 0.4, 0.2, 0.1, 0.05]},
    "a double well, whose paths part": _WELLS | {"observables": {"phi": "cos(x) + cos(2*x)"}},
    "a pendulum with little friction": _SWINGING,
}
_PLANNED = {key: _COSINE[key] for key in ("model", "observables")} | {
    "control_variates": False,
    "reference": False,
}
PLANNED = {
    "coupled": _PLANNED | {"tolerance": 0.004},
    "coupled, `heun`": _PLANNED | {"tolerance": 0.003, "schemes": "heun"},
    "not coupled": _PLANNED | {"tolerance": 0.01, "couple": False},
}
_TRUSTED = "ok|bias lost|order lost|disagrees|tolerance not"


def _cell(rows: pd.DataFrame, misses: Any, halves: Any) -> str:
    kept = rows["status"].str.match(_TRUSTED).to_numpy()
    return f"{1 - kept.mean():.1%} / {np.mean((np.abs(misses) <= halves).to_numpy()[kept]):.1%}"


def _repeated(settings: dict[str, Any], seeds: int, *names: str) -> list[pd.DataFrame]:
    found = [ergostep.build_study("a", settings | {"seed": k}).compute() for k in range(seeds)]
    return [pd.concat([each.table(name) for each in found], ignore_index=True) for name in names]


def coupled_row(seeds: int, name: str) -> list[str]:
    tables = "differences", "extrapolation", "exact", "reference", "averages"
    changes, limits, exact, truth, averages = _repeated(
        COUPLED[name] | {"couple": True}, seeds, *tables
    )
    laws = exact.groupby("step")["mean"].first()
    misses = changes["difference"] - changes["step"].map(laws) + changes["finer_step"].map(laws)
    halves = changes["std_error"] * stdtrit(averages["degrees_of_freedom"].median(), 0.975)
    gain = math.exp(np.log(changes["variance_ratio"]).mean())
    limit = _cell(limits, limits["mean"] - truth["mean"], limits["ci_high"] - limits["mean"])
    return [name, f"{gain:.0f}", _cell(changes, misses, halves), limit]


def planned_row(seeds: int, name: str) -> list[str]:
    (limits,) = _repeated(PLANNED[name], seeds, "extrapolation")
    truth = ergostep.build_study("a", _COSINE).solve_poisson("phi").mean
    halves = limits["ci_high"] - limits["mean"]
    shares = halves / PLANNED[name]["tolerance"]
    return [
        name,
        _cell(limits, limits["mean"] - truth, halves),
        f"{np.mean(shares <= 1):.1%}",
        f"{shares.median():.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    seeds = parser.parse_args().seeds
    with ProcessPoolExecutor(2) as pool:
        title = f"Coupled ladders, over {seeds} seeds: flagged / covered"
        show_header(title, "case", "variance saved", "differences", "step 0")
        for row in pool.map(partial(coupled_row, seeds), COUPLED):
            show_row(row)
        title = f"Studies that stop by themselves, over {seeds} seeds"
        show_header(
            title, "case", "flagged / covered", "within the tolerance", "half-width over tolerance"
        )
        for row in pool.map(partial(planned_row, seeds), PLANNED):
            show_row(row)


if __name__ == "__main__":
    main()
