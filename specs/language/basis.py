"""Assumptions: interest, rates of transition and look-up tables."""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    field_validator,
    model_validator,
)

from ..errors import ThieleError, suggest
from .base import QUANTITY, BadKey, Formula, Quantity, translate
from .extrapolation import Beyond, DecimalRate, Extrapolation
from .formula import parse
from .scenarios import Generated, Paths
from .sources import (
    ColumnOptions,
    Compounding,
    CurveHolds,
    FileOptions,
    Holds,
    ImprovementHolds,
    LayoutOptions,
)

FORMS = ("force", "law", "q", "l", "table", "by", "of")
OPTIONS = ("fractional", "dependent", "beyond", "scale", "age_shift", "improvement", "select_rows", "clock")

# A law's parameter of one of these names stays the law's own.
_YIELD_TO_A_LAW = ("cells", "down", "across", "ultimate")


def _refuse_file_keys(written_in_place: FileOptions) -> None:
    for key in ColumnOptions.model_fields:
        if getattr(written_in_place, key, None) not in (None, {}):
            raise BadKey(key, "this key says how a file is read, and here there is none. Remove it.")


class Improvement(ColumnOptions):
    """A yearly reduction of a rate by calendar year."""

    rate: float | str | None = Field(
        None, description="The reduction in the rate each year: a number, a formula or a file."
    )
    table: Any = Field(None, description="A file of reductions by age, or by age and year.")
    base_year: int = Field(description="The calendar year that the unimproved rate is for.")
    holds: ImprovementHolds | None = Field(
        None, description="What the figures are; a reduction by default. A log-reduction F gives q exp(-F t)."
    )

    @model_validator(mode="before")
    @classmethod
    def _table_under_rate(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and isinstance(data.get("rate"), Mapping):
            data = {**{key: value for key, value in data.items() if key != "rate"}, **data["rate"]}
        if isinstance(data, Mapping) and isinstance(data.get("rate"), str) and data.get("table") is None:
            try:
                parse(data["rate"])
            except ThieleError:
                return {**data, "rate": None, "table": data["rate"]}
        return data

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.rate is None) == (self.table is None):
            raise ValueError('give either rate = 0.01 or table = "file".')
        if self.table is None:
            _refuse_file_keys(self)
        return self


class Ultimate(ColumnOptions):
    """Where a select table's ultimate rates are, by attained age."""

    table: Any = Field(None, description="Their file, if it is not that of the select rates.")
    holds: Holds | None = Field(None, description="What the figures are.")


def _ultimate(value: Any) -> Ultimate | str:
    if isinstance(value, Mapping | Ultimate):
        return Ultimate.model_validate(value)
    if value != "last-column":
        raise ValueError('give "last-column", or keys such as { sheet = "Ultimate" } or { table = "u.csv" }.')
    return "last-column"


UltimateOrLast = Annotated[
    Ultimate | Literal["last-column"],
    PlainValidator(_ultimate, json_schema_input_type=Ultimate | Literal["last-column"]),
]


