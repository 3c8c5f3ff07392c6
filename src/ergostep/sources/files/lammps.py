"""LAMMPS's logs, in the thermo styles one, custom, multi and yaml, and its fix ave/time vectors.

A log is scanned once for the lines that begin and end each run, and for the commands that set the
step. Then the chosen run's rows are read as a stream.
"""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ergostep.errors import StudyError
from ergostep.sources.files.stream import Reader, open_text, pieces

_MARK = re.compile(
    r"\n[ \t]*(?=[PMLETStumrfk-])(Per MPI rank memory|Memory usage per processor|Loop time of|ERROR"
    r"|Time step\s*:|timestep\s|units\s|minimize\s|run\s|read_restart\s|fix\s+\S+\s+\S+\s+dt/reset"
    r"|(?P<header>Step |-{4,} Step |keywords:))([^\n]*)"
)
_BEGINS = ("Per MPI rank memory", "Memory usage per processor")
_DEFAULT_STEPS = {"lj": 0.005, "real": 1.0, "metal": 0.001, "si": 1e-8, "cgs": 1e-8}
_DEFAULT_STEPS |= {"electron": 0.001, "micro": 2.0, "nano": 0.00045}
_MULTI = re.compile(r"-{4,} Step\s+(\d+) -+ CPU")
_PAIR = re.compile(r"(\S+)\s*=\s*(\S+)")
_YAML = str.maketrans("[],'", "    ")


def is_log(head: str) -> bool:
    return bool(re.match(r"\s*LAMMPS \(", head)) or any(f"\n{mark}" in head for mark in _BEGINS)


@dataclass
class _Run:
    first: int
    """How many lines come before its header."""
    step: float | None
    units: str | None
    minimises: bool
    stop: int | None = None
    steps: int | None = None
    error: str | None = None
    in_parts: bool = False
    """`run ... every` prints each part as a run of its own."""
    headless: bool = False
    """Only its end was found."""


@lru_cache(maxsize=64)
def _runs(path: Path, version: object) -> list[_Run]:
    runs: list[_Run] = []
    step, units, minimises, every, joining, before = None, None, False, False, False, 0
    # `pre no` skips the set-up and its line on memory, and then a header begins the run.
    bare: bool | None = None
    with open_text(path) as file:
        for piece in pieces(file):
            text, position = f"\n{piece}", 0
            for match in _MARK.finditer(text):
                before, position = before + text.count("\n", position, match.start()), match.start()
                mark, words = match[1].strip(), match[3].partition("#")[0].split() or [""]
                is_open = bool(runs) and runs[-1].stop is None
                if is_open and mark in ("Loop time of", "ERROR", *_BEGINS):
                    runs[-1].stop, steps = before, re.search(r"for (\d+) steps", match[3])
                    runs[-1].steps = int(steps[1]) if steps else None
                    runs[-1].error = match[0].strip() if mark == "ERROR" else None
                elif runs and mark == "Loop time of":
                    runs.append(_Run(before, step, units, minimises, before, headless=True))
                if mark in _BEGINS or (
                    match["header"] and runs and not is_open and bare is not False
                ):
                    if joining and runs[-1].step == step:
                        runs[-1].stop, runs[-1].in_parts = None, True
                    else:
                        runs.append(_Run(before + (mark in _BEGINS), step, units, minimises))
                    joining, bare = every, bare and every
                elif mark == "units" and words[0] in _DEFAULT_STEPS:
                    units, step = words[0], _DEFAULT_STEPS[words[0]]
                elif mark in ("run", "minimize"):
                    minimises, every, joining = mark == "minimize", "every" in words, False
                    bare = "pre" in words
                elif mark.startswith(("read_restart", "fix")):
                    step = None
                elif mark.lower().startswith("time") and 0 < (_number(words[0]) or 0) < np.inf:
                    step = float(words[0])
            before += text.count("\n", position) - 1
    return runs


