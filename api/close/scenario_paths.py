"""`thiele.scenarios`: the paths that a basis stands for, with martingale tests and fan charts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.scenario_statistics import mean_and_error, quantiles
from ...solvers.engine import MeshEvaluator
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.spec import Spec
from ...specs.load.basis_settings import is_basis_key, with_basis_settings, with_one_scenario
from ...specs.load.loading import SpecSource, load
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, SCENARIO, Expr
from ...specs.resolve.basis_paths import entries_with_paths, paths_of
from ...specs.resolve.path_listing import ListedSeries, listed_series
from ...specs.resolve.resolution import Resolution
from ...specs.resolve.scope import Scope
from ..display.charts import FROM_TODAY, LineChart, QuantileBand
from ..display.description import Headline, ResultDocument, ResultTable
from ..output.content import ResultContent
from ..output.files import write_files
from ..output.writable import WritableResult, content_of
from ..policy.cohort import locate_errors
from ..policy.request import ValuationRequest
from ..provenance.provenance import Provenance

if TYPE_CHECKING:
    import polars as pl

_LEVELS = (0.05, 0.5, 0.95)
_SHOWN_YEARS = (1, 2, 3, 5, 10, 20, 30, 40, 50, 75, 100)
_FAR = 3  # standard errors
_CELLS = 250_000  # evaluated at a time


class ScenarioPaths(WritableResult):
    """The scenarios of one basis. `thiele.scenarios` makes one.

    `count` is the number of scenarios, and `frequency` that of their dates a year. `seed` is None if all the
    paths come from files. `sources` says where each entry's paths come from, and `inputs` lists the files.
    Written to CSV or Parquet, it is the table `paths`, which a basis can read back.
    """

    def __init__(self, scope: Scope, provenance: Provenance) -> None:
        basis = paths_of(scope)
        self._series, self._now = (
            listed_series(scope),
            float(scope.constant(scope.valuation_time(), "policy")),
        )
        weights, numbers = basis.described.weights[basis.places], basis.described.numbers[basis.places]
        self._set = basis.described
        if len(numbers) < self._set.count:
            self._set = replace(self._set, weights=np.ones_like(weights), numbers=numbers, antithetic=False)
        self.count, self.frequency, self.seed = self._set.count, self._set.frequency, self._set.seed
        self.sources: Mapping[str, str] = dict(scope.resources.sources)
        self.inputs: list[Path] = scope.resources.inputs
        self._provenance = provenance.with_files(self.inputs)
        steps = round(max(series.years for series in self._series) * self.frequency)
        self._times = np.arange(steps + 1) / self.frequency
        # Tests and charts are yearly, unless the paths are too short for that.
        self._yearly = self._times[:: self.frequency if steps >= 2 * self.frequency else 1]

    def _values(self, expr: Expr, times: Floats, years: float) -> Floats:
        """Evaluate an expression by (time, scenario). It is NaN past `years`, and past the end of a curve."""
        values, width = np.full((len(times), self.count), np.nan), max(_CELLS // len(times), 1)
        within = times[times <= years + SAME_DATE]
        for first in range(0, self.count, width):
            places = np.arange(first, min(first + width, self.count))
            scenarios = Policies(len(places), {SCENARIO: places.astype(float)})
            at = np.broadcast_to(self._now + within[:, None], (len(within), len(places)))
            values[: len(within), places] = MeshEvaluator(scenarios, np.arange(len(places)), at).full(expr)
        return values

    @cached_property
    def paths(self) -> "pl.DataFrame":
        """A row for each `scenario` and time `t`, in years from the valuation date, and a column a series.

        Interest, returns and inflation are indices that start at 1, to be read with `holds = "index"`.
        Yields, such as `interest_10y`, are annual spot rates. Mortality indices are levels.
        """
        import polars as pl

        by_name = {
            series.name: self._values(series.value, self._times, series.years) for series in self._series
        }
        is_known = np.any([~np.isnan(values[:, 0]) for values in by_name.values()], axis=0)
        times = self._times[is_known]
        columns = [pl.Series("scenario", np.repeat(self._set.numbers, len(times)))]
        columns.append(pl.Series("t", np.tile(times, self.count)))
        for name, values in by_name.items():
            label = "scenario_path" if name == "scenario" else name
            columns.append(pl.Series(label, values[is_known].T.ravel(), nan_to_null=True))
        return pl.DataFrame(columns)

    @cached_property
    def martingale(self) -> "pl.DataFrame":
        """The martingale tests, a row for each series and year: `series`, `t`, `mean`, `expected` and
        `standard_error`.

        For interest, `mean` is the mean discount factor and `expected` today's bond price, or null if the
        paths give none. For a fund, it is the mean discounted growth, which is 1 in a risk-neutral set.
        """
        import polars as pl

        rows, times = [], self._yearly[1:]
        for series in self._series:
            if series.discounted is not None:
                means, errors = mean_and_error(
                    self._values(series.discounted, times, series.years), self._set
                )
                expected = times * np.nan
                if series.expected is not None:
                    expected = self._values(series.expected, times, series.years) @ self._set.weights
                figures = np.column_stack([times, means, expected, errors])[~np.isnan(means)]
                rows += [(series.name, *row) for row in figures.tolist()]
        numbers = dict.fromkeys(("t", "mean", "expected", "standard_error"), pl.Float64)
        return pl.DataFrame(rows, schema={"series": pl.String, **numbers}, orient="row").fill_nan(None)

    def _fan(self, series: ListedSeries) -> LineChart:
        """Chart a series' median and its middle nine tenths. An index of rates is shown as yearly rates."""
        times, values = self._yearly, self._values(series.value, self._yearly, series.years)
        title = f"{series.name}: {'growth of 1' if series.kind == 'asset' else 'level'}"
        if series.kind == "rate":
            rates = (values[1:] / values[:-1]) ** (1 / np.diff(times)[:, None]) - 1
            times, values, title = times[1:], 100 * rates, f"{series.name}: annual rate, %"
        is_known = ~np.isnan(values).any(axis=1)
        low, median, high = quantiles(values[is_known], self._set, _LEVELS)
        band = QuantileBand(times[is_known], low, high)
        note = "The median, within the 5th and 95th percentiles."
        return LineChart(title, FROM_TODAY, times[is_known], median, band, note)

    def write(self, *paths: str | PathLike[str]) -> None:
        """Write the paths to .csv or .parquet, and the tests and charts to .html, .xlsx or .json.

        If one of the files cannot be written, none replaces an earlier file.
        """
        if not paths or not all(isinstance(path, str | PathLike) for path in paths):
            raise ThieleError(f'{show(list(paths))} names no file. Give a path, such as "paths.csv".')
        write_files(dict.fromkeys(map(Path, paths), self._content(self._document())), self.inputs)

    def _content(self, document: ResultDocument) -> ResultContent:
        """Give the content of files, whose table of paths is made only if one of them holds it."""
        return replace(content_of(document), rows=lambda: self.paths)

    def _document(self) -> ResultDocument:
        import polars as pl

        tests = self.martingale
        fans = [self._fan(series) for series in self._series if series.kind != "yield"]
        fans = [fan for fan in fans if len(fan.times)]
        spread = pl.DataFrame(
            [
                (fan.title, *row)
                for fan in fans
                if fan.band is not None
                for row in np.column_stack([fan.times, fan.band.lower, fan.values, fan.band.upper]).tolist()
            ],
            schema={"series": pl.String, **dict.fromkeys(("t", "5%", "50%", "95%"), pl.Float64)},
            orient="row",
        )
        tables = [*_tables("Martingale tests", tests, _verdict(tests)), *_tables("Percentiles", spread, "")]
        facts = {"count": self.count, "frequency": self.frequency, "seed": self.seed}
        return ResultDocument(
            "Scenarios",
            subject="Antithetic pairs count as one draw in the standard errors." * self._set.antithetic,
            headlines=[
                Headline("Scenarios", self.count, "count"),
                Headline("Dates a year", self.frequency, "count"),
                *([] if self.seed is None else [Headline("Seed", str(self.seed))]),
            ],
            tables=tables,
            charts=fans,
            data={**facts, "sources": self.sources, "martingale": tests},
            inputs=self.inputs,
            provenance=self._provenance,
            sources=self.sources,
        )

    def __repr__(self) -> str:
        return f"<ScenarioPaths: {self.count:,} of {', '.join(series.name for series in self._series)}>"


