"""The weights of formulas that are tabulated for cohorts, gathered in the tables' own short forms."""

from functools import reduce

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import Expr
from ..renewal.dated.exits import PeriodEvaluator
from ..renewal.dated.grid import DateGrid
from ..renewal.dated.tables import ByDate, ByLag, ByPair, ByTerms, CohortTable
from ..renewal.formulas import Unsupported
from .formulas import Differentiation, of_formulas
from .results import Gradient

_POINTS = 16_384  # whose weights are taken back at once


class TableWeights:
    """Gathers the weights of the tables of one grid, and takes them back to the inputs."""

    def __init__(self, task: Differentiation, grid: DateGrid) -> None:
        self.task, self.grid, self._gradient = task, grid, Gradient()
        self._by_date: dict[ByDate, Floats] = {}
        self._by_lag: dict[ByLag, Floats] = {}
        self._by_pair: dict[Expr, list[tuple[Indices, Floats, Floats, Floats]]] = {}

    def add(self, table: CohortTable, date: int, weights: Floats) -> None:
        """Add the weights of a table's values on a date, which are by (life, cohort) for the first lives."""
        if isinstance(table, ByDate):
            self._of(table)[: len(weights), date] += weights.sum(axis=1)
        elif isinstance(table, ByPair):
            self._add_pairs(table, date, weights)
        elif isinstance(table, ByTerms) and date == self.grid.last:
            self._add_pairs(table.at_horizon, date, weights)
        else:
            assert isinstance(table, ByTerms)
            for factors in table.products:
                self._add_product(*factors, date, weights)

    def gradient(self) -> Gradient:
        """Give the derivatives from all the weights that have been added."""
        for expr in list(self._by_pair):
            self._take_back_pairs(expr)
        for table, weights in self._by_date.items():
            self.take_back(table.expr, table.values, weights * table.where, table.entered)
        for by_lag, weights in self._by_lag.items():
            self._take_back_lags(by_lag, weights)
        return self._gradient

    def take_back(self, expr: Expr, values: Floats, weights: Floats, entered: Floats | None) -> None:
        """Take back the weights of a formula's `values` by (life, date). `entered` is as for `tabulate`."""
        life, date = np.nonzero(weights)
        t = self.grid.t[life, date]
        since = t if entered is None else entered[life]
        self._gradient += self._of_points(
            expr, self.grid.policies, life, t, since, weights[life, date], values[life, date]
        )

    def _of(self, table: ByDate) -> Floats:
        if table not in self._by_date:
            self._by_date[table] = np.zeros(table.values.shape)
        return self._by_date[table]

    def _add_product(
        self,
        by_date: ByDate | None,
        by_cohort: ByDate | None,
        by_lag: ByLag | None,
        date: int,
        weights: Floats,
    ) -> None:
        lives, varies = len(weights), self.task.varies
        factors = (
            None if by_date is None else by_date.on(date, lives),
            None if by_cohort is None else by_cohort.values[:lives, : date + 1],
            None if by_lag is None else by_lag.on(date, lives),
        )

        def times_all_but(place: int) -> Floats:
            others = (factor for at, factor in enumerate(factors) if at != place and factor is not None)
            product: Floats = reduce(np.multiply, others, weights)
            # A factor may be missing where nobody is.
            return product if np.isfinite(product.sum()) else np.where(np.isfinite(product), product, 0)

        if by_date is not None and varies(by_date.expr):
            self.add(by_date, date, times_all_but(0))
        if by_cohort is not None and varies(by_cohort.expr):
            self._of(by_cohort)[:lives, : date + 1] += times_all_but(1)
        if by_lag is not None and by_lag.fields & self.task.fields:
            raise Unsupported("policies share a formula of the stay, but not their derivatives")
        if by_lag is not None and varies(by_lag.shape):
            self._add_lags(by_lag, date, times_all_but(2))

    def _add_lags(self, table: ByLag, date: int, weights: Floats) -> None:
        """The transpose of `ByLag.on`."""
        if table not in self._by_lag:
            self._by_lag[table] = np.zeros(table.values.shape)
        gathered, lives = self._by_lag[table], len(weights)
        if table.places is not None:
            places = table.places[:lives, : date + 1].ravel()
            np.add.at(gathered.ravel()[self.grid.last - date :], places, weights.ravel())
        else:
            gathered[:lives, -date - 1 :] += weights.sum(axis=0) if table.kinds == 1 else weights

    def _take_back_lags(self, table: ByLag, weights: Floats) -> None:
        if table.places is None and table.kinds > 1:
            by_life, weights = weights, np.zeros((table.kinds, weights.shape[1]))
            np.add.at(weights, table.kind, by_life)
        kind, place = np.nonzero(weights)
        stays = (self.grid.last - place) / self.grid.frequency
        self._gradient += self._of_points(
            table.shape, table.policies, kind, stays, 0 * stays, weights[kind, place]
        )

    def _add_pairs(self, table: ByPair, date: int, weights: Floats) -> None:
        grid, lives = self.grid, len(weights)
        life, cohort = np.nonzero(weights * table.due[:lives, date, None])
        waiting = self._by_pair.setdefault(table.expr, [])
        waiting.append((life, grid.t[life, date], grid.t[life, cohort], weights[life, cohort]))
        if sum(len(points[0]) for points in waiting) >= _POINTS:
            self._take_back_pairs(table.expr)

    def _take_back_pairs(self, expr: Expr) -> None:
        points = map(np.concatenate, zip(*self._by_pair.pop(expr), strict=True))
        self._gradient += self._of_points(expr, self.grid.policies, *points)

    def _of_points(
        self,
        expr: Expr,
        policies: Policies,
        rows: Indices,
        t: Floats,
        entered: Floats,
        weights: Floats,
        values: Floats | None = None,
    ) -> Gradient:
        gradient = Gradient()
        for first in range(0, len(rows), _POINTS) if self.task.varies(expr) else ():
            part = slice(first, first + _POINTS)
            read = PeriodEvaluator(policies, rows[part], t[part], entered[part])
            if values is not None:  # which spares a second quadrature
                read.known[expr] = values[part]
            gradient += of_formulas(self.task, read, [(expr, weights[part])])
        return gradient
