"""Parsing many lines of numbers at once."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_COMMENT_MARKS = "@%&"


def parse_columns(
    lines: list[str], delimiter: str | None, width: int, columns: Sequence[int]
) -> np.ndarray | None:
    """Indexed [row, column]. None unless every row has `width` fields and finite `columns`."""
    text = "".join(lines)
    # Arrow is twice as fast, but knows nothing of quotes, comments or empty lines.
    plain = all(lines) and not any(mark in text for mark in '#"' + _COMMENT_MARKS)
    for parse in (_with_arrow, _with_numpy) if plain else (_with_numpy,):
        with suppress(ValueError):
            values = parse(lines, delimiter, width, columns)
            return values if np.isfinite(values).all() else None
    return None


def _with_arrow(
    lines: list[str], delimiter: str | None, width: int, columns: Sequence[int]
) -> np.ndarray:
    rows = pa.array(lines, pa.string())
    if delimiter:
        fields = pc.split_pattern(rows, delimiter)
    else:
        fields = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(rows))
    if (np.diff(fields.offsets.to_numpy()) != width).any():
        raise ValueError("a row has too few or too many fields")
    chosen = (pc.ascii_trim_whitespace(pc.list_element(fields, i)) for i in columns)
    return np.column_stack([pc.cast(column, pa.float64()).to_numpy() for column in chosen])


def _with_numpy(
    lines: list[str], delimiter: str | None, width: int, columns: Sequence[int]
) -> np.ndarray:
    # Every field has a type, so that NumPy refuses a row with too few or too many.
    kinds = [(f"f{i}", "f8" if i in columns else "U1") for i in range(width)]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rows = np.loadtxt(lines, kinds, delimiter=delimiter, quotechar='"', ndmin=1)
    if 0 not in columns and any(mark in rows["f0"] for mark in _COMMENT_MARKS):
        raise ValueError("a comment looks like a row")
    return np.column_stack([rows[f"f{i}"] for i in columns])