def _tables(title: str, rows: "pl.DataFrame", note: str) -> list[ResultTable]:
    """Give a table by series and year: a few years of it to be read, and the whole for a workbook."""
    import polars as pl

    t = pl.col("t")
    few = rows.filter(t.is_in([float(year) for year in _SHOWN_YEARS]) | (t == t.max().over("series")))
    styles: dict[str, Any] = {**dict.fromkeys(rows.columns[2:], "number"), "t": "years"}
    shown = ResultTable(title, few, {"t": "Years"}, styles, note=note)
    whole = replace(shown, title=f"{title} by year", rows=rows, workbook_only=True)
    return [shown, whole][: min(rows.height, 1 + (few.height < rows.height))]


def _verdict(tests: "pl.DataFrame") -> str:
    """Say in words which series miss their expected means by more than sampling explains."""
    import polars as pl

    gap = (pl.col("mean") - pl.col("expected")).abs()
    judged = tests.drop_nulls()
    missed = judged.filter(gap > _FAR * pl.col("standard_error") + 1e-9)["series"].unique(maintain_order=True)
    if not len(missed):
        return f"Every mean is within {_FAR} standard errors of what is expected." if judged.height else ""
    return (
        f"In some year, the mean of {' and '.join(missed)} is over {_FAR} standard errors from what is "
        "expected. Real-world scenarios need not pass. Risk-neutral ones may need a higher count."
    )


