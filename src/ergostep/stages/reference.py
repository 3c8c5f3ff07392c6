"""The tables `model`, `reference` and `fields`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ergostep.model.hormander import check_hormander
from ergostep.records import FieldRow, ModelRow, ReferenceRow
from ergostep.reference.solution import Solution
from ergostep.reference.sources import find_reference, model_status
from ergostep.status import OK, Cause, Status, Unavailable
from ergostep.study.study import AnyStudy, ModelStudy, SeriesStudy
from ergostep.tables import write_table

_PLOT_POINTS = {1: 256, 2: 72, 3: 40}
_PLOTTED = 12


def require_solvable(study: ModelStudy) -> None:
    """Raises Unavailable unless a solve is wanted, and would mean something."""
    if (fault := model_status(study.model)) != OK:
        raise Unavailable(fault.cause, fault.explanation)
    if not study.wants_reference:
        raise Unavailable(Cause.NOT_ASKED_FOR)


def write_reference(study: AnyStudy, solved: Path, folder: Path) -> None:
    """The reference goes into `solved`, since a sampler may yet add to it."""
    if isinstance(study, SeriesStudy):
        model = ModelRow(status=Status(Cause.NO_MODEL))
        rows = [ReferenceRow(observable=name, status=model.status) for name in study.observables]
        fields: list[FieldRow] = []
    else:
        model, rows, fields = _solve(study)
    write_table(folder, ModelRow, [model], study.provenance)
    write_table(solved, ReferenceRow, rows, study.provenance)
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


def _fields(study: ModelStudy, names: list[str], solution: Solution) -> Iterator[FieldRow]:
    """For figures. A third coordinate is averaged out, and psi is null where mass is negligible."""
    if (d := study.model.dimension) not in _PLOT_POINTS:
        return
    lines = solution.plot_lines(_PLOT_POINTS[d])
    lines[2:] = [line[1::2] for line in lines[2:]]
    points = np.array(np.meshgrid(*lines, indexing="ij")).reshape(d, -1)
    depth, width = (len(lines[2]), lines[2][1] - lines[2][0]) if d == 3 else (1, 1.0)
    density = solution.density_at(points).reshape(-1, depth)
    for i, name in enumerate(names[:_PLOTTED]):
        psi = solution.psi_at(i, points).reshape(-1, depth)
        with np.errstate(all="ignore"):
            known = density * ~np.isnan(psi)
            psi = psi[:, 0] if d < 3 else np.nansum(psi * known, axis=1) / known.sum(axis=1)
        yield from _field_rows(name, density.sum(axis=1) * width, psi, points[:2, ::depth])


def _field_rows(name: str, density: np.ndarray, psi: np.ndarray, mesh: Any) -> Iterator[FieldRow]:
    for rho, value, *place in zip(density, psi, *mesh, strict=True):
        x, y = (*place, math.nan)[:2]
        yield FieldRow(observable=name, x=x, y=y, density=rho, psi=value)
