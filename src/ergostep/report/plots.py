"""Which figures a study's tables give, and which of them come first."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ergostep.report.canvas import Plot, slugs
from ergostep.report.claim_figures import claim_plots
from ergostep.report.histogram_figures import histogram_plots
from ergostep.report.study_figures import Figures, acceptance_plot, field_plot
from ergostep.storage.records import ClaimCurveRow, CostRow, FieldRow, HistogramRow, ModelRow
from ergostep.storage.tables import Tables

PLOTTED, DIAGNOSED = 50, 12
"""How many observables a page has the two main figures of, and how many it has all of."""
# Psi grows as the exponential of a barrier, and no axis reaches the end of floating point.
_LARGEST_PSI = 1e300


@dataclass(frozen=True)
class Placed:
    section: str
    """main, more, model or claim."""
    name: str
    """Of the observable, the claim, or the model's figure."""
    plot: Plot


def study_plots(tables: Tables) -> Iterator[Placed]:
    (model,), simulated = tables(ModelRow), bool(tables(CostRow))
    main = ("extrapolation", "bias" if simulated else "trace", "histogram", "free_energy")
    if any(row.acceptance >= 0 for row in tables(CostRow)):
        yield Placed("model", "acceptance", acceptance_plot(tables))
    for name, subject in slugs(tables.observables).items():
        plots = [*Figures(tables, name).plots(subject)]
        plots += histogram_plots(subject, tables(HistogramRow, observable=name))
        sizes = [abs(r.psi) for r in tables(FieldRow, observable=name) if not math.isnan(r.psi)]
        if sizes and max(sizes) < _LARGEST_PSI:
            plots.append(field_plot("psi", subject, tables(FieldRow, observable=name), model, name))
        first = [p for p in plots if p.kind in main and p.subject == subject][:4]
        # Where nothing could be averaged, the data show why.
        first = first if len(first) > 1 else plots[:2]
        yield from (Placed("main" if plot in first else "more", name, plot) for plot in plots)
    if rows := tables(FieldRow):
        fields = tables(FieldRow, observable=rows[0].observable)
        yield Placed("model", "density", field_plot("density", "model", fields, model, ""))
    if tables.has(ClaimCurveRow.table):
        yield from (Placed("claim", claim, plot) for claim, plot in claim_plots(tables))


def page_plots(tables: Tables) -> list[Placed]:
    most = {"main": tables.observables[:PLOTTED], "more": tables.observables[:DIAGNOSED]}
    return [p for p in study_plots(tables) if p.name in most.get(p.section, [p.name])]
