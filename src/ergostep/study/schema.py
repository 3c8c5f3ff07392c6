"""The keys of a study file. The JSON schema for editors is generated from these classes."""

import re
from typing import Annotated, Any, ClassVar, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from ergostep import limits
from ergostep.formula.arithmetic import Arithmetic
from ergostep.formula.parser import parse


def _formula(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("needs one number or formula, with no list or mapping round it.")
    parse(value)
    return value


def _number(value: Any) -> float:
    return Arithmetic()(parse(_formula(value)))


def _whole(value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,40}", value):
        return int(value)  # A float would round a long seed.
    number = _number(value)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {number:g}.")
    return int(number)


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError(f"must be positive, not {value:g}.")
    return value


def _not_negative(value: float) -> float:
    if value < 0:
        raise ValueError(f"must be zero or more, not {value:g}.")
    return value


def keyword(value: Any) -> Any:
    """`Split-Chain` and `split step` both name `split_step`."""
    return re.sub(r"[-–\s]+", "_", value.casefold()) if isinstance(value, str) else value


def listed(value: Any) -> Any:
    """A single value stands for a list of one."""
    return value if isinstance(value, list) else [value]


def _or_text(kind: str) -> WithJsonSchema:
    return WithJsonSchema({"type": [kind, "string"]})


Formula = Annotated[str, BeforeValidator(_formula), _or_text("number")]
Number = Annotated[float, BeforeValidator(_number), _or_text("number")]
Positive = Annotated[Number, AfterValidator(_positive)]
NotNegative = Annotated[Number, AfterValidator(_not_negative)]
Whole = Annotated[int, BeforeValidator(_whole), AfterValidator(_not_negative), _or_text("integer")]
Count = Annotated[Whole, AfterValidator(_positive)]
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


DiffusionRow = Annotated[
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
    diffusion: dict[str, DiffusionRow] | None = None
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
    mean: Formula | None = None
    """Its known stationary mean, used where no reference can be computed."""
    psi: Formula | None = None
    """An approximate solution of L psi = formula - mean, for control variates."""


def _one_or_more(kind: Any) -> BeforeValidator:
    return BeforeValidator(listed, json_schema_input_type=list[kind] | kind)


class SchemeSpec(Section):
    """A scheme with its noise."""

    shorthand = "scheme"
    scheme: str = Field(min_length=1, max_length=60)
    """The scheme's name."""
    noise: Annotated[Literal["gaussian", "two_point", "three_point"], Keyword] = "gaussian"
    """The law of the scheme's random variables."""
    stages: Annotated[list[str], _one_or_more(str)] | None = Field(
        default=None, min_length=1, max_length=limits.STAGES
    )
    """Your own scheme, as assignments in X, h, f, g and dW. The last is the next state."""
    observe: Formula | None = None
    """Where your own scheme evaluates the observables, if not at X."""
    order: Count | None = Field(default=None, le=8)
    """The order that your own scheme is meant to have."""


Claim = Literal[
    "assumption",
    "bias",
    "mean_square",
    "paths",
    "decreasing_steps",
    "expansion",
    "distance",
    "stein",
    "variance",
    "coverage",
    "ensemble",
]


def _claims(value: Any) -> list[Any]:
    if keyword(value) in ("all", "true", "yes", "on"):
        return list(get_args(Claim))
    if keyword(value) in ("none", "false", "no", "off"):
        return []
    return [keyword(name) for name in listed(value)]


class CommonSpec(Section):
    burn_in: NotNegative | None = None
    """The time discarded first. Left out, it is chosen from the spectral gap or the data."""
    confidence: Number = Field(default=0.95, ge=0.5, lt=1)
    """The level of all intervals."""


class FileSpec(Section):
    """One trajectory from another simulator."""

    file: str = Field(min_length=1)
    """Its path, from the study file's folder."""
    step: Positive
    """The step size that made it."""
    interval: Positive | None = None
    """The time between rows. The step, by default."""
    scheme: str = Field(default="external", min_length=1, max_length=60)
    """A name for the integrator. Files with one name are extrapolated together."""


class SeriesSpec(CommonSpec):
    """A study of series from another simulator."""

    series: Annotated[list[FileSpec], _one_or_more(FileSpec)] = Field(
        min_length=1, max_length=limits.SERIES_FILES
    )
    """The files. Several at one step count as replicas."""
    observables: dict[str, str] = Field(default={}, max_length=limits.OBSERVABLES)
    """Each observable's name, with its column's name or number. By default, all but the time."""
    order: Count | None = Field(default=None, le=8)
    """The order of the integrator's bias. Left out, it is fitted."""


class StudySpec(CommonSpec):
    """A study of a model."""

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
    replicas: Count = Field(default=64, le=limits.REPLICAS)
    """The number of independent trajectories."""
    start: dict[str, Formula] = {}
    """The starting point. Coordinates left out start at 0."""
    seed: Whole = 0
    """The seed of all random streams."""
    reference: bool = True
    """Whether to solve for the reference, the exact bias and the expansion on a grid."""
    control_variates: bool = False
    """Whether to cancel most of the statistical error with psi. The bias is unchanged."""
    claims: Annotated[
        list[Claim], BeforeValidator(_claims, json_schema_input_type=list[Claim] | str | bool)
    ] = []
    """The results of the theory to check by measurement: `all`, or a list."""
    sweep: dict[str, Annotated[list[Number], _one_or_more(Number), Field(min_length=1)]] = {}
    """Parameters to vary, each with its values. Every combination is a study."""

    @field_validator("steps")
    @classmethod
    def _distinct(cls, steps: list[float]) -> list[float]:
        # 0.3/3 and 0.1 differ only by rounding, and are one step.
        shortest = sorted(steps, key=lambda step: len(repr(step)), reverse=True)
        return sorted({f"{step:.13e}": step for step in shortest}.values(), reverse=True)
