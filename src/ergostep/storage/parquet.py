"""Parquet files that say what they are, and in which any change of a byte shows."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ergostep.errors import Damaged, RunError
from ergostep.files import SEAL, is_sealed, write_sealed
from ergostep.storage.legacy.tables import UNSEALED_FORMAT


def write_parquet(path: Path, table: pa.Table, **options: Any) -> None:
    with pq.ParquetWriter(sink := pa.BufferOutputStream(), table.schema, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"seal": SEAL})
    write_sealed(path, sink.getvalue().to_pybytes())


def about_of(table: pa.Table) -> dict[str, Any]:
    return json.loads(table.schema.metadata[b"ergostep"])


def read_parquet(path: Path, latest: int) -> tuple[pa.Table, dict[str, Any]]:
    """With its metadata."""
    try:
        sealed = is_sealed(raw := path.read_bytes())
        file = pq.ParquetFile(pa.BufferReader(raw), page_checksum_verification=True)
        about = about_of(table := file.read(use_threads=False))
        if not sealed and about["format_version"] != UNSEALED_FORMAT:
            raise Damaged(path)
    except FileNotFoundError:
        raise RunError(
            f"{path} does not exist. The study has not run, or has no such table."
        ) from None
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        raise Damaged(path) from error
    if about["format_version"] > latest:
        raise RunError(f"{path} was written by a later ergostep. Upgrade to read it.")
    return table, about
