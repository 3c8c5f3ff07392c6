"""The keys of a study file. The JSON schema for editors is generated from these classes."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from ergostep.study import limits
from ergostep.study.values import (
    Count,
    Formula,
    NotNegative,
    Number,
    Positive,
    Whole,
    keyword,
    listed,
)

Keyword = BeforeValidator(keyword)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)
    shorthand: ClassVar[str | None] = None
    """The key that a bare value stands for."""

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: Any) -> Any:
        if isinstance(data, dict):
            # A key left blank takes its default.
            return {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}
        return {cls.shorthand: data} if cls.shorthand and isinstance(data, str) else data

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: Any) -> dict[str, Any]:
        schema = handler(core)
        if cls.shorthand:
            handler.resolve_ref_schema(schema)["type"] = ["object", "string", "number"]
        return schema


def _row(value: Any) -> Any:
    """A row of the diffusion matrix, keyed by Wiener process. A list is keyed by position."""
    return value if isinstance(value, dict) else dict(enumerate(listed(value)))


Row = Annotated[
    dict[str | int, Formula],
    BeforeValidator(_row, json_schema_input_type=list[Formula] | dict[str, Formula] | Formula),
]


class ModelSpec(Section):
    """The SDE dX = drift dt + diffusion dW."""

    state: dict[str, Formula] = Field(min_length=1)
    """Each coordinate with its period, or `real`. `x[1..N]` declares a family."""
    parameters: dict[str, Formula] = {}
    """Named constants. A value may use other parameters."""
    drift: dict[str, Formula] | None = None
    """The drift of each coordinate."""
    diffusion: dict[str, Row] | None = None
    """For each coordinate, its row of the diffusion matrix: an entry for each Wiener process."""
    calculus: Annotated[Literal["ito", "stratonovich"], Keyword] = "ito"
    """How the noise is read. A Stratonovich SDE is converted to Ito form."""
    kind: Annotated[Literal["overdamped", "langevin"], Keyword] | None = None
    """Dynamics in a `potential`, in place of `drift` and `diffusion`."""
    potential: Formula | None = None
    """The potential energy."""
    beta: Formula = "1"
    """The inverse temperature."""
    friction: Formula = "1"
    """The friction of Langevin dynamics."""
    mass: Formula = "1"
    """The mass of Langevin dynamics."""


class ObservableSpec(Section):
    """A function of the state, whose long-run mean is wanted."""

    shorthand = "formula"
    formula: Formula


class SchemeSpec(Section):
    """A scheme with its noise."""

    shorthand = "scheme"
    scheme: str = Field(min_length=1, max_length=60)
    """The scheme's name."""
    noise: Annotated[Literal["gaussian", "two_point", "three_point"], Keyword] = "gaussian"
    """The law of the scheme's random variables."""


def _one_or_more(kind: Any) -> BeforeValidator:
    return BeforeValidator(listed, json_schema_input_type=list[kind] | kind)


class StudySpec(Section):
    """An ergostep study."""

    model: ModelSpec
    observables: dict[str, ObservableSpec] = Field(min_length=1, max_length=limits.OBSERVABLES)
    """Each observable's name, with its formula."""
    schemes: Annotated[list[SchemeSpec], _one_or_more(SchemeSpec)] = Field(
        default=[SchemeSpec(scheme="euler")], min_length=1, max_length=limits.SCHEMES
    )
    """The schemes to compare."""
    steps: Annotated[list[Positive], _one_or_more(Positive)] = Field(
        min_length=1, max_length=limits.STEPS
    )
    """The step sizes. Three or more give an extrapolation and an order."""
    time: Positive
    """The averaged time of each replica."""
    burn_in: NotNegative | None = None
    """The time discarded first. Left out, it is chosen from the spectral gap or the data."""
    replicas: Count = Field(default=64, le=limits.REPLICAS)
    """The number of independent trajectories."""
    start: dict[str, Formula] = {}
    """The starting point. Coordinates left out start at 0."""
    seed: Whole = 0
    """The seed of all random streams."""
    confidence: Number = Field(default=0.95, ge=0.5, lt=1)
    """The level of all intervals."""

    @field_validator("steps")
    @classmethod
    def _distinct(cls, steps: list[float]) -> list[float]:
        # 0.3/3 and 0.1 differ only by rounding, and are one step.
        shortest = sorted(steps, key=lambda step: len(repr(step)), reverse=True)
        return sorted({f"{step:.13e}": step for step in shortest}.values(), reverse=True)
