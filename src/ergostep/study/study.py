"""A study as it is handed down: numbers, a model, quantities and methods, or series."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ergostep.formula.expression import Expr
from ergostep.model.sde import Model
from ergostep.quantities.derived import Derived, Shift
from ergostep.quantities.histogram import Histogram
from ergostep.quantities.quantity import Quantity
from ergostep.schemes.key import MethodKey
from ergostep.schemes.scheme import Method, Scheme
from ergostep.sources.simulator import EngineRun
from ergostep.study.document import Document
from ergostep.study.schema import (
    CommonSpec,
    EngineSpec,
    SchemeSpec,
    SeriesSpec,
    StudySpec,
    Tolerance,
    tolerance_of,
)


@dataclass(frozen=True)
class StudyFile:
    """All that a job needs to resolve a study again, whatever has become of its file."""

    stem: str
    text: str
    folder: Path
    """Where the paths of series start from."""
    origin: str = field(compare=False)
    """How messages name the file."""
    point: tuple[tuple[str, float], ...] = ()
    """The swept parameters' values."""
    choices: str = "{}"
    """What pilots have decided, as JSON: a `plan`, and the `fits` of control variates. With
    `written_out`, all schemes have the layout in which release 0.2.0 stored their runs."""

    def packed(self) -> list[str]:
        """For JSON."""
        return [self.stem, self.text, str(self.folder), self.origin]

    @classmethod
    def unpacked(cls, packed: Sequence[str]) -> "StudyFile":
        stem, text, folder, origin = packed
        return cls(stem, text, Path(folder), origin)

    def choosing(self, **choices: Any) -> "StudyFile":
        return replace(self, choices=json.dumps(json.loads(self.choices) | choices, sort_keys=True))

    @property
    def name(self) -> str:
        return f"{self.stem}/{point_name(self.point)}" if self.point else self.stem


def point_name(point: Iterable[tuple[str, float]]) -> str:
    return "_".join(f"{key}={value:.14g}" for key, value in point)


@dataclass(frozen=True)
class Plan:
    """The runs of a study that has a tolerance in place of a time."""

    steps: list[float]
    time: float
    burn_in: float
    replicas: list[list[int]]
    """For each method, at each step."""
    round: int = 0
    forecast: float = 0.0
    """The seconds that the tolerance is expected to take."""


Fits = dict[str, dict[str, dict[str, float]]]
"""For each method's label and each quantity, the coefficients of psi's terms."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Study:
    file: StudyFile
    document: Document
    """To name a line, where a fault shows only later."""
    written: CommonSpec
    burn_in: float | None
    """None if it is to be chosen."""
    confidence: float
    warnings: list[str] = field(default_factory=list)
    """About the file itself."""
    observables: list[str]
    derived: dict[str, Derived] = field(default_factory=dict)
    """Those observables that are no plain means."""
    histograms: list[Histogram] = field(default_factory=list)

    def tolerance(self, observable: str) -> Tolerance | None:
        given = self.written.tolerance
        text = given.get(observable) if isinstance(given, dict) else given
        return tolerance_of(text) if text else None

    def is_dynamic(self, observable: str) -> bool:
        return observable in self.derived and self.derived[observable].dynamic

    @property
    def name(self) -> str:
        return self.file.name


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelStudy(_Study):
    written: StudySpec
    """The keys as the file has them, to show or to copy. Nothing is computed from these."""
    model: Model
    quantities: dict[str, Quantity]
    """The plain observables, and then the parts of the derived ones, by name."""
    solved: dict[str, Derived] = field(default_factory=dict)
    """As `derived`, with the smaller differences that a solver takes."""
    shifted: dict[Shift, "ModelStudy"] = field(default_factory=dict)
    """The plain studies at other values of the parameters, which responses need."""
    written_out: "ModelStudy | None" = None
    """The same study with no array or loop, if this one has some and a scheme cannot use them."""
    methods: list[Method]
    steps: list[float]
    """From the largest down."""
    time: float
    replicas: int
    seed: int | str
    """Text in a pilot, whose draws are then no study's."""
    wants_reference: bool
    control_variates: bool
    claims: list[str]
    couple: bool = False
    plan: Plan | None = None
    fits: Fits = field(default_factory=dict)

    @property
    def plans_itself(self) -> bool:
        """Then `steps` and `time` mean nothing until there is a `plan`."""
        return self.written.time is None

    def choosing(self, **changes: Any) -> "ModelStudy":
        """With these fields replaced, here and in the shifted and written-out studies."""
        if plan := changes.get("plan"):
            changes |= {"steps": plan.steps, "time": plan.time, "burn_in": plan.burn_in}
        shifted = {shift: replace(study, **changes) for shift, study in self.shifted.items()}
        written_out = self.written_out and self.written_out.choosing(**changes)
        return replace(self, shifted=shifted, written_out=written_out, **changes)

    def seen_by(self, scheme: Scheme) -> "ModelStudy":
        """The study with its formulas laid out as this scheme needs them."""
        return self if scheme.entrywise or not self.written_out else self.written_out

    @property
    def keys(self) -> list[MethodKey]:
        return [method.key for method in self.methods]

    def at(self, shift: Shift) -> "ModelStudy":
        return self.shifted[shift] if shift else self

    def method_like(self, other: Method) -> Method:
        """The same scheme, applied to this study's model."""
        own = (m for m in self.methods if m.key == other.key)
        return next(own, None) or other.scheme.apply(self.model, other.noise, other.boundary)

    @property
    def functions(self) -> list[Expr]:
        return [quantity.function for quantity in self.quantities.values()]

    @property
    def provenance(self) -> dict[str, Any]:
        return {"study": self.name, "seed": self.seed}

    def written_scheme(self, method: Method) -> SchemeSpec:
        """An entry of `schemes` that would give this method by itself."""
        own = (s for s in self.written.schemes if s.stages and s.scheme == method.scheme.name)
        entry = next(own, SchemeSpec(scheme=method.scheme.name))
        return entry.model_copy(update={"noise": method.noise, "boundary": method.boundary})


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


@dataclass(frozen=True)
class Columns:
    """What is summed along a series, as functions of its columns."""

    symbols: dict[Expr, str] = field(default_factory=dict)
    """Each with the column's name or number."""
    functions: dict[str, Expr] = field(default_factory=dict)
    """The plain observables, and then the parts of the derived ones."""
    rates: dict[Expr, Expr] = field(default_factory=dict)
    """A symbol for the change of an expression between rows, over the time between them."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesStudy(_Study):
    written: SeriesSpec | EngineSpec
    files: list[SeriesFile]
    declared_order: int | None
    columns: Columns = field(default_factory=Columns)
    runs: list[EngineRun] = field(default_factory=list)
    """Those of a simulator. Each is to make one of the files, which are opened only afterwards."""

    @property
    def keys(self) -> list[MethodKey]:
        return list(dict.fromkeys(file.key for file in self.files))

    @property
    def provenance(self) -> dict[str, Any]:
        return {"study": self.name, "seed": None}


AnyStudy = ModelStudy | SeriesStudy