def _number(field: str) -> float | None:
    try:
        return float(field)
    except ValueError:
        return None


class LammpsLog(Reader):
    def __init__(self, path: Path, run: int | str | None) -> None:
        """`run` counts from 1, or from -1 at the end, or is "all"."""
        super().__init__(path)
        runs = _runs(path, (path.stat().st_size, path.stat().st_mtime_ns))
        if not runs:
            raise StudyError(
                f"{path}: is a LAMMPS log with no thermo output. It ends: {self._end()}"
            )
        moving = [r for r in runs if not r.minimises and r.steps != 0] or runs
        if isinstance(run, int) and not 0 < abs(run) <= len(runs):
            raise StudyError(f"{path}: has no run {run}. Its runs are 1 to {len(runs)}.")
        self.runs = [runs[run - (run > 0)]] if isinstance(run, int) else moving[0 if run else -1 :]
        if len({r.step for r in self.runs}) > 1:
            raise StudyError(f"{path}: its runs have different steps. List it once for each `run`.")
        if lost := next((r for r in self.runs if r.headless), None):
            raise StudyError(
                f"{path}, line {lost.first + 1}: a run ends here whose header was not found. With "
                "`pre no`, put `step` first in thermo_style. Or choose another run with `run`."
            )
        which = "all" if run == "all" else f"run {runs.index(self.runs[0]) + 1}"
        if len(runs) > 1 and run is None:
            self.notes.append(
                f"{path.name} has {len(runs)} runs, and {which} was read. To choose, add a key "
                "such as `run: -1` to the series"
            )
        last = self.runs[-1]
        self.step, self.failure = (
            last.step,
            last.error and f'LAMMPS stopped with "{last.error[:200]}"',
        )
        if last.stop is None:
            self.notes.append(f"{path.name} ends within a run, and its whole rows were read")
        self.format = f"LAMMPS log, {which} of {len(runs)}" + f", units {last.units}" * bool(
            last.units
        )
        self.names = self._header(next(self._lines_of(last), []))[1]
        self.numeric = [True] * len(self.names)

    def _end(self) -> str:
        with open_text(self.path) as file:
            *_, last = ["", *(line for line in file if line.strip())]
        return last.strip()[:200]

    def _lines_of(self, run: _Run) -> Iterator[list[str]]:
        """A last line with no end may be cut short, and is left out."""
        with open_text(self.path) as file:
            for _ in itertools.islice(file, run.first):
                pass
            left = (run.stop or 10**18) - run.first
            for text in pieces(file):
                yield (lines := text.split("\n")[:-1][:left])
                if not (left := left - len(lines)):
                    break

    def _header(self, lines: list[str]) -> tuple[str, list[str]]:
        """The style, and the columns' names."""
        for i, line in enumerate(lines):
            if _MULTI.search(line):
                rest = itertools.takewhile(lambda text: not _MULTI.search(text), lines[i + 1 :])
                return "multi", [
                    "Step",
                    *(n for text in rest if "WARNING" not in text for n, _ in _PAIR.findall(text)),
                ]
            if line.startswith("keywords:"):
                return "yaml", re.findall(r"'([^']+)'", line)
            if (
                line.strip(" -")
                and not line.startswith("WARNING")
                and _number(line.split()[0]) is None
            ):
                return "one", line.split()
        raise StudyError(f"{self.path}: the run has no thermo output. Choose another with `run`.")

    def chunks(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        for run in self.runs:
            stretches = self._lines_of(run)
            style, names = self._header(first := next(stretches, []))
            if missing := [self.names[i] for i in columns if self.names[i] not in names]:
                raise StudyError(
                    f"{self.path}, line {run.first + 1}: this run has no column '{missing[0]}'."
                )
            places = [names.index(self.names[i]) for i in columns]
            stretches = itertools.chain([first], stretches)
            if style == "multi":
                stretches = _as_rows(stretches)
            for lines in stretches:
                if style == "yaml":
                    lines = [
                        line[5:].translate(_YAML) for line in lines if line.startswith("  - [")
                    ]
                rows = _rows(lines, len(names), [0, *places])
                if names[0] == "Step" and not (run.minimises or run.in_parts):
                    self._require_one_source(rows)
                yield rows[:, 1:]

    def _require_one_source(self, rows: np.ndarray) -> None:
        for k in np.flatnonzero(np.diff(rows[:, 0]) <= 0):
            if not np.array_equal(rows[k], rows[k + 1], equal_nan=True):
                raise StudyError(
                    f"{self.path}: near step {rows[k, 0]:.0f}, other lines of numbers are mixed "
                    "with the thermo rows, as from `fix print`. Delete them, or give that fix "
                    "`screen no`."
                )


def _as_rows(stretches: Iterator[list[str]]) -> Iterator[list[str]]:
    """The style multi, as a line for each step."""
    row: list[str] = []
    for lines in stretches:
        rows = []
        for line in lines:
            if match := _MULTI.search(line):
                rows.append(" ".join(row))
                row = [match[1]]
            elif "WARNING" not in line:
                row += [value for _, value in _PAIR.findall(line)]
        yield rows
    yield [" ".join(row)]


def _rows(lines: list[str], width: int, places: list[int]) -> np.ndarray:
    """Lines that are not `width` numbers are warnings, or the output of fixes."""
    kinds = [(f"f{i}", "f8" if i in places or not i else "U1") for i in range(width)]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            rows = np.loadtxt(lines, kinds, ndmin=1)
        return np.column_stack([rows[f"f{i}"] for i in places])
    except ValueError:
        if len(lines) > 64:  # Most of them are sound, and NumPy is far faster.
            size = len(lines) // 16 + 1
            parts = (lines[i : i + size] for i in range(0, len(lines), size))
            return np.vstack([_rows(part, width, places) for part in parts])
    numbers = (list(map(_number, line.split())) for line in lines)
    kept = [row for row in numbers if len(row) == width and None not in row]
    return np.array(kept, float).reshape(-1, width)[:, places]


def is_vectors(head: str) -> bool:
    return bool(re.search(r"^# TimeStep Number-of-rows", head[:500], re.M))


class VectorAverages(Reader):
    """Row 2 of the value c_x is the column c_x[2]."""

    format = "LAMMPS fix"

    def __init__(self, path: Path, head: str) -> None:
        super().__init__(path)
        found = re.search(r"^# Row (.*)\n\s*\d+ (\d+)\s*$", head, re.M)
        if not found:
            raise StudyError(f"{path}: has no rows under its header.")
        self._count, values = int(found[2]), found[1].split()
        self._width = 1 + len(values)
        self.names = [
            "TimeStep",
            *(f"{v}[{row}]" for row in range(1, self._count + 1) for v in values),
        ]
        self.numeric = [True] * len(self.names)

    def chunks(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        with open_text(self.path) as file:
            lines = (
                line.split()
                for line in file
                if line.endswith("\n") and line.strip() and line[0] != "#"
            )
            blocks = zip(*[lines] * (1 + self._count), strict=False)
            rows = (self._joined(head, rest) for head, *rest in blocks)
            while chunk := list(itertools.islice(rows, 1 + 200_000 // len(self.names))):
                yield np.array(chunk, float)[:, columns]

    def _joined(self, head: list[str], rows: list[list[str]]) -> list[str]:
        if head[1:] != [str(self._count)]:
            raise StudyError(
                f"{self.path}: the block of step {head[0][:20]} has not {self._count} rows, as the "
                "first has, so rows cannot be followed in time. Write a vector of fixed length."
            )
        if any(len(row) != self._width for row in rows):
            raise StudyError(
                f"{self.path}: a row of step {head[0][:20]} has not {self._width} columns, as the "
                "header has. Mend it, or delete that step's lines."
            )
        return [head[0], *(x for row in rows for x in row[1:])]
