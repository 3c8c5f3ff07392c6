"""The overview of a sweep: means and biases against each parameter."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

from ergostep.report.answer import answers, warnings
from ergostep.report.canvas import GREY, Plot, render, short, slugs, styles
from ergostep.report.pages import write_page
from ergostep.report.results import Tables, key_of
from ergostep.report.study_figures import column
from ergostep.report.study_page import PLOTTED, reproduction
from ergostep.resolve.study import Source
from ergostep.stages.sweep import column_of
from ergostep.stages.tidy import tidy
from ergostep.status import is_trusted
from ergostep.tables import SWEEP_TABLES, Row, grouped


def write_sweep_report(points: Sequence[Source], root: Path) -> None:
    stem, parameters = points[0].stem, [key for key, _ in points[0].point]
    tables, folder = Tables(root / "results" / stem), root / "reports" / stem
    tidy(root, stem, SWEEP_TABLES, [point.name for point in points])
    plots = list(_plots(tables, parameters))
    rows = []
    for source in points:
        own = Tables(root / "results" / source.name)
        rows.append((source.name.partition("/")[2], answers(own), len(warnings(own))))
    write_page(
        "sweep.html",
        folder / "index.html",
        title=stem,
        parameters=parameters,
        pictures=list(render(plots, folder / "figures").values()),
        points=rows,
        **reproduction(points[0]),
    )


def _plots(tables: Tables, parameters: list[str]) -> Iterator[Plot]:
    pairs = {f"{name} {p}": (name, p) for name in tables.observables[:PLOTTED] for p in parameters}
    for label, subject in slugs(pairs).items():
        name, parameter = pairs[label]
        others = [p for p in parameters if p != parameter]
        for kind, title in (("mean", "Mean"), ("sweep_bias", "Bias")):
            yield Plot(
                kind,
                subject,
                partial(_draw, tables, kind, name, parameter, others),
                f"{title} of {name}",
            )


def _lines(rows: Sequence[Row], along: str, *columns: str) -> Iterator[list[Row]]:
    return (sorted(line, key=lambda row: row[along]) for line in grouped(rows, *columns).values())


def _draw(
    tables: Tables, kind: str, name: str, parameter: str, others: list[str], axes: Axes
) -> None:
    along, fixed, looks = column_of(parameter), list(map(column_of, others)), styles(tables.keys)
    largest = tables("budget")[0]["step"]
    rows = (
        tables("extrapolation", observable=name)
        if kind == "mean"
        else tables("budget", observable=name, step=largest)
    )
    for line in _lines(rows, along, "scheme", "noise", *fixed):
        key, x = key_of(line[0]), column(line, along)
        y = column(line, "mean" if kind == "mean" else "step_bias")
        bars = column(line, "ci_high") - y if kind == "mean" else None
        axes.errorbar(x, y, bars, linewidth=0.8, label=short(key.label), **looks[key])
        doubted = [not is_trusted(row["status"]) for row in line]
        if any(doubted):
            axes.plot(
                x[doubted], y[doubted], "x", color="black", markersize=10, label="has a warning"
            )
        if others and key == tables.keys[0]:
            text = ", ".join(f"{p} = {line[0][c]:g}" for p, c in zip(others, fixed, strict=True))
            axes.annotate(
                short(text),
                (x[-1], y[-1]),
                (-4, 6),
                textcoords="offset points",
                ha="right",
                fontsize=7,
            )
    for line in (
        _lines(tables("reference", observable=name), along, *fixed) if kind == "mean" else ()
    ):
        if any(row["source"] for row in line):
            axes.plot(
                column(line, along),
                column(line, "mean"),
                "--",
                color=GREY,
                linewidth=1,
                label="reference",
            )
    axes.set(
        xlabel=short(parameter),
        ylabel="mean" if kind == "mean" else f"bias at step {largest:g}",
        title=short(name),
    )
