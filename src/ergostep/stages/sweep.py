"""A sweep's tables: those of its points, with a column for each swept parameter."""

from collections.abc import Sequence
from pathlib import Path

from ergostep.records import RECORDS, SWEEP_TABLES
from ergostep.study.study import StudyFile
from ergostep.tables import read_rows, schema, write_table


def _column_of(parameter: str) -> str:
    taken = {column for name in SWEEP_TABLES for column in schema(RECORDS[name]).names}
    return f"parameter_{parameter}" if parameter in taken else parameter


def write_sweep(points: Sequence[StudyFile], seed: int, results: Path) -> None:
    stem = points[0].stem
    for record in (RECORDS[name] for name in SWEEP_TABLES):
        found = [(file, row) for file in points for row in read_rows(results / file.name, record)]
        leading = {
            _column_of(parameter): [file.point[i][1] for file, _ in found]
            for i, (parameter, _) in enumerate(points[0].point)
        }
        rows = (row for _, row in found)
        write_table(results / stem, record, rows, {"study": stem, "seed": seed}, leading)
