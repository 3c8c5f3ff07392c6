"""Tables keep their values, their provenance and their nulls."""

import math

import pytest

from ergostep import Results, RunError
from ergostep.status import Cause, Status
from ergostep.storage import tables
from ergostep.storage.records import CostRow, ReferenceRow


def test_round_trip(tmp_path):
    status = Status(Cause.UNRESOLVED, "a reason: with a colon")
    row = ReferenceRow(observable="é", mean=0.1 + 0.2, error=math.inf, status=status)
    folder = tmp_path / "results" / "a"
    tables.write_table(folder, ReferenceRow, [row], {"study": "a", "seed": 2**70})
    frame = Results("a", tmp_path).table("reference")
    assert (frame["observable"][0], frame["mean"][0]) == ("é", 0.1 + 0.2)
    assert frame["status"][0] == "unresolved: a reason: with a colon"
    assert tables.read_table(folder, "reference")["error"].null_count == 1
    assert {"format_version": 2, "study": "a", "seed": 2**70}.items() <= frame.attrs.items()
    (read,) = tables.read_rows(folder, ReferenceRow)
    assert (read.mean, read.status) == (row.mean, status)
    assert math.isnan(read.error)


def test_a_later_format_is_refused(tmp_path):
    tables.write_table(tmp_path, CostRow, [], {"format_version": tables.FORMAT_VERSION + 1})
    with pytest.raises(RunError, match="later ergostep"):
        tables.read_table(tmp_path, "cost")
