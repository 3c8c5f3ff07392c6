"""Keeping a solver or a figure that fails from stopping a study, without hiding our own faults."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from ergostep.status import Cause, Unavailable

# How NumPy, SciPy and Python report numbers that they cannot work with, where no class says so.
_NUMERICAL_CLASSES = ("LinAlgError", "ArpackError")
_NUMERICAL_MESSAGES = (
    "infs or NaNs",
    "exactly singular",
    "math domain error",
    "cannot convert float NaN",
    "not a finite real number",
)

_Part = TypeVar("_Part")
_noted: ContextVar[list[str] | None] = ContextVar("faults", default=None)


class FaultWarning(RuntimeWarning):
    """Something failed by a fault in ergostep, and the study went on without it."""


@contextmanager
def contained() -> Iterator[None]:
    """A solver that breaks down leaves a value unavailable, and the rest of the study goes on."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # What overflows is left out.
            yield
    except (Unavailable, FaultWarning):
        raise
    except MemoryError:
        raise Unavailable(Cause.TOO_COSTLY, "the solve ran out of memory") from None
    except Exception as error:
        if _is_numerical(error):
            raise Unavailable(Cause.UNRESOLVED, f"the solver broke down ({error})") from error
        text = f"a solver failed by a fault in ergostep ({type(error).__name__}: {error})"
        report_fault(text)
        raise Unavailable(Cause.UNRESOLVED, text) from error


def report_fault(text: str) -> None:
    """Call it while handling the exception, whose traceback then goes into the job's log."""
    logging.getLogger("ergostep").exception(text)
    if (faults := _noted.get()) is not None:
        faults.append(text)
    warnings.warn(text, FaultWarning, stacklevel=3)


def or_else(make: Callable[[], _Part], fallback: Any, what: str) -> _Part:
    """A part of a report that cannot be made is left out, and the rest survives."""
    try:
        return make()
    except FaultWarning:
        raise
    except Exception:
        report_fault(f"{what} could not be made, by a fault in ergostep, and is left out")
        return fallback


def _is_numerical(error: Exception) -> bool:
    classes = {kind.__name__ for kind in type(error).__mro__}
    if isinstance(error, ArithmeticError) or not classes.isdisjoint(_NUMERICAL_CLASSES):
        return True
    says_so = any(message in str(error) for message in _NUMERICAL_MESSAGES)
    return says_so and isinstance(error, ValueError | RuntimeError)


@contextmanager
def noting_faults() -> Iterator[list[str]]:
    """The list fills with the faults that are contained meanwhile."""
    faults: list[str] = []
    token = _noted.set(faults)
    try:
        yield faults
    finally:
        _noted.reset(token)
