"""What a valuation over economic scenarios gives beside its means, for one policy or for a whole book."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.scenario_distribution import ScenarioDistribution
from ...solvers.analysis.scenario_statistics import ScenarioWeights, mean_and_error, quantiles
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show, suggest
from ..display.description import Headline, NumberStyle, ResultDocument, ResultTable, style_by_size
from ..display.notebook import DescribedResult
from ..display.run_context import RunContext, column_label, data_table
from .distribution import Distribution, probabilities
from .projections import check_frequency

if TYPE_CHECKING:
    import polars as pl

FlowsByScenario = Mapping[str, Floats]
"""Expected cash flows by (scenario, period), for each payment and for `NET_FLOW`. One row stands for all."""

NET_FLOW = "net cash flow"  # benefits and expenses less premiums
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_TAIL_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.7, 0.9, 0.95, 0.995)


class ScenarioValuation(DescribedResult):
    """The results of one policy, or the totals of a book, in each economic scenario.

    A result is named "reserve", "pv_<payment>", or as a figure or a column of reinsurance is. `means` and
    `standard_errors` are by those names, and an error is None if there is only one draw. `count` is the
    number of scenarios, and `seed` is None if none was drawn at random.

    `central` is the reserve on the central basis, and `time_value` is the mean reserve less that: the time
    value of options and guarantees. `central_values` and `time_values` have the same for the reserve and
    each present value. They are None, or empty, if `[scenarios]` names no central basis.
    """

    def __init__(
        self,
        scenarios: ScenarioWeights,
        values: Mapping[str, Floats],
        central: Mapping[str, float],
        project: Callable[[float], FlowsByScenario] | None = None,
        context: RunContext | None = None,
    ) -> None:
        self._context = context or RunContext()
        self._scenarios, self._values, self._project = scenarios, dict(values), project
        self.count, self.seed, self.antithetic = len(scenarios.weights), scenarios.seed, scenarios.antithetic
        self.means: dict[str, float] = {}
        self.standard_errors: dict[str, float | None] = {}
        for name in values:
            known, weights = self._where_it_applies(name)
            # About the first value, so that a result which is the same in every scenario has no error.
            first = known[weights.weights.argmax()]
            shift, error = mean_and_error(known - first, weights)
            self.means[name] = float(first + shift)
            self.standard_errors[name] = None if np.isnan(error) else float(error)
        self.central_values = dict(central)
        self.time_values = {name: self.means[name] - value for name, value in central.items()}
        self.central, self.time_value = central.get("reserve"), self.time_values.get("reserve")

    def __repr__(self) -> str:
        error = self.standard_errors["reserve"]
        figures = f"reserve={self.means['reserve']:,.10g}" + (f" ± {error:,.3g}" if error else "")
        return f"<ScenarioValuation of {self.count:,} scenarios, {figures}>"

    def _of_run(
        self, context: RunContext, project: Callable[[float], FlowsByScenario]
    ) -> "ScenarioValuation":
        """Give the same results with the record of `context`, and with cash flows that `project` finds."""
        return ScenarioValuation(self._scenarios, self._values, self.central_values, project, context)

    def _document(self) -> ResultDocument:
        figures = {"Reserve": self.means["reserve"], "Standard error": self.standard_errors["reserve"]}
        figures["Time value"] = self.time_value
        document = self._context.document(
            "Economic scenarios",
            f"The means over {self.count:,} scenarios, {self._context.on_basis}.",
            [Headline(label, figure) for label, figure in figures.items() if figure is not None],
            self._tables(),
        )
        return replace(document, data={**self._summary(), "means": self.means}, rows=self.results)

    def _tables(self) -> list[ResultTable]:
        """Describe the means, the distribution of the reserve, and the results in each scenario."""
        styles = {name: self._style(name) for name in self.means}
        means = data_table(
            "Scenario means", self._mean_rows(), row_styles=list(styles.values()), name_column="result"
        )
        return [
            means,
            data_table("Distribution", self.distribution()._quantile_rows(_TAIL_LEVELS)),
            data_table("By scenario", self.results, styles, workbook_only=True),
        ]

    def _mean_rows(self) -> "pl.DataFrame":
        """Give each `result` with its `mean` and `standard_error`, and any `central` and `time_value`."""
        import polars as pl

        columns: dict[str, Mapping[str, float | None]] = {
            "mean": self.means,
            "standard_error": self.standard_errors,
        }
        if self.central is not None:
            columns |= {"central": self.central_values, "time_value": self.time_values}
        names = list(self.means)
        figures = (
            pl.Series(title, [of.get(name) for name in names], pl.Float64) for title, of in columns.items()
        )
        return pl.DataFrame([pl.Series("result", names), *figures])

    def _style(self, name: str) -> NumberStyle:
        """Give the style of a result: the reserve and present values are money, and a figure may not be."""
        return "money" if name == "reserve" or name.startswith("pv_") else style_by_size([self.means[name]])

    def _where_it_applies(self, name: str) -> tuple[Floats, ScenarioWeights]:
        """A result's values, and weights that leave out the scenarios in which it does not apply."""
        values = self._values[name]
        weights = np.where(np.isnan(values), 0, self._scenarios.weights)
        return np.nan_to_num(values), replace(self._scenarios, weights=weights / weights.sum())

    @cached_property
    def results(self) -> "pl.DataFrame":
        """A row for each `scenario`, with each result in it, and its `weight` if the weights differ.

        A figure is null in a scenario where it does not apply.
        """
        import polars as pl

        weights = self._scenarios.weights
        first = {"scenario": self._scenarios.numbers, **({"weight": weights} if np.ptp(weights) else {})}
        named = {f"{name} (figure)" if name in first else name: x for name, x in self._values.items()}
        return pl.DataFrame({**first, **named}, nan_to_null=True)

    def _result_name(self, name: str) -> str:
        """Give the name of the result that `name` stands for: itself, or "pv_<name>" for a payment."""
        for candidate in (name, f"pv_{name}") if isinstance(name, str) else ():
            if candidate in self._values:
                return candidate
        known = suggest(str(name), self._values, "Results")
        raise ThieleError(f"no result {show(name)} is given by scenario. {known}")

    def distribution(self, name: str = "reserve") -> Distribution:
        """The distribution over the scenarios of a result, with its `quantile` and `tail_mean` (CTE).

        A scenario's result is the expected value over lives, given its paths. A book is totalled within
        each scenario first.
        """
        name = self._result_name(name)
        return Distribution(
            ScenarioDistribution(*self._where_it_applies(name)),
            self._context.with_settings(of=name),
            f"{column_label(name)} in {self.count:,} scenarios, {self._context.on_basis}.",
        )

    def variance(self, name: str = "reserve") -> float:
        """The variance of a result between these scenarios, about its mean over them."""
        values, scenarios = self._where_it_applies(name := self._result_name(name))
        return float((values - self.means[name]) ** 2 @ scenarios.weights)

    def cashflows(self, frequency: float = 1, *, levels: Sequence[float] = LEVELS) -> "pl.DataFrame":
        """The mean and the percentiles over the scenarios of each period's expected cash flows.

        There is a row for each `payment` and `t`, in years from the valuation date, with the `mean`, its
        `standard_error`, and a column such as "5%" for each of `levels`. Amounts are undiscounted. The
        payment "net cash flow" is benefits and expenses less premiums, netted within each scenario.
        """
        check_frequency(frequency)
        if self._project is None:
            raise ThieleError("these results have no policies to project. Value the book again.")
        return self.percentiles(self._project(frequency), frequency, levels)

    def percentiles(
        self, flows: FlowsByScenario, frequency: float, levels: Sequence[float] = LEVELS
    ) -> "pl.DataFrame":
        """Lay out cash flows that are already projected in these scenarios, as `cashflows` does."""
        import polars as pl

        shares = list(dict.fromkeys(probabilities(levels, "levels").ravel().tolist()))
        paid = (np.flatnonzero(table.any(axis=0)).max(initial=0) for table in flows.values())
        periods, frames = 1 + max(paid, default=0), []
        for name in (*(name for name in flows if name != NET_FLOW), NET_FLOW):
            table, given = np.zeros((periods, self.count)), flows.get(name, np.zeros((1, 0)))[:, :periods]
            table[: given.shape[1]] = given.T
            mean, error = mean_and_error(table, self._scenarios)
            spread = zip(shares, quantiles(table, self._scenarios, shares) if shares else (), strict=True)
            columns = {"t": np.arange(periods) / frequency, "mean": mean, "standard_error": error}
            columns |= {f"{100 * share:.10g}%": row + 0.0 for share, row in spread}
            frames.append(pl.DataFrame({"payment": [name] * periods, **columns}, nan_to_null=True))
        return pl.concat(frames)

    def _summary(self) -> dict[str, Any]:
        """The plain data under the key "scenarios" in the output of `thiele value`."""
        keys = ("count", "seed", "standard_errors", "central", "time_value", "central_values", "time_values")
        return {key: getattr(self, key) for key in keys}
