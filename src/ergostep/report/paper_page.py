"""One report on the claims of several studies."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ergostep.report import mathml
from ergostep.report.answer import tally
from ergostep.report.canvas import Picture, picture
from ergostep.report.claim_figures import claim_plots
from ergostep.report.claim_sections import claim_sections
from ergostep.report.pages import write_page
from ergostep.report.results import Tables
from ergostep.report.sheets import Sheet
from ergostep.resolve.study import ModelStudy
from ergostep.tables import write_table


def write_paper_report(studies: Sequence[ModelStudy], root: Path) -> None:
    rows, pictures = [], dict[str, list[Picture]]()
    for study in studies:
        name = study.source.name
        tables = Tables(root / "results" / name)
        rows += tables("claims")
        for claim, plot in claim_plots(tables):
            drawn = picture(root / "reports" / name / "figures", plot.name, plot.title)
            pictures.setdefault(claim, []).append(replace(drawn, title=f"{name}, {drawn.title}"))
    write_table(
        root / "results" / "paper", "claims", rows, studies[0].provenance | {"study": "paper"}
    )
    write_page(
        "paper.html",
        root / "reports" / "paper" / "index.html",
        title="The theory, measured",
        tally=tally(rows),
        models=[
            (
                s.source.name,
                list(mathml.equations(s.spec.model)),
                mathml.formula(next(iter(s.spec.observables.values())).formula),
            )
            for s in studies
        ],
        claims=claim_sections(rows, pictures),
        sheet=Sheet("claims", rows),
    )
