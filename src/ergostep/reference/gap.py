"""The search for the spectral gap: the least -Re(lambda) over the eigenvalues of L other than 0.

Arnoldi's method finds the largest eigenvalues of (L - pole)^-1, which are those of L nearest the
pole. Any discretisation adds modes of its own, so a solver says which modes are the model's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

Spectrum = tuple[np.ndarray, np.ndarray]
"""Eigenvalues of L, and a column for each one's vector."""

_CANDIDATES = 40


class Search(NamedTuple):
    """The effort of one search. Each solver's is by hand."""

    modes: int
    tolerance: float
    restarts: int | None = None
    krylov_vectors: int | None = None
    symmetric: bool = False
    partial: bool = False
    """Whether the modes that converged count, if others did not."""


def slow_modes(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    search: Search,
    pole: complex | None = 0.0,
) -> Spectrum:
    """`apply` is (L - pole)^-1. With no pole it is L itself, whose rightmost modes are found."""
    nothing = np.empty(0), np.empty((len(start), 0))
    # ARPACK's tolerance has an absolute floor, so the operator is made of order one.
    size = np.linalg.norm(apply(start)) / np.linalg.norm(start)
    if not 0 < size < np.inf:
        return nothing
    try:
        values, vectors = (eigsh if search.symmetric else eigs)(
            LinearOperator((len(start),) * 2, lambda v: apply(v) / size, dtype=start.dtype),
            search.modes,
            which="LR" if pole is None else "LM",
            v0=start,
            ncv=search.krylov_vectors,
            tol=search.tolerance,
            maxiter=search.restarts,
        )
    except ArpackError as error:
        if not (search.partial and hasattr(error, "eigenvalues")):
            return nothing
        values, vectors = error.eigenvalues, error.eigenvectors
    return size * values if pole is None else pole + 1 / (size * values), vectors


def slowest_mode(
    spectrum: Spectrum, is_genuine: Callable[[complex, np.ndarray], Any], rate: float = 0.0
) -> tuple[complex, np.ndarray | None]:
    """The rightmost eigenvalue that is the model's own, and its vector. NaN if there is none."""
    values, vectors = spectrum
    # Given a typical rate, of modes that decay alike to rounding the one nearest zero comes first.
    decay = np.round(-values.real / rate, 11) if rate else -values.real
    for k in np.lexsort((np.abs(values), decay))[:_CANDIDATES]:
        if is_genuine(values[k], vectors[:, k]):
            return values[k], vectors[:, k]
    return np.nan, None
