"""The theory's claims: a section for each, and one page for those of several studies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ergostep.report import mathml
from ergostep.report.answer import tally
from ergostep.report.canvas import Picture
from ergostep.report.claim_figures import claim_plots
from ergostep.report.pages import write_page
from ergostep.report.sheets import Sheet
from ergostep.storage.records import ClaimRow
from ergostep.storage.tables import Tables, grouped, write_table
from ergostep.study.study import ModelStudy

_STATEMENTS = {
    "assumption": (
        "Hörmander's condition",
        "The noise is elliptic, or Lie brackets span every direction and the stationary measure "
        "is unique.",
    ),
    "bias": ("Bias", "From any start, the bias of a time average is O(step^p + 1/T)."),
    "mean_square": ("Mean-square error", "The mean-square error is O(step^2p + 1/T)."),
    "paths": ("Single paths", "Almost surely, the error is at most K step^p + C T^(−1/2 + ε)."),
    "decreasing_steps": (
        "Decreasing steps",
        "For order 1, steps that fall as n^(−1/3) and a constant step of N^(−1/3) both give an "
        "error of order N^(−1/3).",
    ),
    "expansion": (
        "The Talay-Tubaro expansion",
        "The bias is a series in the step, so each level of extrapolation gains an order.",
    ),
    "distance": (
        "Stationary measures",
        "The scheme's stationary measure is within O(step^p) of the true one.",
    ),
    "stein": (
        "Stein's identity",
        "Under the scheme's law, the mean of L psi is the bias, and the mean of L f is O(step^p) "
        "for any f.",
    ),
    "variance": (
        "Variance and correlation",
        "The variance is O(1/T) whatever the step, and correlations decay at the spectral gap.",
    ),
    "coverage": (
        "Block intervals",
        "Intervals of 2 and 3 standard errors cover 95% and 99.7% of the time.",
    ),
    "ensemble": (
        "Ensemble averaging",
        "An ensemble's error has three parts, set by the time, the step and its size.",
    ),
}


@dataclass(frozen=True)
class Section:
    title: str
    statement: str
    sheet: Sheet
    pictures: Sequence[Picture]


def claim_sections(
    rows: Sequence[ClaimRow], pictures: Mapping[str, Sequence[Picture]], confidence: float
) -> list[Section]:
    hidden = ("status",) if len({row.study for row in rows}) > 1 else ("status", "study")
    return [
        Section(
            *_STATEMENTS[claim], Sheet(ClaimRow, group, confidence, hidden), pictures.get(claim, [])
        )
        for (claim,), group in grouped(rows, "claim").items()
    ]


def write_paper_report(studies: Sequence[ModelStudy], root: Path) -> None:
    rows, pictures = [], dict[str, list[Picture]]()
    for study in studies:
        name = study.name
        tables = Tables(root / "results" / name)
        rows += tables(ClaimRow)
        for claim, plot in claim_plots(tables):
            path = root / "reports" / name / "figures" / f"{plot.name}.png"
            png = path.read_bytes() if path.exists() else b""
            pictures.setdefault(claim, []).append(Picture(plot.name, f"{name}, {plot.title}", png))
    write_table(
        root / "results" / "paper", ClaimRow, rows, studies[0].provenance | {"study": "paper"}
    )
    write_page(
        "paper.html",
        root / "reports" / "paper" / "index.html",
        title="The theory, measured",
        tally=tally(rows),
        models=[
            (
                s.name,
                list(mathml.equations(s.written.model)),
                mathml.formula(next(iter(s.written.observables.values())).formula),
            )
            for s in studies
        ],
        claims=claim_sections(rows, pictures, studies[0].confidence),
        sheet=Sheet(ClaimRow, rows, studies[0].confidence),
    )
