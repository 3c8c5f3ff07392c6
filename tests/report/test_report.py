"""What a reader sees."""

import csv
import html
import re

import numpy as np
import pytest

from ergostep.report.answer import answers, sentence
from ergostep.report.comparison import comparison, known_biases
from ergostep.report.latex import latex
from ergostep.report.numbers import solved, with_error
from ergostep.report.sheets import Sheet
from ergostep.report.study_figures import centred
from ergostep.report.study_page import write_report
from ergostep.storage.records import AverageRow, ReferenceRow, TraceRow
from tests.command import run
from tests.inline import study_of
from tests.models import cosine, on_circle

ALPHABETS = "".join(
    map(chr, [*range(0xA1, 0x180), *range(0x386, 0x3F6), 0x416, 0x4E2D, 0x2080, 0x207B])
)
MARKUP = "<script>$\\x$ & 50%</script>"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.4463899, 0.00123, "-0.4464 ± 0.0012"),
        (1000000.4463, 0.012, "1000000.446 ± 0.012"),
        (1.84e-5, 2e-7, "1.840e-5 ± 2.0e-7"),
        (-1e-9, 0.02, "0.000 ± 0.020"),
    ],
)
def test_numbers_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text


def test_a_solved_value_keeps_only_its_sure_digits():
    assert (solved(0.123456789, 1e-5), solved(1e-14, 1e-13)) == ("0.1235", "0")


def test_the_page_and_its_files(tables_of, tmp_path):
    settings = cosine(observables={MARKUP: "cos(x)"}, burn_in=0, time=5)
    tables = tables_of(settings)
    write_report(study_of(settings), tmp_path)
    folder = tmp_path / "reports" / "study"
    page = (folder / "index.html").read_text()
    assert page.index("Not equilibrated") < page.index("The long-run mean") < page.index("<math")
    assert "<script" not in page
    assert html.escape(MARKUP) in page
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="(.*?)"', page))
    pictures = [len(list(folder.glob(f"figures/*.{kind}"))) for kind in ("png", "pdf")]
    assert pictures == [page.count("<figcaption>")] * 2 == [8, 8]
    with (folder / "tables" / "averages.csv").open() as file:
        assert [float(r["mean"]) for r in csv.DictReader(file)] == [
            r.mean for r in tables(AverageRow)
        ]
    assert r"\& 50\%" in (folder / "tables" / "averages.tex").read_text()


def test_greek_and_other_names_reach_latex_as_ascii():
    assert (
        latex("⟨Δx²⟩ é_β") == r"$\langle$$\Delta$x$^{\mbox{\scriptsize 2}}$$\rangle$ \'{e}\_$\beta$"
    )
    assert latex(ALPHABETS).isascii()


@pytest.mark.browser
def test_tables_compile_under_pdflatex(tmp_path):
    rows = [
        ReferenceRow(observable=name, mean=1.0, error=0.1) for name in (MARKUP, "*[a]", *ALPHABETS)
    ]
    table = Sheet(ReferenceRow, rows, 0.95).files["reference.tex"]
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}{table}\\end{{document}}"
    )
    assert "Output written" in run("pdflatex", "-halt-on-error", "a.tex", cwd=tmp_path, input="")


def test_plus_minus_is_half_the_interval_in_cards_and_tables(tables_of, tmp_path):
    settings = cosine(schemes=["euler", "heun"], reference=False, confidence=0.9)
    (answer,) = answers(tables_of(settings))
    write_report(study_of(settings), tmp_path)
    page = (tmp_path / "reports/study/index.html").read_text()
    assert f'"value">{answer.value}<' in page
    assert f"<td>{answer.value}</td>" in page
    assert page.index("work to reach") < page.index("<img") < page.index("Talay and L. Tubaro")


def test_a_well_across_the_cut_is_drawn_whole():
    x = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    moved = centred(x, np.exp(9 * np.cos(x)), 2 * np.pi)
    assert np.allclose(np.cos(moved), np.cos(x))
    assert moved[0] == pytest.approx(0, abs=1e-6) and moved.min() == pytest.approx(-np.pi)


def test_the_trace_shows_the_transient_in_the_burn_in(tables_of):
    rows = tables_of(on_circle("-x", 1, "x", "real", start={"x": 30}, steps=0.1))(TraceRow)
    assert rows[0].mean > 10
    assert all(row.discarded == (row.time < 20) for row in rows)
    assert max(abs(row.mean) for row in rows if not row.discarded) < 0.5


def test_a_known_bias_is_stated_for_one_scheme(tables_of):
    model = {"kind": "overdamped", "state": {"x": "real"}, "potential": "x^2/2"}
    settings = {"model": model, "observables": {"a": "x^2"}, "steps": [0.2, 0.1], "time": 20}
    tables = tables_of(settings | {"schemes": "euler"})
    assert list(known_biases(tables)) == [
        "The bias in a is, to leading order, 0.5 step with euler."
    ]
    assert comparison(tables, "a")[1][0][:3] == ["euler", "1", "0.5 step"]


def test_a_sentence_leaves_a_files_name_as_it_is():
    assert sentence("cu_1.log has 2 runs") == "cu_1.log has 2 runs."
    assert sentence("diverged: at once") == "Diverged: at once."
