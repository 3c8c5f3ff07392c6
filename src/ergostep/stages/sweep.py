"""A sweep's tables: those of its points, with a column for each swept parameter."""

from collections.abc import Sequence

from ergostep.storage.legacy.tables import FIRST_COLUMNS
from ergostep.storage.records import RECORDS, SWEEP_TABLES, Row
from ergostep.storage.tables import Folder, read_rows, schema, write_table
from ergostep.study.load import resolve
from ergostep.study.settings import Settings


def _column_of(parameter: str, record: type[Row]) -> str:
    taken = parameter in (*FIRST_COLUMNS.split(), *schema(record).names)
    return f"parameter_{parameter}" if taken else parameter


def write_sweep(points: Sequence[Settings], results: Folder) -> None:
    stem = points[0].stem
    provenance = resolve(points[0]).provenance | {"study": stem}
    for record in (RECORDS[name] for name in SWEEP_TABLES):
        by_point = [
            (file, row) for file in points for row in read_rows(results / file.name, record)
        ]
        leading = {
            _column_of(parameter, record): [file.point[i][1] for file, _ in by_point]
            for i, (parameter, _) in enumerate(points[0].point)
        }
        rows = (row for _, row in by_point)
        write_table(results / stem, record, rows, provenance, leading)
