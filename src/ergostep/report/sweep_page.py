"""The overview of a sweep: means and biases against each parameter."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ergostep.records import SWEEP_TABLES, BudgetRow, ExtrapolationRow
from ergostep.report.answer import answers, warnings
from ergostep.report.canvas import GREY, Plot, render, short, slugs, styles
from ergostep.report.pages import tidy, write_page
from ergostep.report.study_figures import column
from ergostep.report.study_page import PLOTTED, reproduction
from ergostep.study.load import resolve
from ergostep.study.study import StudyFile
from ergostep.tables import Tables

_Point = tuple[dict[str, float], Tables]
"""The swept parameters' values, and the study's tables there."""


def write_sweep_report(files: Sequence[StudyFile], root: Path) -> None:
    stem, folder = files[0].stem, root / "reports" / files[0].stem
    tidy(root, stem, SWEEP_TABLES, [file.name for file in files])
    points = [(dict(file.point), Tables(root / "results" / file.name)) for file in files]
    write_page(
        "sweep.html",
        folder / "index.html",
        title=stem,
        warnings=resolve(files[0]).warnings,
        parameters=list(points[0][0]),
        pictures=list(render(list(_plots(points)), folder / "figures").values()),
        points=[
            (file.name.partition("/")[2], answers(tables), len(warnings(tables)))
            for file, (_, tables) in zip(files, points, strict=True)
        ],
        **reproduction(files[0]),
    )


def _plots(points: Sequence[_Point]) -> Iterator[Plot]:
    parameters, tables = points[0]
    pairs = {f"{name} {p}": (name, p) for name in tables.observables[:PLOTTED] for p in parameters}
    for label, subject in slugs(pairs).items():
        name, parameter = pairs[label]
        for kind, title in (("mean", "Mean"), ("sweep_bias", "Bias")):
            draw = partial(_draw, points, kind, name, parameter)
            yield Plot(kind, subject, draw, f"{title} of {name}")


def _lines(points: Sequence[_Point], parameter: str) -> dict[str, list[_Point]]:
    """The points along `parameter`, for each setting of the others."""
    lines: dict[str, list[_Point]] = {}
    for point in sorted(points, key=lambda point: point[0][parameter]):
        others = ", ".join(f"{p} = {v:.14g}" for p, v in point[0].items() if p != parameter)
        lines.setdefault(others, []).append(point)
    return lines


def _draw(points: Sequence[_Point], kind: str, name: str, parameter: str, axes: Axes) -> None:
    methods, largest = points[0][1].methods, points[0][1](BudgetRow)[0].step
    record: Any = ExtrapolationRow if kind == "mean" else BudgetRow
    for others, line in _lines(points, parameter).items():
        x = np.array([values[parameter] for values, _ in line])
        for key, look in styles(methods).items():
            rows = [tables(record, method=key, observable=name)[0] for _, tables in line]
            y = column(rows, "mean" if kind == "mean" else "step_bias")
            bars = column(rows, "ci_high") - y if kind == "mean" else None
            joined = kind != "mean" or not line[0][1].references[name].source
            axes.errorbar(
                x, y, bars, linewidth=0.8, linestyle="-" * joined, label=short(key.label), **look
            )
            if any(flagged := [not row.status.trusted for row in rows]):
                axes.plot(
                    x[flagged], y[flagged], "x", color="black", markersize=10, label="has a warning"
                )
            if others and key == methods[0]:
                place: Any = {"textcoords": "offset points", "ha": "right", "fontsize": 7}
                axes.annotate(short(others), (x[-1], y[-1]), (-4, 6), **place)
        references = [tables.references[name] for _, tables in line]
        if kind == "mean" and any(row.source for row in references):
            axes.plot(
                x, column(references, "mean"), "--", color=GREY, linewidth=1, label="reference"
            )
    axes.set(
        xlabel=short(parameter),
        ylabel="value at step 0" if kind == "mean" else f"bias at step {largest:g}",
        title=short(name),
    )
