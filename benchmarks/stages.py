"""Single stages on one core: control variates, grid solves, compilation and reading series."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.table import show_header, show_row
from ergostep.storage.records import AverageRow, CostRow, ExactRow, ReferenceRow
from ergostep.storage.tables import read_rows
from tests import inline

_COSINE = inline.settings_of("cosine", observables={"cos": "cos(x)"}, steps=0.05)


def _seconds(action: Callable[[], object]) -> str:
    began = time.perf_counter()
    action()
    return f"{time.perf_counter() - began:.1f} s"


def _simulated(folder: Path, **changes: Any) -> tuple[AverageRow, float]:
    """The average, and the seconds that it took."""
    study = inline.study_of(_COSINE | changes)
    inline.solve(study, folder)
    inline.estimate(study, folder, folder)
    return read_rows(folder, AverageRow)[0], read_rows(folder, CostRow)[0].seconds


def _control_variates(folder: Path) -> None:
    (plain, plain_seconds), (controlled, seconds) = (
        _simulated(folder, schemes="euler", replicas=4096, control_variates=on)
        for on in (False, True)
    )
    gain = (plain.std_error / controlled.std_error) ** 2
    at_equal_cost = gain * plain_seconds / seconds
    text = f"{gain:.0f} times less variance, {at_equal_cost:.0f} times at equal processor time"
    show_row(["control variates, `cosine`, `euler` at step 0.05", text])
    found, seconds = _simulated(folder, schemes="taylor2", time=5e5, control_variates=True)
    bias = found.mean - read_rows(folder, ReferenceRow)[0].mean
    text = f"{bias:.2e} ± {found.std_error:.1e} in {seconds:.0f} s"
    show_row(
        [
            "the same: the bias of `taylor2`",
            f"{text} (exact: {read_rows(folder, ExactRow)[0].bias:.2e})",
        ]
    )


def _solves(folder: Path) -> None:
    swirl = inline.study_of(inline.settings_of("swirl"))
    show_row(
        [
            "reference, exact biases and expansions of `swirl`",
            _seconds(lambda: inline.solve(swirl, folder)),
        ]
    )
    model = inline.settings_of("rotors")["model"] | {"parameters": {"N": 3}}
    model["potential"] += " - cos(x[1])"
    chain = inline.study_of(
        _COSINE | {"model": model, "observables": {"end": "cos(x[3])"}, "schemes": "euler"}
    )
    seconds = _seconds(lambda: inline.solve(chain, folder))
    show_row(
        [
            "reference on a three-dimensional torus",
            f"{seconds}, error {read_rows(folder, ReferenceRow)[0].error:.0e}",
        ]
    )


def _series(folder: Path) -> None:
    values = np.random.default_rng(0).normal(size=(100_000, 2))
    rows = "".join(f"{i},{a:.6f},{b:.6f}\n" for i, (a, b) in enumerate(values))
    (folder / "a.csv").write_text("time,a,b\n" + 100 * rows)
    study = inline.study_of({"series": {"file": "a.csv", "step": 0.1}}, folder)
    inline.solve(study, folder)
    show_row(
        [
            "ten million rows of CSV, three columns",
            _seconds(lambda: inline.estimate(study, folder, folder)),
        ]
    )


def main() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    show_header("Single stages", "stage", "result")
    for measure in (_control_variates, _solves, _series):
        with TemporaryDirectory() as folder:
            measure(Path(folder))


if __name__ == "__main__":
    main()
