"""Gradients as tables: the derivative by each input, and the durations that follow from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.resolve.input_rows import InputRows, input_rows
from ...specs.resolve.resources import Resources
from ...specs.resolve.traced_resolution import USUAL_RATES, spec_inputs
from ...specs.resolve.tracing import Derivatives, add_derivatives
from ...specs.resolve.written_inputs import WrittenInput

if TYPE_CHECKING:
    import polars as pl

_BASIS_POINT = 1e-4
_ROUNDING = 1e-9  # a value this small beside its derivatives is 0, and has no duration
_COLUMNS = ("spec", "input", "key", "value", "derivative", "rate", "duration", "pv01")

RateInputs = Mapping[str, Sequence[WrittenInput] | None]


def rate_names(rates: str | Iterable[str] | None) -> tuple[str, ...]:
    """Read the names of the basis entries whose durations are wanted, where None is the usual ones."""
    return USUAL_RATES if rates is None else (rates,) if isinstance(rates, str) else tuple(map(str, rates))


class SpecInputs:
    """The rows of one spec's inputs on these `bases`, and then those of any `others`: matrices and fields.

    `rates` has the rows that make up each basis entry whose duration is wanted, or None if it has no level.
    """

    def __init__(
        self, resources: Resources, bases: set[str], rates: RateInputs, others: Sequence[WrittenInput] = ()
    ) -> None:
        written = [each for each in spec_inputs(resources) if each.basis in bases]
        self.rows = [input_rows(resources, each) for each in (*written, *others)]
        known = {rows.written.name: rows for rows in self.rows}
        self.rates = {
            rate: None if inputs is None else [known.get(x.name) or input_rows(resources, x) for x in inputs]
            for rate, inputs in rates.items()
        }


@dataclass(frozen=True)
class GroupGradient:
    """The `value` of a measure for the policies with these `labels`, and its derivatives by each spec."""

    labels: tuple[str | None, ...]
    value: float
    by_spec: Mapping[str, Derivatives]


@dataclass(frozen=True)
class GradientTables:
    """The gradients of the measure `of`, for some `groups` of policies by the columns `by`.

    `specs` are by label. A lone spec has the label "", and its tables have no column for it. `named_rates`
    tells that the user chose the rates, so that one which no spec has is an error.
    """

    of: str
    specs: Mapping[str, SpecInputs]
    groups: Sequence[GroupGradient]
    by: Sequence[str] = field(default=())
    named_rates: bool = False

    def gradient(self) -> "pl.DataFrame":
        """Give a row for each figure of each input, with its `value` and the `derivative` by it."""
        import polars as pl

        listed = [(label, rows) for label, spec in self.specs.items() for rows in spec.rows]
        inputs = self._keys(listed).with_columns(value=_joined(rows.values for _, rows in listed))
        derivatives = _joined(
            rows.derivatives(group.by_spec.get(label, {}).get(rows.written.name))
            for group in self.groups
            for label, rows in listed
        )
        return self._for_each_group(inputs).with_columns(
            pl.Series("derivative", derivatives + 0.0, nan_to_null=True)
        )

    def key_rate_durations(self) -> "pl.DataFrame":
        """Give a row for each figure of each rate, with the `duration` and the `pv01` of a rise in it."""
        import polars as pl

        listed = [(rate, *pair) for rate, pairs in self._rates().items() for pair in pairs or ()]
        names = pl.Series("rate", [rate for rate, _, rows in listed for _ in rows.keys], pl.String)
        keys = self._keys([(label, rows) for _, label, rows in listed]).insert_column(0, names)
        slopes = _joined(_slopes(group, label, rows) for group in self.groups for _, label, rows in listed)
        return self._with_durations(self._for_each_group(keys), slopes, len(keys))

    def durations(self) -> "pl.DataFrame":
        """Give a row for each rate, with the measure's `value`, and the `duration` and `pv01` of a rise."""
        import polars as pl

        rates = self._rates()
        slopes = [
            np.nan if pairs is None else _joined(_slopes(group, *pair) for pair in pairs).sum()
            for group in self.groups
            for pairs in rates.values()
        ]
        rows = self._for_each_group(pl.DataFrame({"rate": list(rates)}, {"rate": pl.String}))
        values = pl.Series(
            "value", np.repeat([group.value for group in self.groups], len(rates)), nan_to_null=True
        )
        return self._with_durations(rows.with_columns(values), np.array(slopes, dtype=float), len(rates))

    def by_age_and_maturity(self) -> tuple[Derivatives, Derivatives]:
        """Add up the groups' derivatives by whole year, for each input that is a table of rates or a curve.

        The first are by a factor of the rate at each age, and the second by the rate at each maturity.
        """
        by_age, by_maturity = Derivatives(), Derivatives()
        for group, (label, spec) in product(self.groups, self.specs.items()):
            for rows in (rows for rows in spec.rows if rows.years is not None):
                assert rows.years is not None
                years, is_curve = rows.years[rows.places], rows.rate_slopes is not None
                slopes = _slopes(group, label, rows) * (1 if is_curve else rows.values)
                by_year = np.bincount(years[years >= 0], slopes[years >= 0]).astype(float)
                add_derivatives(by_maturity if is_curve else by_age, {rows.written.place: by_year})
        return by_age, by_maturity

    def _rates(self) -> dict[str, list[tuple[str, InputRows]] | None]:
        """Give each rate's rows in all the specs, with their labels; None if some spec's has no level."""
        rates: dict[str, list[tuple[str, InputRows]] | None] = {}
        for rate in dict.fromkeys(rate for spec in self.specs.values() for rate in spec.rates):
            own = {label: spec.rates.get(rate, []) for label, spec in self.specs.items()}
            if None in own.values():
                rates[rate] = None
            elif any(own.values()):
                rates[rate] = [(label, rows) for label, listed in own.items() for rows in listed or ()]
            elif self.named_rates:
                raise ThieleError(f"[basis] has no entry {show(rate)}. Name one that it has.", key="rates")
        return rates

    def _keys(self, listed: Sequence[tuple[str, InputRows]]) -> "pl.DataFrame":
        import polars as pl

        sizes = np.repeat(np.arange(len(listed)), [len(rows.keys) for _, rows in listed]).astype(np.intp)
        specs = pl.Series("spec", [label for label, _ in listed], pl.String).gather(sizes)
        places = pl.Series("input", [rows.written.place for _, rows in listed], pl.String).gather(sizes)
        keys = pl.Series("key", [key for _, rows in listed for key in rows.keys], pl.String)
        return pl.DataFrame([specs, places, keys] if any(self.specs) else [places, keys])

    def _for_each_group(self, rows: "pl.DataFrame") -> "pl.DataFrame":
        import polars as pl

        groups = np.repeat(np.arange(len(self.groups)), len(rows))
        taken = _COLUMNS if any(self.specs) else _COLUMNS[1:]
        names = [f"{name} (in the file)" if name in taken else name for name in self.by]
        labels = [
            pl.Series(name, [group.labels[place] for group in self.groups], pl.String).gather(groups)
            for place, name in enumerate(names)
        ]
        return pl.DataFrame([*labels, *rows[np.tile(np.arange(len(rows)), len(self.groups))]])

    def _with_durations(self, rows: "pl.DataFrame", slopes: Floats, per_group: int) -> "pl.DataFrame":
        import polars as pl

        values = np.array([group.value for group in self.groups])
        sizes = np.nansum(np.abs(slopes.reshape(len(values), per_group)), axis=1)
        values = np.repeat(np.where(np.abs(values) > _ROUNDING * sizes, values, np.nan), per_group)
        return rows.with_columns(
            pl.Series("duration", 0.0 - slopes / values, nan_to_null=True),
            pl.Series("pv01", 0.0 - slopes * _BASIS_POINT, nan_to_null=True),
        )


def _slopes(group: GroupGradient, label: str, rows: InputRows) -> Floats:
    """The derivatives by the rates that an input's figures stand for."""
    derivatives = rows.derivatives(group.by_spec.get(label, {}).get(rows.written.name))
    return derivatives if rows.rate_slopes is None else derivatives * rows.rate_slopes[rows.places]


def _joined(parts: Iterable[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *parts])
