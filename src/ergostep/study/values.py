"""The types of single values in a study file, each read from text."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, WithJsonSchema

from ergostep.study.arithmetic import Arithmetic
from ergostep.study.formula import parse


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
    """`Split-Step` and `split step` both name `split_step`."""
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
