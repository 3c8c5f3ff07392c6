"""Series from other simulators, in files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from ergostep import StudyError
from ergostep.status import OK, Cause
from ergostep.storage.records import AverageRow, ExtrapolationRow

VALUES = np.round(lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=20_000)), 6)


def text(separator=",", header="time{}energy\n"):
    rows = (f"{i / 10:.1f}{separator}{value:.6f}\n" for i, value in enumerate(VALUES))
    return header.format(separator) + "".join(rows)


CLEAN = text()
FILES = {
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "wide.tsv": text("\t").replace("\n", "\r\n").encode("utf-16"),
    "german.csv": text(";").replace(".", ",").encode(),
    "titled.csv": b"Run 7 of 21 December\n\n" + CLEAN.replace("\n5.0,", "\n\n,\n5.0,").encode(),
    "units.csv": text(",", "time,energy\n-,-\n").encode(),
    "cut.csv": CLEAN.encode() + b"2000.0,0.12",
    "columns.dat": text("   ", "# fix 1\n# time energy\n").encode(),
    "gromacs.xvg": text(" ", '# gmx\n@ title "E"\n@ s0 legend "energy"\n').encode(),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
}


@pytest.fixture
def average_of(tables_of, tmp_path):
    def read(name, raw=None, column="energy"):
        if raw is not None:
            (tmp_path / name).write_bytes(raw)
        settings = {"series": {"file": name, "step": 0.1}, "observables": {"e": column}}
        (row,) = tables_of(settings | {"burn_in": 0})(AverageRow)
        return row.mean, row.std_error, row.time

    return read


@pytest.mark.parametrize("name", FILES)
def test_text_files_give_the_clean_result(average_of, name):
    assert average_of(name, FILES[name]) == average_of("clean.csv", CLEAN.encode())


def test_binary_files_give_the_clean_result(average_of, tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    pd.DataFrame({"energy": VALUES}).to_parquet(tmp_path / "a.parquet")
    clean = average_of("clean.csv", CLEAN.encode())
    assert average_of("a.npy", column=1) == average_of("a.parquet") == clean
    assert clean[0] == pytest.approx(VALUES.mean(), abs=1e-14)
    assert clean[1] == pytest.approx(2 / np.sqrt(len(VALUES)), rel=0.2)


@pytest.mark.parametrize("row", ["5.0,nan", "5.0,oops", "5.0", "5.0,1,2", "5.0,#N/A"])
def test_a_bad_row_is_named(average_of, row):
    with pytest.raises(StudyError, match=r"bad\.csv, line 52"):
        average_of("bad.csv", CLEAN.replace("\n5.0,", f"\n{row}\n5.0,").encode())


@pytest.mark.parametrize("row", [",1", "n/a,1"])
def test_a_bad_first_row_is_not_taken_for_the_header(average_of, row):
    with pytest.raises(StudyError, match=r"bad\.csv, line 2"):
        average_of("bad.csv", text(",", f"time,energy\n{row}\n").encode(), "time")


def test_a_spreadsheets_error_is_not_a_comment(average_of):
    with pytest.raises(StudyError, match="line 52: has '#DIV/0!'"):
        average_of("bad.csv", CLEAN.replace("\n5.0,", "\n#DIV/0!,").encode(), "time")


def test_a_missing_column_is_suggested(average_of):
    with pytest.raises(StudyError, match="Did you mean 'energy'"):
        average_of("a.csv", CLEAN.encode(), "enrgy")


def test_a_file_that_does_not_belong_is_noticed(tables_of, tmp_path):
    for i, shift in enumerate([0.2, 0.1, -5]):
        np.save(tmp_path / f"{i}.npy", VALUES + shift)
    series = [{"file": f"{i}.npy", "step": 0.5**i} for i in range(3)]
    assert tables_of({"series": series})(ExtrapolationRow)[0].status.cause is Cause.IRREGULAR


def test_transients_are_cut_and_steps_extrapolated(tables_of, tmp_path):
    random, series = np.random.default_rng(1), []
    for i, h in enumerate([0.4, 0.4, 0.2, 0.1]):
        kicks = np.sqrt(2 * h) * random.normal(size=int(2e5 / h))
        kicks[0] = 300
        np.save(tmp_path / f"{i}.npy", lfilter([1], [1, h - 1], kicks) ** 2)
        series.append({"file": f"{i}.npy", "step": h})
    tables = tables_of({"series": series})
    for row in tables(AverageRow):
        assert row.status == OK
        assert abs(row.mean - 1 / (1 - row.step / 2)) < 4 * row.std_error
    (limit,) = tables(ExtrapolationRow)
    assert limit.powers_source == "fitted"
    assert abs(limit.mean - 1) < 4 * limit.std_error
    least_bias = 1 / (1 - 0.1 / 2) - 1
    assert limit.std_error < least_bias
