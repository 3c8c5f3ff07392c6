"""The tables `model`, `reference` and `fields`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ergostep.model.hormander import check_hormander
from ergostep.records import FieldRow, ModelRow, ReferenceRow
from ergostep.reference.poisson import Solution
from ergostep.reference.sources import find_reference, model_status
from ergostep.reference.walls import WallSolution
from ergostep.status import OK, Cause, Status, Unavailable
from ergostep.study.study import AnyStudy, ModelStudy, SeriesStudy
from ergostep.tables import write_table

_PLOT_POINTS = {1: 256, 2: 72, 3: 48}
_PLOTTED = 12


def require_solvable(study: ModelStudy) -> None:
    """Raises Unavailable unless a solve is wanted, and would mean something."""
    if (fault := model_status(study.model)) != OK:
        raise Unavailable(fault.cause, fault.explanation)
    if not study.wants_reference:
        raise Unavailable(Cause.NOT_ASKED_FOR)


def write_reference(study: AnyStudy, folder: Path) -> None:
    if isinstance(study, SeriesStudy):
        model = ModelRow(status=Status(Cause.NO_MODEL))
        rows = [ReferenceRow(observable=name, status=model.status) for name in study.observables]
        fields: list[FieldRow] = []
    else:
        model, rows, fields = _solve(study)
    write_table(folder, ModelRow, [model], study.provenance)
    write_table(folder, ReferenceRow, rows, study.provenance)
    write_table(folder, FieldRow, fields, study.provenance)


def _solve(study: ModelStudy) -> tuple[ModelRow, list[ReferenceRow], list[FieldRow]]:
    hormander = check_hormander(study.model)
    found = find_reference(study.model, list(study.quantities.values()), study.wants_reference)
    solution, values = found.solution, found.values
    status = next((v.status for v in values if v.status.cause is not Cause.NO_MEAN), OK)
    solved = solution or any(value.source == "quadrature" for value in values)
    unique = True if solved or (hormander.depth == 0 and study.model.on_torus) else None
    if status.cause is Cause.NOT_ERGODIC:
        unique = False
    model = ModelRow(
        holds=hormander.holds and unique is not False,
        bracket_depth=hormander.depth,
        unique_measure=unique,
        margins=list(hormander.margins),
        description=hormander.description,
        status=status if status.faults_model or unique is None else OK,
    )
    gap, gap_error = (solution.spectral_gap, solution.gap_error) if solution else (math.nan,) * 2
    rows = [
        ReferenceRow(observable=name, spectral_gap=gap, gap_error=gap_error, **vars(value))
        for name, value in zip(study.observables, values, strict=True)
    ]
    names = [row.observable for row in rows if row.status.cause is not Cause.NO_MEAN]
    return model, rows, list(_fields(study, names, solution)) if solution else []


def _fields(
    study: ModelStudy, names: list[str], solution: Solution | WallSolution
) -> Iterator[FieldRow]:
    """For figures. A third coordinate is averaged out, and psi is null where mass is negligible."""
    if isinstance(solution, WallSolution):
        lines = solution.plot_lines(_PLOT_POINTS[study.model.dimension])
        points = np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)
        for i, name in enumerate(names[:_PLOTTED]):
            yield from _field_rows(
                name, solution.density_at(points), solution.psi_at(i, points), points
            )
        return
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
    for name, psi in list(zip(names, solution.psi, strict=True))[:_PLOTTED]:
        if study.model.on_torus and len(lines) < 3:
            values = shown(psi) * grid.cell
        else:
            values = shown(psi * solution.mass) / np.where(
                density > 1e-5 * density.max(), density, np.nan
            )
        yield from _field_rows(name, density, values, mesh)


def _field_rows(name: str, density: np.ndarray, psi: np.ndarray, mesh: Any) -> Iterator[FieldRow]:
    for rho, value, *place in zip(density, psi, *mesh, strict=True):
        x, y = (*place, math.nan)[:2]
        yield FieldRow(observable=name, x=x, y=y, density=rho, psi=value)
