"""A sweep's tables: those of its points, with a column for each swept parameter."""

from collections.abc import Sequence
from pathlib import Path

from ergostep import tables
from ergostep.resolve.study import Source


def column_of(parameter: str) -> str:
    taken = {column for name in tables.SWEEP_TABLES for column in tables.schema(name).names}
    return f"parameter_{parameter}" if parameter in taken else parameter


def write_sweep(points: Sequence[Source], seed: int, results: Path) -> None:
    columns = [column_of(key) for key, _ in points[0].point]
    for name in tables.SWEEP_TABLES:
        rows = [
            dict(zip(columns, (value for _, value in source.point), strict=True)) | row
            for source in points
            for row in tables.read_rows(results / source.name, name)
        ]
        provenance = {"study": points[0].stem, "seed": seed}
        tables.write_table(results / points[0].stem, name, rows, provenance, leading=columns)
