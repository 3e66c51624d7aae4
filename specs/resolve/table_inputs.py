"""How the tables that a model reads stand to the figures that a file or a list has."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats, Indices
from ..language.basis import Improvement
from ..model import operations as ops
from ..model.expression import Expr
from ..model.tables import ImprovementTable, RateTable, Series
from .tracing import Derivatives, InputTracer

SERIES = ("select", "by_age", "by_year", "by_birth_year", "by_duration", "by_claim")
"""The parts that a table of rates may have, in the order in which their figures are numbered."""


def table_series(table: RateTable) -> dict[str, Series]:
    """Give the parts that a table has, by their names in `SERIES`."""
    return {name: series for name in SERIES if (series := getattr(table, name)) is not None}


@dataclass(frozen=True)
class TableReader:
    """Reads arrays whose cells are copied from the `table` of rates that is the written input `name`."""

    tracer: InputTracer
    name: str
    table: RateTable

    def places(self, series: Series) -> Indices:
        """Number the cells of one part of the table, counting on from the parts before it."""
        parts = list(table_series(self.table).values())
        before = sum(part.values.size for part in parts[: parts.index(series)])
        return before + np.arange(series.values.size).reshape(series.values.shape)

    def take(self, values: Floats, places: Indices, *indices: Expr | float) -> Expr:
        """Read `values`, whose cells are those at `places`. A place of -1 is a cell that was added."""
        if self.name not in self.tracer.written:
            return ops.take(values, *indices)
        pullback = partial(self._pullback, places)
        return self.tracer.take_derived(self.name, places.tobytes(), values, pullback, *indices)

    def pick(self, places: Indices, entries: list[Expr | None], index: Expr) -> Expr:
        """Do as `ops.pick` does, for the cells at `places` up to the last that has a rate, and any added."""
        given = places[: len(entries)]
        padded = np.pad(given, (0, len(entries) - len(given)), constant_values=-1)
        return ops.pick(entries, index, lambda values, at: self.take(values, padded, at))

    def _pullback(self, places: Indices, derivatives: Floats) -> Derivatives:
        parts = list(table_series(self.table).values())
        size = sum(part.values.size for part in parts)
        by_cell = np.bincount(places[places >= 0], derivatives[places >= 0], size)
        by_figure = []
        for part in parts:
            by_rate = np.where(np.isnan(part.values), 0, by_cell[self.places(part)])
            by_figure.append(by_rate if part.survivors is None else by_survivors(part.survivors, by_rate))
        return {self.name: np.concatenate([each.ravel() for each in by_figure])}


def by_survivors(survivors: Floats, by_q: Floats) -> Floats:
    """Turn derivatives by q, with age on the first axis, into derivatives by the survivors that give it."""
    lives = np.nan_to_num(survivors)
    per_life = np.divide(by_q, lives[:-1], out=np.zeros_like(by_q), where=lives[:-1] > 0)
    surviving = np.divide(lives[1:], lives[:-1], out=np.zeros_like(by_q), where=lives[:-1] > 0)
    derivatives = np.zeros_like(lives)
    derivatives[:-1] += per_life * surviving
    derivatives[1:] -= per_life
    return derivatives


def pick_from_survivors(
    tracer: InputTracer, name: str, survivors: Floats, entries: list[Expr | None], index: Expr
) -> Expr:
    """Do as `ops.pick` does, for the probabilities that the list of survivors `name` gives, and any added."""

    def pullback(by_q: Floats) -> Derivatives:
        return {name: by_survivors(survivors, by_q[: len(survivors) - 1])}

    return ops.pick(entries, index, lambda q, at: tracer.take_derived(name, "q", q, pullback, at))


def written_improvements(table: ImprovementTable, improvement: Improvement) -> Floats:
    """Give a table's figures as its file has them, which may be changes or logarithms and not reductions."""
    holds, reductions = improvement.holds or "reduction", table.rates.values
    falls = -np.log1p(-reductions) if holds.startswith("log") else reductions
    return -falls if holds.endswith("change") else falls


def improvement_pullback(
    name: str, table: ImprovementTable, improvement: Improvement, cumulated: bool, derivatives: Floats
) -> Derivatives:
    """Pull back from the logarithms of the yearly factors or, if `cumulated`, from their running sums."""
    if cumulated:
        from_year = np.cumsum(derivatives[:, ::-1], axis=1)[:, ::-1]
        derivatives = np.pad(from_year[:, 1:], ((0, 0), (0, 1)))
    holds = improvement.holds or "reduction"
    by_fall = (
        -derivatives
        if holds.startswith("log")
        else -derivatives / np.nan_to_num(1 - table.rates.values, nan=1)
    )
    return {name: (-by_fall if holds.endswith("change") else by_fall).ravel()}
