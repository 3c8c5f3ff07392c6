"""Shards on disk: a Parquet row for each replica, with checksums."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ergostep.errors import RunError
from ergostep.files import atomic
from ergostep.simulate.shard import Shard

_FORMAT_VERSION = 2


def _lists(values: np.ndarray, rows: int) -> pa.Array:
    """A list for each of `rows` replicas, empty past the end of `values`.

    Built from buffers, because pa.array would import pandas into every simulation job.
    """
    flat = np.ascontiguousarray(values).ravel()
    lengths = np.minimum(np.arange(rows + 1), len(values)) * int(np.prod(values.shape[1:]))
    items = pa.Array.from_buffers(
        pa.from_numpy_dtype(flat.dtype), flat.size, [None, pa.py_buffer(flat)]
    )
    offsets = pa.py_buffer(lengths.astype(np.int64))
    return pa.Array.from_buffers(pa.large_list(items.type), rows, [None, offsets], children=[items])


def _values(column: pa.ChunkedArray) -> np.ndarray:
    return np.concatenate([np.from_dlpack(chunk.flatten()) for chunk in column.chunks])


def write_shard(path: str | Path, shard: Shard) -> None:
    arrays = {key: value for key, value in vars(shard).items() if isinstance(value, np.ndarray)}
    about = {
        "format_version": _FORMAT_VERSION,
        "shapes": {name: array.shape for name, array in arrays.items()},
        "fields": {key: value for key, value in vars(shard).items() if key not in arrays},
    }
    columns = [_lists(array, len(shard.coarse)) for array in arrays.values()]
    table = pa.Table.from_arrays(columns, list(arrays), metadata={"ergostep": json.dumps(about)})
    with atomic(path) as scratch, scratch.open("wb") as file:
        pq.write_table(
            table, file, compression="none", use_dictionary=False, write_page_checksum=True
        )


def read_shard(path: str | Path) -> Shard:
    """A damaged shard is deleted, so that the next run makes it again."""
    raw = Path(path).read_bytes()
    try:
        table = pq.ParquetFile(pa.BufferReader(raw), page_checksum_verification=True).read(
            use_threads=False
        )
        about = json.loads(table.schema.metadata[b"ergostep"])
        if about["format_version"] > _FORMAT_VERSION:
            raise RunError(f"{path} was written by a later ergostep. Upgrade to read it.")
        arrays: dict[str, Any] = {
            name: _values(table[name]).reshape(shape) for name, shape in about["shapes"].items()
        }
        return Shard(**about["fields"], **arrays)
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        Path(path).unlink()
        raise RunError(
            f"{path} was damaged, and has been deleted. Run the same command again to redo it."
        ) from error
