"""Resolved studies."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ergostep.model.expression import Expr
from ergostep.model.sde import Model
from ergostep.schemes.step import Scheme, Step
from ergostep.study.document import Document
from ergostep.study.schema import SchemeSpec, SeriesSpec, StudySpec


@dataclass(frozen=True)
class Source:
    """All that a job needs to resolve a study again, whatever has become of its file."""

    stem: str
    text: str
    folder: Path
    """Where the paths of series start from."""
    origin: str = field(compare=False)
    """How messages name the file."""
    point: tuple[tuple[str, float], ...] = ()
    """The swept parameters' values."""

    @property
    def name(self) -> str:
        point = "_".join(f"{key}={value:.14g}" for key, value in self.point)
        return f"{self.stem}/{point}" if point else self.stem


class Key(NamedTuple):
    """What tables call a scheme with its noise."""

    scheme: str
    noise: str

    @property
    def label(self) -> str:
        return (
            self.scheme if self.noise in ("gaussian", "unknown") else f"{self.scheme}, {self.noise}"
        )


@dataclass(frozen=True)
class Method:
    """A scheme with its noise, applied to a model."""

    spec: SchemeSpec
    scheme: Scheme
    step: Step

    @property
    def key(self) -> Key:
        return Key(self.scheme.name, self.spec.noise)

    @property
    def even(self) -> bool:
        """Whether the bias has even powers of the step only."""
        return self.scheme.even and self.spec.noise == "gaussian"

    @property
    def declared_order(self) -> int | None:
        return self.scheme.declared_order(self.step.model, self.spec.noise)


@dataclass(frozen=True)
class Observable:
    function: Expr
    known_mean: float | None = None
    psi: Expr | None = None


@dataclass(frozen=True, eq=False)
class ModelStudy:
    source: Source
    document: Document
    spec: StudySpec
    model: Model
    parameters: dict[str, float]
    observables: dict[str, Observable]
    methods: list[Method]

    @property
    def keys(self) -> list[Key]:
        return [method.key for method in self.methods]

    @property
    def functions(self) -> list[Expr]:
        return [observable.function for observable in self.observables.values()]

    @property
    def start(self) -> tuple[float, ...]:
        return tuple(coordinate.start for coordinate in self.model.coordinates)

    @property
    def provenance(self) -> dict[str, Any]:
        return {"study": self.source.name, "seed": self.spec.seed}


@dataclass(frozen=True)
class SeriesFile:
    path: Path
    key: Key
    step: float
    interval: float
    columns: tuple[int, ...]
    """For each observable."""


@dataclass(frozen=True, eq=False)
class SeriesStudy:
    source: Source
    document: Document
    spec: SeriesSpec
    observables: list[str]
    files: list[SeriesFile]

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys(file.key for file in self.files))

    @property
    def provenance(self) -> dict[str, Any]:
        return {"study": self.source.name, "seed": None}


Study = ModelStudy | SeriesStudy
