"""The figures of a histogram: the distribution, its error, and the free energy."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes

from ergostep.files import digest
from ergostep.report.canvas import Plot, short
from ergostep.report.study_figures import column
from ergostep.storage.records import HistogramRow
from ergostep.storage.tables import grouped

_MOST_METHODS = 3
_TITLES = {
    "histogram": "Distribution",
    "histogram_error": "Difference from the truth",
    "free_energy": "Free energy",
}


def histogram_plots(subject: str, rows: Sequence[HistogramRow]) -> Iterator[Plot]:
    methods = grouped([row for row in rows if row.density >= 0], "method")
    for k, ((key,), own) in enumerate(list(methods.items())[:_MOST_METHODS]):
        known = any(row.reference >= 0 for row in own)
        for kind, title in _TITLES.items():
            if kind == "histogram_error" and not known:
                if len({row.step for row in own}) < 2:
                    continue
                title = "Difference from the smallest step"
            yield Plot(
                kind,
                f"{subject}-{k + 1}" if k else subject,
                partial(_draw, kind, own, key.label),
                title,
                digest(own),
            )


def _draw(kind: str, rows: Sequence[HistogramRow], label: str, axes: Axes) -> None:
    steps = list(grouped(rows, "step").values())
    x = (column(steps[0], "low") + column(steps[0], "high")) / 2
    truth = column(steps[0], "reference")
    known = np.isfinite(truth).any()
    base = truth if known else column(steps[-1], "density")
    for own, colour in zip(steps, sns.color_palette("crest", len(steps)), strict=True):
        y, error = column(own, "density"), column(own, "std_error")
        if kind == "free_energy":
            y, error = -np.log(np.where(y > 0, y, np.nan)), error / np.where(y > 0, y, np.nan)
        y = y - base if kind == "histogram_error" else y
        axes.errorbar(
            x, y, error, label=f"step {own[0].step:g}", marker="o", ms=2.5, lw=0.8, color=colour
        )
    if kind == "histogram_error":
        axes.axhline(0, color="0.15", linewidth=0.8)
    elif known:
        least = min((row.density for row in rows if row.density > 0), default=0)
        curve = (
            -np.log(np.where(truth > least / 10, truth, np.nan)) if kind == "free_energy" else truth
        )
        axes.plot(x, curve, "--", color="0.15", linewidth=1, label="reference", zorder=3)
    against = "reference" if known else "that at the smallest step"
    names = {"histogram": "density", "free_energy": "−log(density)"}
    axes.set(
        xlabel=short(rows[0].observable),
        ylabel=names.get(kind, f"density − {against}"),
        title=short(label),
    )
