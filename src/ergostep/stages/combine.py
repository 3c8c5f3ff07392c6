"""A derived observable's solved value and its expansion, from those of its atoms."""

import math
from collections.abc import Sequence

import numpy as np

from ergostep.quantities.derived import Atom, Derived
from ergostep.reference.scheme.jets import Expander, Jet
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import ExactRow, ReferenceRow

Solved = ReferenceRow | ExactRow


def _value(row: Solved, atom: Atom) -> tuple[float, float]:
    return (
        (row.asymptotic_variance / 2, row.variance_error / 2)
        if atom.integral
        else (row.mean, row.error)
    )


def missing_atom(rows: Sequence[Solved], atoms: Sequence[Atom]) -> Status | None:
    """Why an atom has no value, if one has none."""
    for row, atom in zip(rows, atoms, strict=True):
        if math.isnan(_value(row, atom)[0]):
            text = "no affordable solve fixes the integral of the autocovariance"
            return Status(Cause.UNRESOLVED, text) if row.status == OK else row.status
    return None


def combined(derived: Derived, rows: Sequence[Solved]) -> tuple[float, float, Status]:
    """The value, its error and its status. `rows` go with the atoms."""
    atoms = list(derived.atoms.values())
    if status := missing_atom(rows, atoms):
        return math.nan, math.nan, status
    mean, error = derived.solved(*zip(*map(_value, rows, atoms), strict=True))
    return (
        (mean, error, OK)
        if math.isfinite(mean + error)
        else (math.nan, math.nan, Status(Cause.NEAR_ZERO))
    )


def combined_series(
    derived: Derived, series: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chain rule for power series. The arrays are indexed [atom, power]."""
    count = series.shape[1]

    def at(coefficients: np.ndarray) -> np.ndarray:
        jets = (Jet(dict(enumerate(row)), count) for row in coefficients)
        (found,) = Expander(count)([derived.formula], dict(zip(derived.atoms, jets, strict=True)))
        return np.array([found[n] for n in range(count)], float)

    values, shifts = at(series), np.eye(len(series))[..., None] * errors
    return values, np.sum(
        [np.abs(at(series + shift) - values) for shift in shifts], axis=0
    ) + 1e-6 * np.abs(values)
