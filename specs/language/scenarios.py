"""Economic scenarios: basis entries that have many paths, and the settings that they share."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    StrictBool,
    field_validator,
    model_validator,
)

from .. import limits
from ..errors import show
from .base import BadKey, Frozen
from .declarations import FREQUENCIES
from .sources import FileOptions, Unit

PathHolds = Literal["rate", "force", "bond-yield", "return", "factor", "index", "discount", "level"]
CURRENT = "current"
"""As a basis's `interest`, the curve that the scenario being valued has on the day when the basis is read."""


class PathSource(FileOptions):
    """Where the figures of one series are, for all scenarios and dates."""

    paths: Any = Field(description="A file, a frame, or a list with a list of figures for each scenario.")
    value: str | None = Field(None, description="The series to read, where there are several.")
    unit: Unit | None = Field(None, description="The unit of figures that have no sign of their own.")
    time_unit: Literal["years", "quarters", "months"] | None = Field(
        None, description="The unit of the file's times; years, unless their heading names another."
    )
    count_from: Literal[0, 1] | None = Field(
        None,
        description="Where columns have no times: 0 if the first is for the valuation date, and 1 if it is "
        "for the end of the first step.",
    )


class PathShock(NamedTuple):
    """A change to every annual rate, or level, along an entry's paths: it is multiplied and then added to."""

    times: float
    plus: float


class _Shockable(Frozen):
    """An entry with paths. It keeps its name under a shock, since its draws depend on the name."""

    _shocks: tuple[PathShock, ...] = PrivateAttr(())

    def shocked(self, shock: PathShock) -> Self:
        """Give a copy of the entry with one more shock."""
        copy = self.model_copy()
        copy._shocks = (*self._shocks, shock)
        return copy


def shocks_of(entry: object) -> tuple[PathShock, ...]:
    """Give the shocks that have been applied to a basis entry with paths, in order."""
    return entry._shocks if isinstance(entry, _Shockable) else ()


class Paths(PathSource, _Shockable):
    """A basis entry whose paths are given. Its time 0 is the valuation date."""

    holds: PathHolds = Field(description="What each figure of a path is.")
    yields: Literal["flat"] | dict[float, str | PathSource] | None = Field(
        None,
        description="Each scenario's curve on each date, as spot yields by maturity in years: "
        '`{ 1 = "y1", 10 = "y10" }`. With `"flat"`, a step\'s own rate is the whole curve.',
    )

    @model_validator(mode="before")
    @classmethod
    def _holds_is_stated(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and "holds" not in data and data.keys() <= cls.model_fields.keys():
            raise BadKey(
                "holds",
                'say what the figures are: an annual "rate", a "force", a "bond-yield", a step\'s "return" '
                'or "factor", an "index", a "discount" factor, or a "level" such as a mortality index.',
            )
        return data

    @field_validator("yields", mode="before")
    @classmethod
    def _by_maturity(cls, yields: Any) -> Any:
        if yields is None or yields == "flat":
            return yields
        if not isinstance(yields, Mapping) or not yields:
            raise ValueError('give a series for each maturity, as in { 1 = "y1", 10 = "y10" }, or "flat".')
        by_maturity = {}
        for written, source in yields.items():
            if not re.fullmatch(r"\d*\.?\d+", str(written)) or float(written) == 0:
                raise ValueError(f'{show(written)} is not a maturity. Give years above 0, as 10 or "0.25".')
            named = isinstance(source, str | Mapping | PathSource)
            by_maturity[float(written)] = source if named else {"paths": source}
        return dict(sorted(by_maturity.items()))


class Generated(_Shockable):
    """A basis entry whose paths are drawn by a generator. The generator's parameters are further keys."""

    model_config = ConfigDict(extra="allow")

    model: str = Field(description="A registered generator, such as `lognormal` or `hull-white`.")


def _correlations(written: Any) -> Any:
    """Turn each way of writing correlations into triples of two names and a figure."""
    if not isinstance(written, Mapping):
        return written
    triples = []
    for first, inner in written.items():
        if isinstance(inner, Mapping):
            triples += [(first, second, figure) for second, figure in inner.items()]
        elif len(names := re.findall(r"\w+", str(first))) == 2:
            triples.append((*names, inner))
        else:
            raise ValueError(f"{show(first)} is not two entries. Write {{ interest.equity = 0.4 }}.")
    return triples


_Triple = tuple[str, str, float]
_Correlations = Annotated[
    tuple[_Triple, ...],
    BeforeValidator(
        _correlations, json_schema_input_type=list[_Triple] | dict[str, float | dict[str, float]]
    ),
]


class ScenarioSettings(Frozen):
    """The settings that all the entries with paths share."""

    frequency: int | None = Field(
        None,
        ge=1,
        le=limits.FREQUENCY,
        description="Scenario dates a year. By default those of the files, or 12 if there are none.",
    )
    count: int | None = Field(
        None,
        ge=1,
        le=1_000_000,
        description="How many scenarios. By default all that the files have, or else 1,000.",
    )
    seed: int = Field(
        1, ge=0, description="The seed of the random numbers. The same seed gives the same scenarios."
    )
    antithetic: StrictBool = Field(
        False, description="Whether scenarios 1 and 2, 3 and 4 and so on are pairs with opposite draws."
    )
    correlations: _Correlations = Field(
        (),
        description="The correlations between the generated entries' random shocks, such as `{ "
        "interest.equity = 0.4 }`.",
    )
    weights: tuple[float, ...] | None = Field(
        None, description="A weight for each scenario; equal by default."
    )
    central: str | None = Field(
        None,
        description="The name of the deterministic basis against which the time value of guarantees is "
        "measured.",
    )
    years: float | None = Field(
        None,
        gt=0,
        le=limits.TERM,
        description="The number of years that are generated; by default as many as are needed.",
    )
    only: int | None = Field(None, description="Value this one scenario, as `--scenario` does.")

    @field_validator("frequency", mode="before", json_schema_input_type=int | str | None)
    @classmethod
    def _frequency_in_words(cls, frequency: Any) -> Any:
        return FREQUENCIES.get(frequency.casefold(), frequency) if isinstance(frequency, str) else frequency

    @model_validator(mode="after")
    def _figures_are_possible(self) -> Self:
        pairs = set()
        for first, second, figure in self.correlations:
            if first == second or frozenset((first, second)) in pairs:
                raise BadKey(
                    "correlations", f"{first} and {second} are one entry, or come twice. Correct it."
                )
            if abs(figure) > 1:
                raise BadKey("correlations", f"{show(figure)} is not a correlation. Give one from -1 to 1.")
            pairs.add(frozenset((first, second)))
        if self.weights is not None and (min(self.weights, default=0) < 0 or sum(self.weights) <= 0):
            raise BadKey("weights", "no weight may be negative, and some must be above 0. Correct them.")
        return self
