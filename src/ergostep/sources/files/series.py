"""Which files a study reads, and what it sums along them."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from ergostep.formula.expression import Expr
from ergostep.schemes.key import MethodKey


@dataclass(frozen=True)
class SeriesFile:
    path: Path
    key: MethodKey
    step: float
    interval: float = math.nan
    columns: tuple[int, ...] = ()
    """For each of `Columns.symbols`."""
    run: int | str | None = None
    failure: str | None = None
    """Why there is nothing to read, if the simulator's run failed."""
    is_simulated: bool = False
    """Whether the study's own simulator wrote it."""


@dataclass(frozen=True)
class Columns:
    """What is summed along a series, as functions of its columns."""

    symbols: dict[Expr, str] = field(default_factory=dict)
    """Each with the column's name or number."""
    functions: dict[str, Expr] = field(default_factory=dict)
    """The plain observables, and then the parts of the derived ones."""
    rates: dict[Expr, Expr] = field(default_factory=dict)
    """A symbol for the change of an expression between rows, over the time between them."""
