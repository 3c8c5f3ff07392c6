"""Tables keep their values, their provenance and their nulls."""

import math

import pytest

from ergostep import Results, RunError, tables


def test_round_trip(tmp_path):
    rows = [{"observable": "é", "mean": 0.1 + 0.2, "error": math.nan, "status": "ok"}]
    tables.write_table(tmp_path / "results" / "a", "reference", rows, {"study": "a", "seed": 2**70})
    frame = Results("a", tmp_path).table("reference")
    assert (frame["observable"][0], frame["mean"][0]) == ("é", 0.1 + 0.2)
    assert tables.read_table(tmp_path / "results" / "a", "reference")["error"].null_count == 1
    assert {"format_version": 1, "study": "a", "seed": 2**70}.items() <= frame.attrs.items()


def test_a_later_format_is_refused(tmp_path):
    tables.write_table(tmp_path, "cost", [], {"format_version": tables.FORMAT_VERSION + 1})
    with pytest.raises(RunError, match="later ergostep"):
        tables.read_table(tmp_path, "cost")
