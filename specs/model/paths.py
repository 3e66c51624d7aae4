"""Scenario paths as numbers, and the expressions that read them.

The scenario is one numeric field of a model, `SCENARIO`, which counts from 0. A series is read by a "take"
from a `PathTable`, whose operands are the step and that field. So a policy in one scenario is an ordinary
row for every solver. `elapsed` is always the time in years since the valuation date.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Indices
from ..errors import show
from . import operations as ops
from .expression import SOLVER_OPS, Expr, TimeDependence, apply, inner_expressions, walk
from .operators import PathTable as PathTable


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """The scenarios over which a model's results are means.

    `weights` sum to 1. `numbers` are what users call the scenarios: 1, 2, 3 and so on, unless a file numbers
    them otherwise. If they are `antithetic`, the first and second are one draw, and so is each later pair.
    Every path changes only on dates that come `frequency` times a year from `now`, the valuation date in
    years since entry, and the shortest path runs for `years`. `seed` is None if nothing is drawn at random.
    `central` is the key of the basis that time values are measured against, or None if the spec names none.
    `drawn` has the generated entries in groups that are correlated, each as its names and correlations.
    """

    weights: Floats
    numbers: Indices
    antithetic: bool
    frequency: int
    years: float
    now: Expr
    seed: int | None = None
    central: str | None = None
    drawn: frozenset[str] = frozenset()

    @property
    def count(self) -> int:
        """How many scenarios there are."""
        return len(self.weights)


@dataclass(frozen=True, eq=False)
class PathSeries:
    """One series on evenly spaced dates, with `values` by (date, scenario). Row 0 is the valuation date.

    `name` and `key` are those of its basis entry, and `way_out` says how to make its paths longer.
    """

    name: str
    key: str
    frequency: int
    values: Floats
    way_out: str

    @property
    def years(self) -> float:
        """The last time at which the series can be read."""
        return (len(self.values) - 1) / self.frequency

    def step(self, elapsed: Expr) -> Expr:
        """Give the number of the last date that has been reached, which is 0 before the valuation date."""
        return ops.least(ops.greatest(ops.floor(elapsed * self.frequency), 0), len(self.values) - 1)

    def _until_its_end(self, value: Expr, elapsed: Expr) -> Expr:
        ends = f" years after the valuation date, but its paths end at {show(self.years)}. {self.way_out}"
        within = ops.at_most(elapsed, self.years)
        return ops.require(value, within, self.key, f"{self.name} is needed ", elapsed, ends)


class GrowthSeries(PathSeries):
    """The logarithms of an index. Its force is constant within each step, and the first step's runs back."""

    def forces(self) -> Floats:
        """Work out the force in each step, by (step, scenario). The last row repeats the one before."""
        forces = np.empty_like(self.values)
        np.subtract(self.values[1:], self.values[:-1], out=forces[:-1])
        forces[-1] = forces[-2]
        forces *= self.frequency
        return forces

    @cached_property
    def _tables(self) -> tuple[PathTable, PathTable, PathTable]:
        forces = self.forces()
        return (
            PathTable(self.values, self.name),
            PathTable(forces, self.name),
            PathTable(forces, self.name, True),
        )

    def log_index(self, elapsed: Expr, scenario: Expr) -> Expr:
        """Give the logarithm of what 1 on the valuation date has grown to."""
        step = self.step(elapsed)
        logs, forces = (apply("take", step, scenario, data=table) for table in self._tables[:2])
        return self._until_its_end(logs + forces * (elapsed - step / self.frequency), elapsed)

    def force(self, elapsed: Expr, scenario: Expr, known_at_start: bool = False) -> Expr:
        """Give the force during the step that is running. Unless `known_at_start`, its table is `ahead`."""
        table = self._tables[1 if known_at_start else 2]
        return self._until_its_end(apply("take", self.step(elapsed), scenario, data=table), elapsed)


class GrowthSlopes(GrowthSeries):
    """The derivatives of the logarithms of an index by some input. To save memory, they have one table."""

    @cached_property
    def _table(self) -> PathTable:
        return PathTable(self.values, self.name)

    def log_index(self, elapsed: Expr, scenario: Expr) -> Expr:
        """Give the derivative of the logarithm of what 1 on the valuation date has grown to."""
        step = self.step(elapsed)
        logs = apply("take", step, scenario, data=self._table)
        return logs + self.force(elapsed, scenario) * (elapsed - step / self.frequency)

    def force(self, elapsed: Expr, scenario: Expr, known_at_start: bool = False) -> Expr:
        """Give the derivative of the force during the step that is running."""
        step = ops.least(self.step(elapsed), len(self.values) - 2)
        first, last = (apply("take", date, scenario, data=self._table) for date in (step, step + 1))
        return (last - first) * self.frequency


class LevelSeries(PathSeries):
    """Figures that hold from their date until the next, as yields do. The last holds for one step."""

    @property
    def years(self) -> float:
        """The last time at which the series can be read."""
        return len(self.values) / self.frequency

    @cached_property
    def _table(self) -> PathTable:
        return PathTable(self.values, self.name)

    def level(self, elapsed: Expr, scenario: Expr) -> Expr:
        """Give the figure of the last date that has been reached."""
        level = apply("take", self.step(elapsed), scenario, data=self._table)
        if np.isnan(self.values[0, 0]):
            way_out = f"{self.name} is needed before its first date. Give it a figure for t = 0."
            level = ops.require(level, ops.less(0, self.step(elapsed)), self.key, way_out)
        return self._until_its_end(level, elapsed)


@dataclass(frozen=True, eq=False)
class EntryPaths:
    """All the series of one basis entry.

    `growth` is None for an entry that is no rate of interest, return or inflation. `levels` has a generator's
    other series by name, or under "" the entry's own level. `yields` has spot forces by maturity in years.
    """

    growth: GrowthSeries | None = None
    levels: Mapping[str, LevelSeries] = field(default_factory=dict)
    yields: Mapping[float, LevelSeries] = field(default_factory=dict)

    def series(self) -> list[PathSeries]:
        """List all the series."""
        return [*filter(None, [self.growth]), *self.levels.values(), *self.yields.values()]

    def changed(self, figures: Callable[[PathSeries], Floats]) -> "EntryPaths":
        """Give the same series, each with the values that `figures` makes of it."""
        return EntryPaths(
            self.growth and replace(self.growth, values=figures(self.growth)),
            {label: replace(series, values=figures(series)) for label, series in self.levels.items()},
            {years: replace(series, values=figures(series)) for years, series in self.yields.items()},
        )

    @property
    def main(self) -> PathSeries:
        """The series whose dates and length are the entry's."""
        return self.series()[0]


def is_log_index(expr: Expr) -> bool:
    """Whether an expression is the straight line by which `GrowthSeries.log_index` runs through a step."""
    return expr.op == "add" and any(
        logs.op == "take"
        and isinstance(logs.data, PathTable)
        and logs.args[0] in walk([rise])
        and rise.time_dependence == TimeDependence.SMOOTH
        for logs, rise in (expr.args, expr.args[::-1])
    )


def with_inner(expr: Expr) -> tuple[Expr, ...]:
    """Give an expression's operands, and the expressions that an integral or an account holds."""
    return (*expr.operands, *(inner_expressions(expr.data) if expr.op in SOLVER_OPS - {"reserve"} else ()))


def path_tables(exprs: Iterable[Expr]) -> Iterator[PathTable]:
    """Yield the table of each look-up of a path, even where one scenario has been chosen."""
    return (part.data for part in walk(exprs, with_inner) if isinstance(part.data, PathTable))