def _scope(spec: Spec, basis: str | None, fields: Mapping[str, Any]) -> Scope:
    """Give the scope of the spec's own policy or, if it has no whole one, that of a policy with no fields."""

    def resolve(spec: Spec) -> Resolution:
        request = ValuationRequest(spec, basis, fields)
        return request.resolution(request.fields(request.calendar().written))

    try:
        resolution = resolve(spec)
    except ThieleError:
        policy = {"term": "life"} | {name: x for name, x in spec.policy.items() if name == "valuation_date"}
        terms = dict.fromkeys(("transitions", "payments", "updates"), ())
        bare = {
            "product": "multi-state",
            "states": ("alive",),
            "policy": policy,
            "state_interest": {},
            **terms,
        }
        resolution = resolve(spec.model_copy(update=bare))
    scope = resolution.scope(resolution.basis_key(basis))
    if not entries_with_paths(scope.meanings):
        raise ThieleError(
            f"the basis {show(basis or 'basis')} has no entry with paths. Choose a basis that has one, or "
            'add one such as equity = { model = "lognormal", volatility = 0.2 }.'
        )
    return scope


def scenarios(spec: SpecSource, /, *, basis: str | None = None, **fields: Any) -> ScenarioPaths:
    """Give the paths of a spec's scenarios, with their martingale tests.

    The spec needs no product. `basis` picks one of its `[bases]`. A keyword replaces a policy field or, as
    `**{"scenarios.count": 500}`, a key of `[scenarios]` or of a basis.
    """
    loaded = load(spec, needs_product=False)
    with locate_errors(loaded):
        loaded = with_basis_settings(
            loaded, {key: value for key, value in fields.items() if is_basis_key(key)}
        )
        loaded, fields = with_one_scenario(loaded, {k: v for k, v in fields.items() if not is_basis_key(k)})
        return ScenarioPaths(_scope(loaded, basis, fields), Provenance.of({"": loaded}, basis, fields, []))