class Rate(ColumnOptions):
    """A force of transition, in one of its forms, with options. A law's parameters are further keys."""

    model_config = ConfigDict(extra="allow")

    force: Quantity | None = Field(
        None, description="The force of transition per year, as a number or a formula."
    )
    law: str | None = Field(
        None, description="The name of a law of mortality. Its parameters go beside this key."
    )
    q: Quantity | None = Field(
        None, description="The probability for each policy year or, with `from_age`, each year of age."
    )
    l: tuple[float, ...] | None = Field(  # noqa: E741
        None, description="The number of survivors at each age, beginning at `from_age`."
    )
    table: Any = Field(
        None, description='A file of rates, or a Society of Actuaries\' table such as "soa:3287".'
    )
    by: str | None = Field(
        None, description="The policy field, such as sex or smoker, that chooses among `cases`."
    )
    of: str | None = Field(
        None, description="Another rate of the basis, to which this one's adjustments are applied."
    )

    from_age: int | None = Field(None, description="The age of the first entry of `q` or `l`.")
    holds: Holds | None = Field(None, description="Whether the file has probabilities, survivors or forces.")
    ultimate: UltimateOrLast | None = Field(
        None,
        description='Where a select table\'s ultimate rates are: `"last-column"`, or keys such as `{ '
        "sheet = 2 }`.",
    )
    cases: "dict[str, RateOrName] | None" = Field(
        None, description="A rate for each value of the field that `by` names."
    )

    fractional: Literal["uniform", "constant-force", "balducci"] | None = Field(
        None, description="The assumption for fractional ages; uniform by default."
    )
    dependent: bool | None = Field(
        None, description="Whether these are dependent rates, as in a multiple-decrement table."
    )
    beyond: Literal["repeat", "certain"] | None = Field(
        None, description="Past the end of the table, whether the last rate repeats or exit is certain."
    )
    scale: Quantity | None = Field(
        None, description="Multiplies the force or the probability: 0.9 is 90% of the table."
    )
    age_shift: Formula | None = Field(
        None, description="Years that are added to the age before the rate is read."
    )
    improvement: Improvement | None = Field(
        None, description="Mortality improvement, such as `{ rate = 0.01, base_year = 2012 }`."
    )
    select_rows: Literal["entry-age", "attained-age"] | None = Field(
        None, description="Whether a select table's rows are ages at entry or attained ages."
    )
    clock: Literal["policy", "stay"] | None = Field(
        None,
        description="Whether the rate's years count from the policy's entry, as by default, or from entry "
        "to the state.",
    )

    @property
    def form(self) -> str | None:
        """The key that defines the rate; None if it has only options."""
        return next((form for form in FORMS if getattr(self, form) is not None), None)

    @model_validator(mode="wrap")
    @classmethod
    def _keep_parameters_of_a_law(cls, data: Any, handler: Any) -> Self:
        parameters = {}
        if isinstance(data, Mapping) and data.get("law") is not None:
            parameters = {key: data[key] for key in _YIELD_TO_A_LAW if data.get(key) is not None}
            data = {key: value for key, value in data.items() if key not in parameters}
        rate: Self = handler(data)
        if rate.model_extra is not None:
            rate.model_extra.update(parameters)
        return rate

    @model_validator(mode="after")
    def _keys_fit_the_form(self) -> Self:
        given = [key for key in type(self).model_fields if getattr(self, key) is not None]
        given = [key for key in given if key != "where" or self.where]
        if self.law is None:
            for key in self.model_extra or {}:
                raise BadKey(key, f"unknown key. {suggest(key, type(self).model_fields, 'Keys')}")
        if len(forms := [key for key in given if key in FORMS]) > 1:
            raise ValueError(f"a rate has one form, not both {forms[0]} and {forms[1]}. Remove one.")
        owners = {"from_age": ("q", "l"), "cases": ("by",)}
        for key in given:
            owner = owners.get(key, ("table",))
            if key not in FORMS and key not in OPTIONS and self.form not in owner:
                raise BadKey(key, f"this key goes with {' or '.join(owner)}. Remove it.")
        if self.by is not None and not self.cases:
            raise BadKey("cases", "needed with by: cases = { male = ..., female = ... }.")
        if self.l is not None and self.from_age is None:
            raise BadKey("from_age", "needed with l. Give the age of the first entry.")
        if self.from_age is not None and self.q is not None and not isinstance(self.q, tuple):
            raise BadKey("q", "with from_age this is a list, an entry for each year of age.")
        return self


def _rate_or_name(value: Any) -> Rate | str:
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping | Rate):
        return Rate.model_validate(value)
    raise ValueError(bare_number(value))


def bare_number(value: object) -> str:
    """The message that refuses a plain number where a rate is needed."""
    return (
        f"{value} is not a rate: it could be a force or a probability. "
        f"Write {{ force = {value} }} or {{ q = {value} }}."
    )


RateOrName = Annotated[Rate | str, PlainValidator(_rate_or_name, json_schema_input_type=Rate | str)]


