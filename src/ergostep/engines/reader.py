"""Opening a series of any format, finding its columns, and reducing it to block sums."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from ergostep.engines.binary import NumpyFile, ParquetFile
from ergostep.engines.text import TextFile
from ergostep.errors import StudyError, suggest

Reader = TextFile | NumpyFile | ParquetFile

_MOST_BLOCKS = 8192
_ROWS = 16_384


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except StudyError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
        raise StudyError(
            f"{path}: cannot be read ({reason}). Check the path and the file."
        ) from None


def open_series(path: Path, *, finished: bool = False) -> Reader:
    """Unless it is `finished`, its last line may have been cut short by a running program."""
    with reading(path):
        with path.open("rb") as file:
            magic = file.read(6)
        if magic.startswith(b"PK\x03\x04"):
            raise StudyError(
                f"{path}: is an archive, such as .npz or .xlsx. Save it as .npy or CSV."
            )
        if magic == b"\x93NUMPY":
            return NumpyFile(path)
        return ParquetFile(path) if magic.startswith(b"PAR1") else TextFile(path, finished)


def find_column(reader: Reader, wanted: str, *, numbered: bool = False) -> int:
    """By name, or by number from 1. Raises LookupError with the reason."""
    names = reader.names
    found = [i for i, name in enumerate(names) if name == wanted]
    found = found or [i for i, name in enumerate(names) if _loose(name) == _loose(wanted)]
    if (
        (numbered or not found)
        and wanted.isascii()
        and wanted.isdigit()
        and 1 <= int(wanted[:9]) <= len(names)
    ):
        found = [int(wanted) - 1]
    where = reader.path.name
    if len(found) > 1:
        raise LookupError(
            f"{where} has {len(found)} columns named '{wanted}'. Give the number of one."
        )
    if not found:
        hint = suggest(wanted, filter(None, names)) if any(names) else "It has no header."
        raise LookupError(
            f"{where} has no column '{wanted}'. {hint} Numbers from 1 to {len(names)} work too."
        )
    if not reader.numeric[found[0]]:
        if isinstance(reader, TextFile):
            line, fields = reader.layout.typical
            where += f", which has {fields[found[0]][:40]!r} on line {line},"
        raise LookupError(
            f"column '{wanted}' of {where} does not hold plain numbers. Choose another, or mend it."
        )
    return found[0]


def _loose(name: str) -> str:
    return " ".join(name.casefold().split())


def block_sums(reader: Reader, columns: Sequence[int], skip: int) -> tuple[np.ndarray, np.ndarray]:
    """Sums indexed [column, block] and each block's rows, after the first `skip` rows."""
    sums, counts, length = np.empty((len(columns), 0)), np.empty(0, np.int64), 1
    with reading(reader.path):
        for values in _even_chunks(reader.chunks(columns), skip):
            starts = np.arange(0, values.shape[1], length)
            sums = np.hstack([sums, np.add.reduceat(values, starts, axis=1)])
            counts = np.append(counts, np.diff(starts, append=values.shape[1]))
            # Merge all that start within one block, and double the length until they are few.
            while True:
                group = (np.cumsum(counts) - counts) // length
                starts = np.flatnonzero(np.diff(group, prepend=-1))
                sums, counts = (
                    np.add.reduceat(sums, starts, axis=1),
                    np.add.reduceat(counts, starts),
                )
                if len(counts) <= _MOST_BLOCKS:
                    break
                length *= 2
    return sums, counts


def _even_chunks(chunks: Iterable[np.ndarray], skip: int) -> Iterator[np.ndarray]:
    """A fixed number of rows at a time, so that sums round alike in every file format."""
    waiting = None
    for chunk in chunks:
        chunk, skip = chunk[skip:], max(0, skip - len(chunk))
        waiting = chunk if waiting is None else np.vstack([waiting, chunk])
        while len(waiting) >= _ROWS:
            yield np.ascontiguousarray(waiting[:_ROWS].T)
            waiting = waiting[_ROWS:]
    if waiting is not None and len(waiting):
        yield np.ascontiguousarray(waiting.T)
