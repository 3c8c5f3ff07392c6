"""Block sums of a stream of rows, in bounded memory."""

from collections.abc import Iterable, Iterator

import numpy as np

_ROWS = 16_384


def even_chunks(chunks: Iterable[np.ndarray], skip: int = 0) -> Iterator[np.ndarray]:
    """[column, row], a fixed number of rows at a time, so that sums round alike in every format."""
    waiting = None
    for chunk in chunks:
        chunk, skip = chunk[skip:], max(0, skip - len(chunk))
        waiting = chunk if waiting is None else np.vstack([waiting, chunk])
        while len(waiting) >= _ROWS:
            yield np.ascontiguousarray(waiting[:_ROWS].T)
            waiting = waiting[_ROWS:]
    if waiting is not None and len(waiting):
        yield np.ascontiguousarray(waiting.T)


def block_sums(
    chunks: Iterable[np.ndarray], count: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sums indexed [column, block], and each block's rows. There are `most` blocks at most."""
    sums, counts, length = np.empty((count, 0)), np.empty(0, np.int64), 1
    for values in chunks:
        starts = np.arange(0, values.shape[1], length)
        sums = np.hstack([sums, np.add.reduceat(values, starts, axis=1)])
        counts = np.append(counts, np.diff(starts, append=values.shape[1]))
        # Merge all that start within one block, and double the length until they are few.
        while len(counts) > most or length > _ROWS:
            length *= 1 + (len(counts) > most and length <= _ROWS)
            group = (np.cumsum(counts) - counts) // length
            starts = np.flatnonzero(np.diff(group, prepend=-1))
            sums, counts = np.add.reduceat(sums, starts, axis=1), np.add.reduceat(counts, starts)
            if len(counts) <= most:
                break
            length *= 1 + (length > _ROWS)
    return sums, counts
