"""Rows of numbers from a text file. NumPy parses clean stretches, and a plain loop the rest."""

import gzip
import io
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from ergostep.engines.layout import SPREADSHEET_ERROR, detect_layout, is_blank, split
from ergostep.errors import StudyError
from ergostep.files import encoding_of

_HEAD_BYTES, _CHUNK_CHARACTERS, _LONGEST_LINE = 200_000, 2_000_000, 1_000_000


class TextFile:
    def __init__(self, path: Path, finished: bool) -> None:
        self.path, self.finished = path, finished
        self.notes: list[str] = []
        with self._open() as file:
            head = file.read(_HEAD_BYTES)
            head += file.readline(_LONGEST_LINE)
        self.layout = detect_layout(path, io.StringIO(head).readlines())
        self.names, self.numeric = self.layout.names, self.layout.numeric

    def _open(self) -> IO[str]:
        opener = gzip.open if self.path.suffix.lower() == ".gz" else open
        with opener(self.path, "rb") as file:
            encoding = encoding_of(file.read(200))
        # Digits are the same in every legacy code page, so a stray byte can spoil only a name.
        return opener(self.path, "rt", encoding=encoding, errors="replace")

    def chunks(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        """Arrays indexed [row, column]."""
        number, recent = self.layout.first_row + 1, list[str]()
        with self._open() as file:
            for _ in itertools.islice(file, self.layout.first_row):
                pass
            while text := file.read(_CHUNK_CHARACTERS):
                text += file.readline(_LONGEST_LINE)
                *lines, last = text.split("\n")
                if len(last) >= _LONGEST_LINE:
                    raise self._error(number + len(lines), "is too long to be a row")
                recent = lines[-1000:] or recent
                if not is_blank(last) and self._is_whole(last, recent, number + len(lines)):
                    lines.append(last)
                # NumPy would take such a cell for a comment.
                clean = not SPREADSHEET_ERROR.search(text)
                values = self._parse_quickly(lines, columns) if clean else None
                yield self._parse_slowly(lines, columns, number) if values is None else values
                number += len(lines)

    def _is_whole(self, last: str, before: list[str], number: int) -> bool:
        """A last line with no line end is kept unless it is shorter than the rows before it."""
        if self.finished:
            return True
        fields = split(last, self.layout.delimiter)
        ends = [split(line, self.layout.delimiter)[-1] for line in before if not is_blank(line)]
        shortest = min((len(end.lstrip("+-")) for end in ends), default=0) if len(ends) > 8 else 0
        broken = self.numeric[-1] and math.isnan(self._number(fields[-1]))
        if len(fields) < len(self.names) or broken or len(fields[-1].lstrip("+-")) < shortest:
            self.notes.append(f"{self.path.name}, line {number} is cut short, and was left out")
            return False
        return True

    def _parse_quickly(self, lines: list[str], columns: Sequence[int]) -> np.ndarray | None:
        layout = self.layout
        if layout.decimal_comma:
            if layout.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        # Every field has a type, so that NumPy refuses a row with too few or too many.
        kinds = [(f"f{i}", "f8" if i in columns else "U1") for i in range(len(self.names))]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                rows = np.loadtxt(lines, kinds, delimiter=layout.delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return None
        values = np.column_stack([rows[f"f{i}"] for i in columns])
        marked = any(mark in rows["f0"] for mark in "@%&") if 0 not in columns else False
        return values if np.isfinite(values).all() and not marked else None

    def _parse_slowly(self, lines: list[str], columns: Sequence[int], first: int) -> np.ndarray:
        rows, count = [], len(self.names)
        for number, line in enumerate(lines, first):
            if is_blank(line) or line.strip(" \t\ufeff") == self.layout.header:
                continue
            fields = split(line.partition(" #")[0], self.layout.delimiter)
            missing = len(fields) < count - (not self.numeric[-1])
            if missing or any(fields[count:]):
                raise self._error(
                    number, f"has {len(fields)} columns where other rows have {count}"
                )
            rows.append([self._number(fields[i]) for i in columns])
            for i, value in zip(columns, rows[-1], strict=True):
                if not math.isfinite(value):
                    shown = f"{fields[i][:40]!r} in column {i + 1}"
                    raise self._error(number, f"has {shown}, which is not a finite number")
        return np.array(rows, float).reshape(-1, len(columns))

    def _number(self, field: str) -> float:
        if self.layout.decimal_comma:
            field = "" if "." in field else field.replace(",", ".")
        try:
            return float(field.lower().replace("d", "e").replace("_", "?"))
        except ValueError:
            return math.nan

    def _error(self, number: int, problem: str) -> StudyError:
        return StudyError(
            f"{self.path}, line {number}: {problem}. Mend the line, or start it with # to skip it."
        )
