"""What a reader sees."""

import csv
import html
import re

import pytest

from benchmarks.inline import study_of
from ergostep.records import AverageRow
from ergostep.report.numbers import solved, with_error
from ergostep.report.study_page import write_report
from tests.models import cosine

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
    assert all(link.startswith("data:") for link in re.findall('(?:src|href)="(.*?)"', page))
    pictures = [len(list(folder.glob(f"figures/*.{kind}"))) for kind in ("png", "pdf")]
    assert pictures == [page.count("<figcaption>")] * 2 == [7, 7]
    with (folder / "tables" / "averages.csv").open() as file:
        assert [float(r["mean"]) for r in csv.DictReader(file)] == [
            r.mean for r in tables(AverageRow)
        ]
    assert r"\& 50\%" in (folder / "tables" / "averages.tex").read_text()
