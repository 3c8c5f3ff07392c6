"""The Parquet tables through which stages meet."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.json as pj
import pyarrow.parquet as pq

from ergostep import __version__
from ergostep.errors import RunError
from ergostep.files import atomic

FORMAT_VERSION = 1
Row = dict[str, Any]

_METHOD = "scheme:text noise:text"
_RUN = f"{_METHOD} step observable:text"
_INTERVAL = "mean std_error ci_low ci_high"
_CLAIM = f"study:text claim:text {_METHOD}"
# A column is a float unless it names another type.
_COLUMNS = {
    "model": (
        "holds:flag bracket_depth:whole unique_measure:flag margins:floats description:text "
        "status:text"
    ),
    "reference": (
        "observable:text mean asymptotic_variance spectral_gap error variance_error gap_error "
        "psi_start source:text status:text"
    ),
    "fields": "observable:text x y density psi",
    "exact": f"{_RUN} mean bias asymptotic_variance error variance_error status:text",
    "expansion": f"{_METHOD} observable:text power:whole coefficient error status:text",
    "conditions": (
        f"{_METHOD} declared_order:whole weak_order failing_moment:text defect status:text"
    ),
    "averages": (
        f"{_RUN} {_INTERVAL} degrees_of_freedom time burn_in replicas:whole block_time "
        "finite_time_bias lost_replicas:whole first_lost_time last_lost_time note:text status:text"
    ),
    "blocking": f"{_RUN} block_time blocks:whole std_error",
    "cost": f"{_METHOD} step seconds steps_per_second",
    "extrapolation": (
        f"{_METHOD} observable:text {_INTERVAL} order order_error statistical_error "
        "truncation_error powers:floats powers_source:text coefficients:floats note:text "
        "status:text"
    ),
    "budget": (
        f"{_RUN} step_bias step_bias_source:text finite_time_bias statistical_error dominant:text "
        "advice:text deviation status:text"
    ),
    "claims": (
        f"{_CLAIM} label:text quantity:text observable:text predicted measured error tolerance "
        "at_least:flag verdict:text note:text status:text"
    ),
    "claim_curves": f"{_CLAIM} panel:text curve:text style:text x y error",
}
_TYPES = {
    "": pa.float64(),
    "text": pa.string(),
    "whole": pa.int64(),
    "flag": pa.bool_(),
    "floats": pa.list_(pa.float64()),
}
NAMES = tuple(_COLUMNS)
CLAIM_TABLES = ("claims", "claim_curves")
STUDY_TABLES = tuple(name for name in NAMES if name not in CLAIM_TABLES)
SWEEP_TABLES = ("reference", "averages", "extrapolation", "exact", "expansion", "budget")


def schema(name: str) -> pa.Schema:
    columns = (column.partition(":") for column in _COLUMNS[name].split())
    return pa.schema([(column, _TYPES[kind]) for column, _, kind in columns])


def write_table(
    folder: str | Path,
    name: str,
    rows: Iterable[Row],
    provenance: Mapping[str, Any],
    leading: Iterable[str] = (),
) -> None:
    """A value left out or not finite becomes null. `leading` names float columns to put first."""
    fields = pa.schema([*((column, pa.float64()) for column in leading), *schema(name)])
    about = {"format_version": FORMAT_VERSION, "table": name, "package_version": __version__}
    about |= provenance
    cleaned = [
        {k: v for k, v in row.items() if not isinstance(v, float) or math.isfinite(v)}
        for row in rows
    ]
    table = _from_rows(cleaned, fields).replace_schema_metadata({"ergostep": json.dumps(about)})
    with atomic(Path(folder) / f"{name}.parquet") as scratch, scratch.open("wb") as file:
        pq.write_table(table, file, write_page_checksum=True)


def _from_rows(rows: list[Row], fields: pa.Schema) -> pa.Table:
    """By way of JSON, which is exact. Table.from_pylist would import pandas into every job."""
    if not rows:
        return pa.Table.from_batches([], fields)
    lines = pa.BufferReader("\n".join(map(json.dumps, rows)).encode())
    strictly = pj.ParseOptions(explicit_schema=fields, unexpected_field_behavior="error")
    return pj.read_json(lines, pj.ReadOptions(use_threads=False), strictly)


def read_table(folder: str | Path, name: str) -> pa.Table:
    path = Path(folder) / f"{name}.parquet"
    try:
        with path.open("rb") as file:
            table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
        version = provenance_of(table)["format_version"]
    except FileNotFoundError:
        raise RunError(
            f"{path} does not exist. The study has not run, or has no such table."
        ) from None
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        raise RunError(f"{path} is damaged. Delete it and run the study again.") from error
    if version > FORMAT_VERSION:
        raise RunError(f"{path} was written by a later ergostep. Upgrade to read it.")
    return table


def provenance_of(table: pa.Table) -> dict[str, Any]:
    return json.loads(table.schema.metadata[b"ergostep"])


def read_rows(folder: str | Path, name: str) -> list[Row]:
    """A null float becomes NaN, so that arithmetic passes it on."""
    table = read_table(folder, name)
    floats = {field.name for field in table.schema if field.type == pa.float64()}
    return [
        {key: math.nan if value is None and key in floats else value for key, value in row.items()}
        for row in table.to_pylist()
    ]


def grouped(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups
