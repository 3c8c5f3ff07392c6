"""The report of one study."""

import math
import platform
import shlex
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ergostep.records import (
    RECORDS,
    STUDY_TABLES,
    BudgetRow,
    ClaimRow,
    CostRow,
    FieldRow,
    HistogramRow,
    ModelRow,
    R,
    ReferenceRow,
)
from ergostep.report import mathml
from ergostep.report.adjusting import adjusting
from ergostep.report.answer import answers, next_step, sentence, tally, warnings
from ergostep.report.canvas import Picture, Plot, render, slugs
from ergostep.report.claim_figures import claim_plots
from ergostep.report.claims_page import claim_sections
from ergostep.report.histogram_figures import histogram_plots
from ergostep.report.numbers import duration
from ergostep.report.pages import tidy, write_page
from ergostep.report.safe import safe_steps
from ergostep.report.sheets import LAYOUTS, Sheet
from ergostep.report.study_figures import Figures, acceptance_plot, field_plot
from ergostep.study.study import AnyStudy, ModelStudy, StudyFile
from ergostep.tables import Tables

PLOTTED = 12


def write_report(study: AnyStudy, root: Path, workers: int = 1) -> None:
    tables, folder = (
        Tables(root / "results" / study.name),
        root / "reports" / study.name,
    )
    checked = isinstance(study, ModelStudy) and bool(study.claims)
    tidy(root, study.name, RECORDS if checked else STUDY_TABLES)
    claims = tables(ClaimRow) if checked else []

    plots = list(_plots(study, tables))
    if checked:
        plots += [(("claim", claim), plot) for claim, plot in claim_plots(tables)]
    rendered = render([plot for _, plot in plots], folder / "figures", workers)
    pictures: dict[str, dict[str, list[Picture]]] = {"observable": {}, "claim": {}, "model": {}}
    for (section, name), plot in plots:
        pictures[section].setdefault(name, []).append(rendered[plot.name])

    sheets = {
        record.table: Sheet(record, _by_observable(tables, record))
        for record in LAYOUTS
        if checked or record is not ClaimRow
    }
    for sheet in sheets.values():
        sheet.save(folder / "tables")
    failed = [f"{tally(claims)} See the claims below."] * any(r.verdict == "fails" for r in claims)
    write_page(
        "study.html",
        folder / "index.html",
        title=study.name,
        study=study,
        answers=answers(tables),
        warnings=[*study.warnings, *warnings(tables), *failed],
        safe_steps=list(safe_steps(tables)),
        series=[
            (_shown(file.path, study.file.folder), file) for file in getattr(study, "files", [])
        ],
        next_step=next_step(tables),
        confidence=f"{100 * study.confidence:g}%",
        model=_model(study, tables) if isinstance(study, ModelStudy) else None,
        pictures=pictures,
        unplotted=max(0, len(tables.observables) - PLOTTED),
        adjusting={name: list(adjusting(tables, name)) for name in pictures["observable"]},
        advice=list(_advice(tables)),
        sheets=sheets,
        claims=claim_sections(claims, pictures["claim"]),
        tally=tally(claims),
        seconds=duration(math.fsum(row.seconds for row in tables(CostRow))),
        **reproduction(study.file, commands=bool(getattr(study, "runs", None))),
    )


def _shown(path: Path, folder: Path) -> Path:
    return path.relative_to(folder.resolve()) if path.is_relative_to(folder.resolve()) else path


def _by_observable(tables: Tables, record: type[R]) -> list[R]:
    """Each observable's rows together, so that schemes can be compared."""
    order = {observable: i for i, observable in enumerate(tables.observables)}
    return sorted(tables(record), key=lambda row: order.get(getattr(row, "observable", ""), 0))


def _plots(study: AnyStudy, tables: Tables) -> Iterator[tuple[tuple[str, str], Plot]]:
    """Each with its section of the page and its place there."""
    if any(row.acceptance >= 0 for row in tables(CostRow)):
        yield ("model", "acceptance"), acceptance_plot(tables)
    names = [c.name for c in study.model.coordinates] if isinstance(study, ModelStudy) else []
    for name, subject in slugs(tables.observables[:PLOTTED]).items():
        yield from ((("observable", name), plot) for plot in Figures(tables, name).plots(subject))
        bins = tables(HistogramRow, observable=name)
        yield from ((("observable", name), plot) for plot in histogram_plots(subject, bins))
        fields = tables(FieldRow, observable=name)
        if not all(math.isnan(row.psi) for row in fields):
            yield ("observable", name), field_plot("psi", subject, fields, names, name)
    if rows := tables(FieldRow):
        fields = tables(FieldRow, observable=rows[0].observable)
        yield ("model", "density"), field_plot("density", "model", fields, names, "")


def _model(study: ModelStudy, tables: Tables) -> dict[str, Any]:
    spec, (hormander,), reference = study.written, tables(ModelRow), tables(ReferenceRow)[0]
    remarks = [sentence(hormander.description or "")]
    if not study.model.on_torus:
        remarks.append(
            "The theory is proved on the torus. This model has a coordinate on a line or between "
            "walls, so it lies outside what is proved: results rest on the stationary law having "
            "light tails, and on the scheme staying stable."
        )
    if math.isnan(reference.spectral_gap) and not reference.status.faults_model:
        remarks.append(
            "There is no spectral gap to check the run's length against "
            f"({reference.note or reference.status}). Mixing is judged from the runs alone."
        )
    if study.control_variates:
        remarks.append("Control variates lower the statistical error, and leave the bias as it is.")
    return {
        "equations": list(mathml.equations(spec.model)),
        "parameters": [
            mathml.parameter(name, text) for name, text in spec.model.parameters.items()
        ],
        "state": [
            (name, mathml.extent(given))
            for name, given in (
                spec.model.state | ({"t": spec.model.period} if spec.model.period else {})
            ).items()
        ],
        "observables": [
            (name, mathml.formula(entry.formula)) for name, entry in spec.observables.items()
        ],
        "own_schemes": {
            entry.scheme: [*(f"memory {k} = {v}" for k, v in entry.memory.items()), *entry.stages]
            for entry in spec.schemes
            if entry.stages
        },
        "remarks": remarks,
    }


def _advice(tables: Tables) -> Iterator[str]:
    """For each error that dominates somewhere at the smallest step."""
    finest = {(r.method, r.observable): r for r in tables(BudgetRow) if r.dominant}
    for dominant, advice in {r.dominant: r.advice for r in finest.values()}.items():
        places = [
            f"{name} ({key.label})" for (key, name), r in finest.items() if r.dominant == dominant
        ]
        where = (
            "everywhere"
            if len(places) == len(finest)
            else f"for {', '.join(places[:4])}{' and others' * (len(places) > 4)}"
        )
        yield (
            f"At the smallest step, the {dominant} error dominates {where}. To lower it, {advice}."
        )


def reproduction(study_file: StudyFile, *, commands: bool = False) -> dict[str, Any]:
    file = f"{study_file.stem}.yaml"
    return {
        "file": file,
        "text": study_file.text,
        "command": f"ergostep run {shlex.quote('./' * file.startswith('-') + file)}"
        + " --allow-commands" * commands,
        "software": f"Python {platform.python_version()} on {platform.machine()}, "
        + ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "snakemake")),
    }
