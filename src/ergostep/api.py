"""The Python interface."""

import json
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ergostep import tables
from ergostep.errors import RunError, StudyError, suggest
from ergostep.files import write_text
from ergostep.pipeline.jobs import Jobs
from ergostep.quantities.quantity import Quantity
from ergostep.records import RECORDS
from ergostep.reference.solution import Solution
from ergostep.reference.sources import find_reference
from ergostep.status import Cause
from ergostep.study.data import anchor_files
from ergostep.study.document import as_yaml
from ergostep.study.load import function_of, read_files, require_name, resolve
from ergostep.study.study import ModelStudy, StudyFile


@dataclass(frozen=True)
class Results:
    """A finished study's files. `out` is the folder that holds `results` and `reports`."""

    name: str
    out: str | Path = "."

    @property
    def report(self) -> Path:
        return Path(self.out) / "reports" / self.name / "index.html"

    def table(self, name: str) -> pd.DataFrame:
        """A table such as "extrapolation", with its provenance in `attrs`."""
        if name not in RECORDS:
            raise KeyError(f"'{name}' is not a table. {suggest(name, RECORDS)}")
        table = tables.read_table(Path(self.out) / "results" / self.name, name)
        frame = table.to_pandas()
        frame.attrs = tables.provenance_of(table)
        return frame


@dataclass(frozen=True)
class PoissonSolution:
    """The solution of L psi = phi - mean. A value that could not be resolved is NaN."""

    mean: float
    error: float
    asymptotic_variance: float
    spectral_gap: float
    _solution: Solution | None = field(repr=False)
    _dimension: int = field(repr=False)

    def density(self, *coordinates: ArrayLike) -> np.ndarray:
        """The stationary density, given an array for each coordinate."""
        return self._at(lambda solution, points: solution.density_at(points), coordinates)

    def psi(self, *coordinates: ArrayLike) -> np.ndarray:
        """With stationary mean zero. It may be NaN where the density is negligible."""
        return self._at(lambda solution, points: solution.psi_at(0, points), coordinates)

    def _at(
        self,
        function: Callable[[Solution, np.ndarray], np.ndarray],
        coordinates: tuple[ArrayLike, ...],
    ) -> np.ndarray:
        if len(coordinates) != self._dimension:
            raise TypeError(f"give {self._dimension} coordinates, not {len(coordinates)}")
        points = np.array(np.broadcast_arrays(*coordinates), float)
        if self._solution is None:
            return np.full(points.shape[1:], np.nan)
        return function(self._solution, points.reshape(len(points), -1)).reshape(points.shape[1:])


class Study:
    """A validated study. Get one from `load_study` or `build_study`."""

    def __init__(self, _file: StudyFile, _path: Path | None) -> None:
        Jobs([_file])
        self._file, self._path = _file, _path

    @property
    def name(self) -> str:
        return self._file.stem

    def run(
        self, out: str | Path = ".", *, cores: int | None = None, allow_commands: bool = False
    ) -> Results:
        """As `ergostep run` does, in a process of its own. Finished work is not redone."""
        if cores is not None and cores < 1:
            raise ValueError(f"cores must be 1 or more, not {cores}")
        out = Path(out).absolute()
        path = self._path or out / "work" / "studies" / f"{self.name}.yaml"
        if self._path is None:
            write_text(path, self._file.text)
        command = [sys.executable, "-m", "ergostep", "run", str(path), "--out", str(out)]
        command += ["--allow-commands"] * allow_commands
        done = subprocess.run(
            [*command, "--cores", str(cores or "all")], capture_output=True, text=True
        )
        if done.returncode:
            message = done.stderr.partition("error: ")[2].strip() or done.stderr
            raise (StudyError if done.returncode == 2 else RunError)(message)
        return Results(self.name, out)

    def solve_poisson(self, formula: str) -> PoissonSolution:
        """For an observable's name, or any formula. Raises RunError if no solution can be had."""
        study = resolve(self._file)
        if not isinstance(study, ModelStudy):
            raise StudyError(f"{self.name}: lists series, and has no model to solve for.")
        found = find_reference(study.model, [Quantity(function_of(study, formula))])
        (value,), solution = found.values, found.solution
        if value.source is None and value.status.cause is not Cause.NO_MEAN:
            raise RunError(f"{self.name}: {value.status}")
        gap = solution.spectral_gap if solution else np.nan
        return PoissonSolution(
            value.mean, value.error, value.asymptotic_variance, gap, solution, study.model.dimension
        )


def load_study(path: str | Path) -> Study:
    """Raises StudyError, naming the line and the fix, if the file is not a valid study."""
    return Study(read_files([path])[0], Path(path).absolute())


def build_study(name: str, settings: Mapping[str, Any]) -> Study:
    """From the keys of a study file. Paths of series and data start from the current folder."""
    if not isinstance(name, str):
        raise TypeError("build_study takes a name first, and then the settings")
    require_name(name, "build_study")
    data = json.loads(json.dumps(dict(settings), default=_plain))
    anchor_files(data, Path.cwd())
    return Study(StudyFile(name, as_yaml(data), Path.cwd(), name), None)


def _plain(value: object) -> object:
    if callable(value):
        raise StudyError(f"build_study: {value!r} is a function. Give a formula as text: 'cos(x)'.")
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
