"""Extreme but valid input costs neither the answer nor the report."""

import math

import pytest

from ergostep.faults import FaultWarning
from ergostep.report import canvas
from ergostep.report.numbers import percent, solved, with_error
from ergostep.report.study_page import write_report
from ergostep.status import Cause
from ergostep.storage.records import AverageRow, ExtrapolationRow, HistogramRow
from tests.inline import study_of

COSINE = {
    "model": {"kind": "overdamped", "state": {"x": "2*pi"}, "potential": "cos(x)"},
    "observables": {"c": "cos(x)"},
    "steps": [0.2, 0.1, 0.05],
    "time": 200,
    "reference": False,
}
COSINE_MEAN = -0.4463899659


def page_of(settings, root):
    write_report(study_of(settings, root), root)
    return (root / "reports/study/index.html").read_text(encoding="utf-8")


def test_numbers_at_the_ends_of_floating_point_are_printed():
    assert solved(2e8, 0.0) == solved(2e8, 1e-320)
    assert float(solved(2e8, 0.0)) == 2e8
    assert with_error(1.7e308, 1e307).startswith("1.70e308")


def test_a_confidence_keeps_its_digits():
    assert [percent(0.95), percent(0.999)] == ["95%", "99.9%"]


def test_a_figure_that_fails_is_left_out_with_a_note(tables_of, tmp_path, monkeypatch):
    tables_of(COSINE)
    monkeypatch.setattr(canvas, "figure_of", lambda plot: 1 / 0)
    with pytest.warns(FaultWarning):
        page = page_of(COSINE, tmp_path)
    assert "could not be drawn" in page
    assert "-0.4" in page.replace("−", "-")


def test_histograms_of_a_constant_and_over_all_floats(tables_of):
    settings = COSINE | {
        "observables": {"c": "cos(x)", "one": "cos(x)^2 + sin(x)^2"},
        "histograms": {"c": {"range": [-1e308, 1e308]}, "one": {}},
        "confidence": 1 - 2**-53,
    }
    tables = tables_of(settings)
    (limit,) = tables(ExtrapolationRow, observable="c")
    assert abs(limit.mean - COSINE_MEAN) < 4 * limit.std_error
    assert math.isfinite(limit.ci_high)
    assert {row.observable for row in tables(HistogramRow)} == {"one"}
    assert any("histogram of c is left out" in text for text in study_of(settings).warnings)


@pytest.mark.parametrize("size", ["1e300", "1e-300"])
def test_a_spread_whose_square_is_no_number_is_flagged_as_such(tables_of, size):
    tables = tables_of(COSINE | {"observables": {"c": f"{size}*cos(x)"}})
    assert {row.status.cause for row in tables(AverageRow)} == {Cause.NOT_FINITE}
