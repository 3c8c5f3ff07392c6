"""The tables `model`, `reference` and `fields`."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ergostep.reference.poisson import Solution, solve_poisson
from ergostep.reference.refine import Unavailable
from ergostep.reference.solvers import NOT_UNIQUE
from ergostep.reference.standing import Standing, check_standing
from ergostep.resolve.study import ModelStudy, SeriesStudy, Study
from ergostep.status import NO_MODEL, OK, cause, is_unsound_model
from ergostep.tables import Row, write_table

_PLOT_POINTS = {1: 256, 2: 72, 3: 48}
_PLOTTED = 12


def require_sound(study: ModelStudy, standing: Standing) -> None:
    """Raise Unavailable unless a grid solve is wanted, and would mean something."""
    standing.require()
    if not study.spec.reference:
        raise Unavailable("not asked for: the study has `reference: false`")


def write_reference(study: Study, folder: Path) -> None:
    if isinstance(study, SeriesStudy):
        model: Row = {"status": NO_MODEL}
        rows = [{"observable": name, "status": NO_MODEL} for name in study.observables]
        fields: list[Row] = []
    else:
        model, rows, fields = _solve(study)
    write_table(folder, "model", [model], study.provenance)
    write_table(folder, "reference", rows, study.provenance)
    write_table(folder, "fields", fields, study.provenance)


def _solve(study: ModelStudy) -> tuple[Row, list[Row], list[Row]]:
    standing = check_standing(study.model)
    unique = True if standing.depth == 0 and study.model.on_torus else None
    status = OK
    try:
        require_sound(study, standing)
        solution = solve_poisson(study.model, study.functions)
        rows, fields, unique = list(_rows(study, solution)), list(_fields(study, solution)), True
    except Unavailable as reason:
        status, fields = str(reason), []
        if unique and status == NOT_UNIQUE:
            status = "not ergodic: the wells exchange mass too slowly to resolve, or to simulate"
        elif cause(status) == "not ergodic":
            unique = False
        rows = [{"observable": name, "status": status} for name in study.observables]
    for row, observable in zip(rows, study.observables.values(), strict=True):
        _use_known_mean(row, observable.known_mean)
    model = {
        "holds": standing.holds and unique is not False,
        "bracket_depth": standing.depth,
        "unique_measure": unique,
        "margins": list(standing.margins),
        "description": standing.description,
        "status": status if is_unsound_model(status) or unique is None else OK,
    }
    return model, rows, fields


def _use_known_mean(row: Row, known: float | None) -> None:
    if known is None:
        return
    if math.isnan(row.get("mean", math.nan)):
        row |= {"mean": known, "error": 0.0, "source": "stated"}
    elif abs(row["mean"] - known) > 10 * row["error"] + 1e-4 * abs(known):
        row["status"] = (
            f"disagrees: the study states a mean of {known:.10g}; the computed one is used"
        )


def _rows(study: ModelStudy, solution: Solution) -> Iterator[Row]:
    start = np.array(study.start)[:, None]
    for i, name in enumerate(study.observables):
        values = {
            "mean": float(solution.mean[i]),
            "asymptotic_variance": max(float(solution.asymptotic_variance[i]), 0.0),
            "spectral_gap": solution.spectral_gap,
        }
        missing = " or ".join(key.replace("_", " ") for key, v in values.items() if math.isnan(v))
        yield values | {
            "observable": name,
            "error": float(solution.mean_error[i]),
            "variance_error": float(solution.variance_error[i]),
            "gap_error": solution.gap_error,
            "psi_start": float(solution.psi_at(i, start)[0]),
            "source": "poisson",
            "status": f"unresolved: no affordable grid fixes the {missing}" if missing else OK,
        }


def _fields(study: ModelStudy, solution: Solution) -> Iterator[Row]:
    """For figures. A third coordinate is averaged out, and psi is null where mass is negligible."""
    grid, lines = solution.grid, []
    for i, axis in enumerate(grid.axes):
        low, high = axis.low, axis.low + axis.length
        if not axis.periodic:
            occupied = axis.points[grid.profile(solution.mass.reshape(grid.shape), i) > 1e-4]
            low, high = occupied[0], occupied[-1]
        lines.append(np.linspace(low, high, _PLOT_POINTS[len(grid.axes)]))
    lines[2:] = [axis.points for axis in grid.axes[2:]]

    def shown(field: np.ndarray) -> np.ndarray:
        values = grid.resample(field / grid.cell, lines)
        return (values.mean(axis=2) * grid.axes[2].length if values.ndim == 3 else values).ravel()

    density = shown(solution.mass)
    mesh = [x.ravel() for x in np.meshgrid(*lines[:2], indexing="ij")]
    for name, psi in list(zip(study.observables, solution.psi, strict=True))[:_PLOTTED]:
        if study.model.on_torus and len(lines) < 3:
            values = shown(psi) * grid.cell
        else:
            values = shown(psi * solution.mass) / np.where(
                density > 1e-5 * density.max(), density, np.nan
            )
        for columns in zip(
            density.tolist(), values.tolist(), *(x.tolist() for x in mesh), strict=True
        ):
            yield dict(zip(("density", "psi", "x", "y"), columns, strict=False), observable=name)
