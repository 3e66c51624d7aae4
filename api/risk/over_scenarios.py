"""The distribution of one result over the economic scenarios, as `thiele risk --of` gives it."""

from dataclasses import dataclass
from math import sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from ...specs.errors import ThieleError
from ..display.description import Headline, in_words
from ..display.run_context import RunContext, column_label
from ..output.content import ResultContent
from ..policy.scenario_valuation import ScenarioValuation
from ..policy.valuation import value
from .holdings import RiskInputs
from .summaries import content_of_tables

if TYPE_CHECKING:
    import polars as pl

_FEWEST_BEYOND = 5  # scenarios beyond a quantile, for its error to mean much


@dataclass(frozen=True)
class ScenarioRisk:
    """The results by scenario of a policy or a book, with the `rejected` rows: row, id and cause."""

    scenarios: ScenarioValuation
    rejected: "pl.DataFrame"
    notes: list[str]
    context: RunContext

    @classmethod
    def of(cls, source: RiskInputs) -> "ScenarioRisk":
        """Value the spec's own policy, or stream a policy file."""
        import polars as pl

        rejected = [pl.DataFrame(schema={"row": pl.Int64, "id": pl.String, "cause": pl.String})]
        if source.policies is None:
            one = value(source.specs[""], basis=source.basis, **source.fields)
            scenarios, notes, context = one.scenarios, one.notes, one._context
        else:
            run = source.start_run()
            rejected += [results.rejected for results in run.values()]
            book = run.outcome()
            scenarios, notes, context = book.scenarios, book.notes, book.context
        faults = pl.concat(rejected)
        if scenarios is None:
            first = "".join(f" Row {row}: {cause}" for row, _, cause in faults.head(1).iter_rows())
            raise ThieleError(f"no policy with scenarios can be valued.{first}")
        return cls(scenarios, faults, list(notes), context)

    def content(self, name: str, quantiles: list[float] | None) -> tuple[ResultContent, list[str]]:
        """Give a result's mean and quantiles as the content of a file, and the notes to go with them."""
        scenarios, name = self.scenarios, self.scenarios._result_name(name)
        spread = scenarios.distribution(name)
        rows = spread._quantile_rows(quantiles)
        figures: dict[str, Any] = {
            "of": name,
            "count": scenarios.count,
            "seed": scenarios.seed,
            "rejected": len(self.rejected),
            "reserve": scenarios.means["reserve"],
            "mean": scenarios.means[name],
            "standard_error": scenarios.standard_errors[name],
            "standard_deviation": sqrt(scenarios.variance(name)),
            "method": spread.method,
        }
        p, notes = rows["p"].to_numpy(), list(self.notes)
        if len(far := p[np.minimum(p, 1 - p) * scenarios.count < _FEWEST_BEYOND - 1e-9]):
            notes.append(
                f"Fewer than {_FEWEST_BEYOND} of the {scenarios.count:,} scenarios lie beyond p = "
                f"{', '.join(f'{x:g}' for x in far)}, so the errors there may be too small."
            )
        context = self.context.with_settings(of=name)
        opening = context.document(
            "Risk over economic scenarios",
            f"{column_label(name)} in {scenarios.count:,} scenarios, {context.on_basis}.",
            [
                Headline(in_words(key), figures[key])
                for key in ("mean", "standard_error", "standard_deviation")
            ],
        )
        return content_of_tables(figures, {"quantiles": rows}, "quantiles", opening, context), notes
