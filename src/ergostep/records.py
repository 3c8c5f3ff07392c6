"""The rows of each table. A table's columns and their types follow from its record's fields.

A float that cannot be had is NaN here, and null in the file. A `method` is two columns, `scheme`
and `noise`. A field added after a release needs a default, which released files then get.
"""

from dataclasses import dataclass
from math import nan
from typing import ClassVar, NamedTuple, TypeVar, dataclass_transform

from ergostep.status import OK, Status


class MethodKey(NamedTuple):
    """What tables call a scheme with its noise."""

    scheme: str
    noise: str

    @property
    def label(self) -> str:
        plain = self.noise in ("gaussian", "unknown")
        return self.scheme if plain else f"{self.scheme}, {self.noise}"


RECORDS: dict[str, type["Row"]] = {}
"""Each table's record, by the table's name."""


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Row:
    """A subclass is a frozen dataclass. One that names a `table` is that table's record."""

    table: ClassVar[str]

    def __init_subclass__(cls, table: str) -> None:
        dataclass(frozen=True, kw_only=True)(cls)
        cls.table = table
        RECORDS[table] = cls


R = TypeVar("R", bound=Row)


class ModelRow(Row, table="model"):
    holds: bool | None = None
    bracket_depth: int | None = None
    unique_measure: bool | None = None
    margins: list[float] | None = None
    description: str | None = None
    axes: list[str] | None = None
    periods: list[float] | None = None
    status: Status = OK


class ReferenceRow(Row, table="reference"):
    observable: str
    mean: float = nan
    asymptotic_variance: float = nan
    spectral_gap: float = nan
    error: float = nan
    variance_error: float = nan
    gap_error: float = nan
    psi_start: float = nan
    source: str | None = None
    note: str | None = None
    status: Status = OK

    @property
    def std_error(self) -> float:
        """Of a sampled mean. A solved one has none, and its `error` is a bound."""
        return self.error if self.source == "metropolis" else 0.0


class FieldRow(Row, table="fields"):
    observable: str
    x: float
    y: float = nan
    density: float
    psi: float


class ExactRow(Row, table="exact"):
    method: MethodKey
    step: float
    observable: str
    mean: float = nan
    bias: float = nan
    asymptotic_variance: float = nan
    error: float = nan
    variance_error: float = nan
    status: Status = OK


class ExpansionRow(Row, table="expansion"):
    method: MethodKey
    observable: str
    power: int
    coefficient: float = nan
    error: float = nan
    status: Status = OK


class ConditionsRow(Row, table="conditions"):
    method: MethodKey
    declared_order: int | None = None
    weak_order: float = nan
    failing_moment: str | None = None
    defect: float = nan
    unbiased: bool | None = None
    status: Status = OK


class AverageRow(Row, table="averages"):
    method: MethodKey
    step: float
    observable: str
    mean: float = nan
    std_error: float = nan
    ci_low: float = nan
    ci_high: float = nan
    degrees_of_freedom: float = nan
    time: float
    burn_in: float
    replicas: int
    block_time: float = nan
    finite_time_bias: float = nan
    lost_replicas: int | None = None
    first_lost_time: float = nan
    last_lost_time: float = nan
    fastest_rate: float = nan
    kink_power: float = nan
    covariances: list[float] | None = None
    note: str | None = None
    status: Status = OK


class DifferenceRow(Row, table="differences"):
    method: MethodKey
    step: float
    observable: str
    finer_step: float
    difference: float = nan
    std_error: float = nan
    variance_ratio: float = nan
    status: Status = OK


class BlockingRow(Row, table="blocking"):
    method: MethodKey
    step: float
    observable: str
    block_time: float
    blocks: int
    std_error: float


class TraceRow(Row, table="trace"):
    method: MethodKey
    step: float
    observable: str
    time: float
    mean: float = nan
    discarded: bool


class HistogramRow(Row, table="histogram"):
    method: MethodKey
    step: float
    observable: str
    low: float
    high: float
    density: float = nan
    std_error: float = nan
    reference: float = nan
    status: Status = OK


class CostRow(Row, table="cost"):
    method: MethodKey
    step: float
    seconds: float
    steps_per_second: float
    acceptance: float = nan


class ExtrapolationRow(Row, table="extrapolation"):
    method: MethodKey
    observable: str
    mean: float = nan
    std_error: float = nan
    ci_low: float = nan
    ci_high: float = nan
    order: float = nan
    order_error: float = nan
    statistical_error: float = nan
    truncation_error: float = nan
    powers: list[float] | None = None
    powers_source: str | None = None
    coefficients: list[float] | None = None
    note: str | None = None
    status: Status = OK


class SafeStepRow(Row, table="safe_step"):
    method: MethodKey
    observable: str
    tolerance: float = nan
    step: float = nan
    note: str | None = None
    status: Status = OK


class BudgetRow(Row, table="budget"):
    method: MethodKey
    step: float
    observable: str
    step_bias: float = nan
    step_bias_error: float = nan
    step_bias_source: str | None = None
    finite_time_bias: float = nan
    statistical_error: float = nan
    dominant: str | None = None
    advice: str | None = None
    deviation: float = nan
    status: Status = OK


class ClaimRow(Row, table="claims"):
    study: str
    claim: str
    method: MethodKey
    label: str
    quantity: str
    observable: str
    predicted: float = nan
    measured: float = nan
    error: float = nan
    tolerance: float = nan
    at_least: bool | None = None
    verdict: str
    note: str | None = None
    status: Status = OK


class ClaimCurveRow(Row, table="claim_curves"):
    study: str
    claim: str
    method: MethodKey
    panel: str
    curve: str
    style: str
    x: float
    y: float
    error: float = nan


LATER_TABLES = ("differences", "trace", "histogram", "safe_step")
"""Those that the results of release 0.1.0 lack."""
CLAIM_TABLES = (ClaimRow.table, ClaimCurveRow.table)
STUDY_TABLES = tuple(name for name in RECORDS if name not in CLAIM_TABLES)
"""Those that every study has. Its report waits for them."""
SWEEP_TABLES = (
    "reference",
    "averages",
    "extrapolation",
    "exact",
    "expansion",
    "budget",
    "histogram",
    "safe_step",
    "differences",
)
"""Those that a sweep joins over its points."""
