"""The look that all figures share, and how they are saved."""

import base64
import itertools
import math
import multiprocessing
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import seaborn as sns
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ergostep.files import atomic
from ergostep.records import MethodKey
from ergostep.report.captions import CAPTIONS

# Okabe and Ito's colours, then Tol's: all stay apart under the common colour blindnesses.
COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#332288",
    "#882255",
    "#999933",
    "#000000",
]
MARKERS = "osD^vP<X>*hp"
GREY = "0.45"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: Any = {
    **sns.axes_style("whitegrid", {"grid.color": "0.92", "axes.edgecolor": "0.6"}),
    **sns.plotting_context("paper", font_scale=1.15),
    "font.family": "DejaVu Sans",
    # Users' names are text, whatever dollar signs they hold.
    "text.parse_math": False,
    "lines.markersize": 5,
    "axes.formatter.useoffset": False,
}


@dataclass(frozen=True)
class Plot:
    kind: str
    subject: str
    """Safe in a file name."""
    draw: Callable[[Axes], None]
    title: str = ""

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.subject}"


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    address: str
    """The image itself, so that a page needs no other file."""


def picture(folder: Path, name: str, title: str) -> Picture:
    data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    return Picture(name, title, CAPTIONS[name.partition("-")[0]], f"data:image/png;base64,{data}")


def slugs(names: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "x"
        options = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        found[name] = next(s for s in options if s.lower() not in map(str.lower, found.values()))
    return found


def styles(keys: Sequence[MethodKey]) -> dict[MethodKey, dict[str, Any]]:
    """A scheme keeps one colour, and each of its noises has a marker."""
    schemes = list(dict.fromkeys(key.scheme for key in keys))
    return {
        key: {
            "color": COLOURS[schemes.index(key.scheme) % len(COLOURS)],
            "marker": MARKERS[i % len(MARKERS)],
        }
        for i, key in enumerate(keys)
    }


def short(name: str, most: int = 32) -> str:
    """A leading underscore would hide a legend's entry."""
    name = name if len(name) <= most else f"{name[: most - 1]}…"
    return f" {name}" if name.startswith("_") else name


def _tick(value: float, _: object) -> str:
    exponent = math.floor(math.log10(value) + 1e-9)
    if -4 < exponent < 4:
        return f"{value:g}"
    lead = round(value / 10.0**exponent, 1)
    return f"{'' if lead == 1 else f'{lead:g}×'}10{str(exponent).translate(_SUPERSCRIPTS)}"


def _finish(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = sorted(axis.get_view_interval())
            subs = (
                (1,)
                if high > 150 * low
                else (1, 2, 5)
                if high > 4 * low
                else (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8)
            )
            axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=9))
            axis.set_major_formatter(ticker.FuncFormatter(_tick))
            axis.set_minor_locator(ticker.NullLocator())
    if axes.get_legend():
        axes.get_legend().remove()  # type: ignore[union-attr]
    entries = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    figure: Any = axes.figure
    if entries:
        columns = min(len(entries), 3 if max(map(len, entries)) <= 17 else 2)
        figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(entries) / columns))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )


def _save(plot: Plot, folder: Path) -> None:
    # A glyph that the font lacks, or a log axis with nothing on it, is no reason to alarm.
    with rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=(5.2, 3.3), layout="constrained")
        axes = figure.subplots()
        plot.draw(axes)
        _finish(axes)
        with atomic(folder / f"{plot.name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=160, pil_kwargs={"compress_level": 4})
        figure.set_layout_engine("none")
        with atomic(folder / f"{plot.name}.pdf") as scratch:
            figure.savefig(scratch, format="pdf", metadata={"CreationDate": None})


def _save_some(plots: Sequence[Plot], folder: Path) -> None:
    for plot in plots:
        _save(plot, folder)


def render(plots: Sequence[Plot], folder: Path, workers: int = 1) -> dict[str, Picture]:
    """Save each plot as PNG and PDF. A second worker takes half of them."""
    folder.mkdir(parents=True, exist_ok=True)
    if workers > 1 and len(plots) > 1 and multiprocessing.get_start_method() == "fork":
        with ProcessPoolExecutor(1) as pool:
            other = pool.submit(_save_some, plots[1::2], folder)
            _save_some(plots[::2], folder)
            other.result()
    else:
        _save_some(plots, folder)
    return {plot.name: picture(folder, plot.name, plot.title) for plot in plots}
