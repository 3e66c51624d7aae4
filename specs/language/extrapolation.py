"""The rules by which a curve is carried on from its last reliable maturity to an ultimate forward rate."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, field_validator, model_validator

from ..errors import ThieleError, show, suggest
from .base import BadKey, Frozen, is_number
from .formula import parse

_WEIGHT_ROUNDING = 1e-6


def _decimal_rate(written: Any) -> Any:
    try:
        decimal = parse(written) if isinstance(written, str) else written
    except ThieleError:
        decimal = None
    if not is_number(decimal) or not abs(decimal) < 1:  # type: ignore[arg-type]
        raise ValueError(f'{show(written)} is not a rate between -100% and 100%. Write 0.005 or "0.5%".')
    return decimal


DecimalRate = Annotated[float, BeforeValidator(_decimal_rate, json_schema_input_type=float | str)]
"""A rate that is written as 0.005 or "0.5%", and is no formula."""


def _percentage_as_decimal(written: Any) -> Any:
    return _decimal_rate(written) if isinstance(written, str) and written.endswith("%") else written


_Number = Annotated[float, BeforeValidator(_percentage_as_decimal, json_schema_input_type=float | str)]


class _Rule(Frozen):
    ufr: DecimalRate = Field(description="The ultimate forward rate, compounded annually.")
    volatility_adjustment: DecimalRate = Field(
        0, description="Added to the liquid part of the basic curve, which is then extrapolated again."
    )
    per_year: Literal[1, 2, 4, 12] = Field(
        1, description="How many times a year the curve is worked out. The forward rate is level in between."
    )


class SmithWilson(_Rule):
    """The Smith-Wilson method, which Solvency II uses until January 2027."""

    method: Literal["smith-wilson"] = Field(description="The method.")
    alpha: _Number | None = Field(
        None, gt=0, le=2, description="The speed of convergence. It is solved unless it is given."
    )
    last_liquid_point: float | None = Field(
        None, gt=0, description="The last maturity of the file that is used; by default its last of all."
    )
    convergence_point: float | None = Field(
        None,
        gt=0,
        le=1000,
        description="The maturity at which alpha is tested: by default the later of 60 years and the last "
        "liquid point plus 40.",
    )
    tolerance: DecimalRate = Field(
        0.0001, gt=0, description="How near to the ultimate rate the forward force must be at that maturity."
    )
    least_alpha: _Number = Field(
        0.05, gt=0, le=1, description="The lowest value that a solved alpha may have."
    )


class Smoothed(_Rule):
    """The method that Solvency II uses from January 2027, which starts at a first smoothing point."""

    method: Literal["smoothed"] = Field(description="The method.")
    alpha: _Number = Field(gt=0, le=2, description="The speed of convergence, such as 0.11.")
    weights: dict[float, _Number] = Field(
        description="The weight of each maturity in the last liquid forward rate. The first maturity is "
        "the first smoothing point."
    )

    @field_validator("weights")
    @classmethod
    def _weights_add_up(cls, weights: dict[float, float]) -> dict[float, float]:
        for maturity, weight in weights.items():
            if maturity < 1 or weight < 0:
                raise ValueError(
                    f"the weight at maturity {show(maturity)} is {show(weight)}. Give maturities of a year "
                    "or more, and weights of 0 or more."
                )
        if abs((total := sum(weights.values())) - 1) > _WEIGHT_ROUNDING:
            raise ValueError(
                f"the weights add up to {total:g}. Make them add up to 1, as in {{ 20 = 0.6, 30 = 0.4 }}."
            )
        return dict(sorted(weights.items()))

    @model_validator(mode="after")
    def _first_weight_counts(self) -> Self:
        if not next(iter(self.weights.values())):
            raise BadKey("weights", "the first smoothing point has a weight of 0. Remove it, or give it one.")
        return self


Extrapolation = SmithWilson | Smoothed
_METHODS: dict[str, type[Extrapolation]] = {"smith-wilson": SmithWilson, "smoothed": Smoothed}


def _beyond(value: Any) -> Extrapolation | str:
    if isinstance(value, Extrapolation) or value == "repeat":
        rule: Extrapolation | str = value
        return rule
    if not isinstance(value, Mapping):
        raise ValueError(f'{show(value)} should be "repeat", or {{ method = "smith-wilson", ufr = "3.3%" }}.')
    if (method := value.get("method")) is None:
        raise BadKey("method", 'this key is needed. Give "smith-wilson" or "smoothed".')
    if not isinstance(method, str) or method not in _METHODS:
        raise BadKey("method", f"no method {show(method)}. {suggest(str(method), _METHODS, 'Methods')}")
    return _METHODS[method].model_validate(value)


Beyond = Annotated[
    Extrapolation | Literal["repeat"],
    PlainValidator(_beyond, json_schema_input_type=Extrapolation | Literal["repeat"]),
]
"""What follows a curve's last maturity."""
