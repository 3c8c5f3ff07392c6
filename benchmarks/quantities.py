"""How often the 95% intervals of derived quantities cover the scheme's exact values."""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.table import show_header, show_row
from ergostep.storage.records import AverageRow, ExactRow, HistogramRow
from ergostep.storage.tables import Tables
from tests import inline
from tests.calibration import Score, score

_STUDY = {
    "model": {
        "kind": "overdamped",
        "state": {"x": "2*pi"},
        "potential": "-cos(x) - tilt*x",
        "parameters": {"tilt": 0.5},
    },
    "observables": {
        "variance": "var(cos(x))",
        "ratio": "mean(sin(x))/mean(cos(x))",
        "velocity": "velocity(x)",
        "diffusivity": "diffusivity(x)",
        "Green-Kubo": "green_kubo(cos(x))",
        "response": "response(velocity(x), tilt)",
        "c": "cos(x)",
        "a histogram's bin": "(cos(x) >= 0)*(cos(x) < 0.5)/0.5",
    },
    "histograms": {"c": {"range": [0, 0.5], "bins": 1}},
    "steps": 0.25,
    "burn_in": 20,
}
SIZES = {
    "64 replicas": {"replicas": 64, "time": 250},
    "one trajectory": {"replicas": 1, "time": 16_000},
}


def _scores(seeds: int, only: list[str], size: str) -> dict[str, Score]:
    given: Any = _STUDY["observables"]
    kept = {k: v for k, v in given.items() if not only or k in (*only, *list(given)[-2:])}
    study, rows, bins = inline.study_of(_STUDY | SIZES[size] | {"observables": kept}), [], []
    with TemporaryDirectory() as name:
        inline.solve(study, folder := Path(name))
        truths = {row.observable: row.mean for row in Tables(folder)(ExactRow)}
        for seed in range(seeds):
            inline.estimate(replace(study, seed=seed), folder, folder)
            rows += Tables(folder)(AverageRow)
            bins += Tables(folder)(HistogramRow)
    *names, _, last = study.observables
    found = {n: score([r for r in rows if r.observable == n], [truths[n]] * seeds) for n in names}
    sound = np.array([(b.density - truths[last], b.std_error) for b in bins if b.status.trusted])
    misses, errors = np.abs(sound).T
    width = math.sqrt(np.mean(errors**2) / np.mean(misses**2))
    return found | {last: Score(1 - len(sound) / seeds, float(np.mean(misses < 2 * errors)), width)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("only", nargs="*", help="these quantities, and the histogram")
    arguments = parser.parse_args()
    seeds = arguments.seeds
    show_header(f"Quantities, over {seeds:,} seeds: flagged / covered / width", "quantity", *SIZES)
    with ProcessPoolExecutor(2) as pool:
        columns = list(pool.map(partial(_scores, seeds, arguments.only), SIZES))
    for name in columns[0]:
        show_row([name, *(" / ".join(column[name].cells()) for column in columns)])


if __name__ == "__main__":
    main()
