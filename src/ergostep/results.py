"""`Results`: a finished study's tables and figures."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ergostep.errors import RunError, suggest
from ergostep.report.index_page import overview
from ergostep.report.pages import markup
from ergostep.storage.parquet import about_of
from ergostep.storage.records import RECORDS
from ergostep.storage.tables import Folder, Memory, Tables, read_table
from ergostep.study.settings import point_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ergostep.report.canvas import Plot


@dataclass(frozen=True)
class Results:
    """A finished study, also one that was run from the command line.

    `out` is the folder that holds `results` and `reports`. A point of a sweep is named as its
    folder is, as in "washboard/tilt=0.5".
    """

    name: str
    out: str | Path = "."
    _folder: Folder = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_folder", Path(self.out).absolute() / "results" / self.name)

    @property
    def report(self) -> Path:
        """The path of the report."""
        if isinstance(self._folder, Memory):
            raise RunError(f"{self.name}: `compute` writes no report. Use `run` for one.")
        return (
            self._folder.parents[len(Path(self.name).parts)] / "reports" / self.name / "index.html"
        )

    def table(self, name: str) -> pd.DataFrame:
        """A table such as "extrapolation", with its provenance in `attrs`."""
        if name not in RECORDS:
            raise KeyError(f"'{name}' is not a table. {suggest(name, RECORDS)}")
        frame = (table := read_table(self._folder, name)).to_pandas()
        frame.attrs = about_of(table)
        return frame

    @property
    def figures(self) -> list[str]:
        """The names of its figures, such as "bias-energy"."""
        return list(self._plots())

    def figure(self, name: str) -> "Figure":
        """One of `figures`, as a new matplotlib figure that is yours to change."""
        from ergostep.report.canvas import figure_of

        if name not in (plots := self._plots()):
            raise KeyError(f"'{name}' is not a figure. {suggest(name, plots)}")
        return figure_of(plots[name])

    def _plots(self) -> dict[str, "Plot"]:
        # They need seaborn, which is slow to load.
        from ergostep.report.plots import study_plots
        from ergostep.report.sweep_page import sweep_plots

        table = read_table(self._folder, "reference")
        columns = table.column_names[: table.column_names.index("observable")]
        if not columns:
            return {each.plot.name: each.plot for each in study_plots(Tables(self._folder))}
        names = [column.removeprefix("parameter_") for column in columns]
        rows = dict.fromkeys(tuple(row.values()) for row in table.select(columns).to_pylist())
        points = [dict(zip(names, row, strict=True)) for row in rows]
        plots = sweep_plots([(p, Tables(self._folder / point_name(p.items()))) for p in points])
        return {plot.name: plot for plot in plots}

    def _repr_html_(self) -> str:
        return markup(
            "notebook.html", title=self.name, equations=[], text="", **overview(self._folder)
        )


def in_memory(name: str, tables: Memory) -> Results:
    object.__setattr__(results := Results(name), "_folder", tables)
    return results
