"""Keeping a solver's failure from stopping a study, without hiding a fault of our own."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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

_noted: ContextVar[list[str] | None] = ContextVar("faults", default=None)


class FaultWarning(RuntimeWarning):
    """A solver failed by a fault in ergostep, and the study went on without it."""


@contextmanager
def contained() -> Iterator[None]:
    """A solver that breaks down leaves a value unavailable, and the rest of the study goes on."""
    try:
        yield
    except (Unavailable, FaultWarning):
        raise
    except MemoryError:
        raise Unavailable(Cause.TOO_COSTLY, "the solve ran out of memory") from None
    except Exception as error:
        if _is_numerical(error):
            raise Unavailable(Cause.UNRESOLVED, f"the solver broke down ({error})") from error
        text = f"a solver failed by a fault in ergostep ({type(error).__name__}: {error})"
        logging.getLogger("ergostep").exception(text)
        if (faults := _noted.get()) is not None:
            faults.append(text)
        warnings.warn(text, FaultWarning, stacklevel=3)
        raise Unavailable(Cause.UNRESOLVED, text) from error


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
