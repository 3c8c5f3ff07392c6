"""Reading a LAMMPS log of 20,000 rows, beside lammps-logfile and the same rows as CSV."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import lammps_logfile
import numpy as np

from benchmarks.table import show_header, show_row
from ergostep.storage.records import AverageRow
from ergostep.storage.tables import read_rows
from tests import inline

_ROWS, _NAMES = 20_000, "Step Temp E_pair E_mol TotEng Press"


def _ours(path: Path) -> float:
    """The whole analysis, and not only the reading."""
    settings = {
        "series": {"file": path.name, "step": 1},
        "observables": {"U": "E_pair"},
        "burn_in": 0,
    }
    study = inline.study_of(settings, path.parent)
    inline.solve(study, path.parent)
    inline.estimate(study, path.parent, None)
    return read_rows(path.parent, AverageRow)[0].mean


def _theirs(path: Path) -> float:
    return float(np.mean(lammps_logfile.File(str(path)).get("E_pair")))


def main() -> None:
    values = np.column_stack(
        [10 * np.arange(1, _ROWS + 1), np.random.default_rng(0).normal(size=(_ROWS, 5))]
    )
    head = (
        f"LAMMPS (29 Sep 2021)\nPer MPI rank memory allocation (min/avg/max) = 3 Mbytes\n{_NAMES}"
    )
    show_header("Reading a log", "reader", "seconds")
    with TemporaryDirectory() as name:
        log, csv = Path(name, "log.lammps"), Path(name, "rows.csv")
        np.savetxt(
            log, values, "%12.8g", header=head, footer="Loop time of 1 on 1 procs", comments=""
        )
        np.savetxt(csv, values, "%.8g", ",", header=_NAMES.replace(" ", ","), comments="")
        cases: dict[str, tuple[Callable[[Path], float], Path]] = {
            "ergostep, the log": (_ours, log),
            "ergostep, CSV": (_ours, csv),
            "lammps-logfile": (_theirs, log),
        }
        for label, (read, path) in cases.items():
            if read is _ours:
                read(path)  # Loading the libraries is not timed.
            began = time.process_time()
            if not abs(read(path) - values[:, 2].mean()) < 1e-8:
                raise SystemExit(f"{label}: the mean is wrong")
            show_row([label, f"{time.process_time() - began:.3f}"])


if __name__ == "__main__":
    main()
