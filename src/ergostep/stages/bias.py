"""Joining each method's exact results with the reference, to give biases."""

import math
from collections.abc import Sequence
from pathlib import Path

from ergostep.resolve.study import SeriesStudy, Study
from ergostep.status import NO_MODEL, OK, is_unsound_model
from ergostep.tables import Row, read_rows, write_table

TABLES = ("exact", "expansion", "conditions")


def write_biases(study: Study, methods: Sequence[Path], folder: Path) -> None:
    """`methods` are the folders that each method's job wrote."""
    rows = {name: [row for part in methods for row in read_rows(part, name)] for name in TABLES}
    references = {row["observable"]: row for row in read_rows(folder, "reference")}
    rows["exact"] = [_with_bias(row, references[row["observable"]]) for row in rows["exact"]]
    terms = (_term(row, references[row["observable"]]) for row in rows["expansion"])
    rows["expansion"] = [row for row in terms if row]
    if isinstance(study, SeriesStudy):
        rows["conditions"] = [
            key._asdict() | {"declared_order": study.spec.order, "status": NO_MODEL}
            for key in study.keys
        ]
    for name in TABLES:
        write_table(folder, name, rows[name], study.provenance)


def _withheld(row: Row, reference: Row) -> Row:
    keys = {
        key: row[key] for key in ("scheme", "noise", "step", "observable", "power") if key in row
    }
    return keys | {"status": reference["status"]}


def _with_bias(row: Row, reference: Row) -> Row:
    if is_unsound_model(reference["status"]):
        return _withheld(row, reference)
    if math.isnan(reference["mean"]):
        return row | {"status": reference["status"] if row["status"] == OK else row["status"]}
    return row | {
        "bias": row["mean"] - reference["mean"],
        "error": row["error"] + reference["error"],
    }


def _term(row: Row, reference: Row) -> Row | None:
    """Power 0 is kept only where the scheme converges to the wrong mean."""
    if row["power"]:
        return _withheld(row, reference) if is_unsound_model(reference["status"]) else row
    offset, error = row["coefficient"] - reference["mean"], row["error"] + reference["error"]
    wrong = reference["source"] == "poisson" and abs(offset) > 100 * error
    return row | {"coefficient": offset, "error": error} if wrong else None