class Curve(ColumnOptions):
    """Rates of interest or inflation from a file of maturities. Its time 0 is the valuation date."""

    curve: Any = Field(description="The file that holds the curve.")
    holds: CurveHolds = Field("spot", description="The kind of rates or factors that the file holds.")
    compounding: Compounding | None = Field(
        None,
        description="How many times a year its rates compound: 1, 2, 4 or 12. By default 1, unless the "
        "file says otherwise.",
    )
    maturity_unit: Literal["years", "quarters", "months", "weeks", "days"] | None = Field(
        None,
        description="The unit of maturities that are bare numbers; years, unless the file names another.",
    )
    count_from: Literal[0, 1] | None = Field(
        None, description="0 if each row is labelled by the start of its period, and 1 if by the end."
    )
    between: Literal["flat-forward", "step"] = Field(
        "flat-forward", description="How the curve is interpolated between maturities."
    )
    beyond: Beyond | None = Field(
        None,
        description='What follows the last maturity: `"repeat"` holds the last forward rate, and a rule '
        "such as Smith-Wilson extrapolates.",
    )
    spread: DecimalRate = Field(0, description='An addition to the rates as they are quoted, such as "0.5%".')

    @property
    def stated_holds(self) -> CurveHolds | None:
        """`holds` if the spec gives it, and otherwise None."""
        return self.holds if "holds" in self.model_fields_set else None

    @model_validator(mode="after")
    def _steps_are_not_extrapolated(self) -> Self:
        if self.between == "step" and isinstance(self.beyond, Extrapolation):
            raise BadKey("between", f"the {self.beyond.method} method gives no curve in steps. Remove it.")
        return self

    @field_validator("column", mode="before")
    @classmethod
    def _date_as_text(cls, column: Any) -> Any:
        return f"{column:%Y-%m-%d}" if isinstance(column, date) else column


def _entry(value: Any) -> Any:
    # A law may have a parameter of either name.
    is_plain = isinstance(value, Mapping) and "law" not in value
    if isinstance(value, Paths) or (is_plain and "paths" in value):
        return Paths.model_validate(value)
    if isinstance(value, Generated) or (is_plain and "model" in value):
        return Generated.model_validate(value)
    if isinstance(value, Curve) or (isinstance(value, Mapping) and "curve" in value):
        return Curve.model_validate(value)
    if isinstance(value, Mapping | Rate):
        return Rate.model_validate(value)
    return QUANTITY.validate_python(value)


_AnyEntry = Rate | Curve | Paths | Generated | Quantity
Entry = Annotated[_AnyEntry, PlainValidator(_entry, json_schema_input_type=_AnyEntry)]
"""What a name in `[basis]` stands for."""


def basis_entry(written: object, key: str) -> Entry:
    """Validate what is written at `key` as an entry of a basis, or raise a `ThieleError` there."""
    try:
        entry: Entry = _entry(written)
    except ValidationError as error:
        raise translate(error, key) from None
    return entry


_KeyColumns = Annotated[
    tuple[str | int, ...],
    BeforeValidator(
        lambda keys: (keys,) if isinstance(keys, str | int) else keys,
        json_schema_input_type=str | int | list[str | int],
    ),
]


class Lookup(LayoutOptions):
    """A table that formulas call by its keys."""

    file: Any = Field(None, description="A file with a row for each combination of keys, or a two-way table.")
    keys: _KeyColumns | None = Field(
        None,
        description="The file's key columns, by header or by number, in the order in which a formula gives "
        "them.",
    )
    value: str | int | None = Field(None, description="The file's column of values, by header or by number.")
    values: dict[str | float, Formula] | None = Field(
        None, description="The value for each key, written in the spec in place of a file."
    )
    between: Literal["exact", "step", "linear"] = Field(
        "exact", description="How a key that lies between two rows is treated."
    )

    @property
    def call_keys(self) -> tuple[str | int, ...]:
        """The keys in the order of the call: `keys`, or else what labels the rows and then the columns."""
        rows = self.down or (1 if self.across else None)
        return self.keys or tuple(key for key in (rows, self.across) if key is not None)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        from_file = [self.file is not None, bool(self.keys), self.value is not None]
        declared = self.file is not None and (self.down or self.across)
        if not (not any(from_file) if self.values else all(from_file) or declared):
            raise ValueError("give either file, keys and value, or values = { 30 = 1.0, 31 = 1.082 }.")
        if self.values:
            _refuse_file_keys(self)
        return self
