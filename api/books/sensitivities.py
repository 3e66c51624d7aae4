"""One policy or a book, valued side by side on named bases and after shocks."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.scenario_statistics import ScenarioWeights, mean_and_error
from ...specs.errors import ThieleError, show
from ...specs.language.spec import Spec
from ..display.description import Headline, ResultDocument, style_by_size
from ..display.notebook import DescribedResult
from ..display.run_context import RunContext, data_table
from ..policy.cohort import locate_errors
from ..policy.loading import SpecSource
from ..policy.policy_scenarios import reserves_by_scenario
from ..policy.request import ValuationRequest
from ..policy.valuation import Valuation, value
from ..provenance.provenance import Provenance
from .arguments import need_book, option_or_field, specs_or_field
from .compared_bases import BASE, BasisComparison, define_comparison, names_lacking, naming_basis
from .comparison_run import ComparedValues, ComparisonRun
from .reserve_floors import FLOORED
from .scenario_sums import ScenarioSums, difference_between

if TYPE_CHECKING:
    import polars as pl

_CHANGES = (
    "scenario",
    "reserve",
    "change",
    "standard_error",
    "change_standard_error",
    FLOORED,
    "floored_change",
)


@dataclass(frozen=True)
class Sensitivities(DescribedResult):
    """The results of several scenarios, side by side.

    `table` has a row for each, with the columns scenario, reserve, change, one policy's solved field, and
    pv_<payment>. A book with a floor on its reserves also has floored_reserve and floored_change. Over
    economic scenarios the figures are means, all on the same draws, and the columns standard_error and
    change_standard_error follow change.
    """

    table: "pl.DataFrame"
    repriced: bool  # whether a solved field was solved again in each scenario, or held
    rejected: "pl.DataFrame" = field(repr=False)  # scenario, row, id, cause: left out of every scenario
    notes: list[str] = field(repr=False)
    inputs: list[Path] = field(repr=False)
    _context: RunContext = field(default_factory=RunContext, repr=False, compare=False)

    def __repr__(self) -> str:
        return f"<Sensitivities of {len(self.table):,} cases, base reserve={self.table['reserve'][0]:,.10g}>"

    def __str__(self) -> str:
        return str(self.table)

    def _document(self) -> ResultDocument:
        context, table, count = self._context, self.table, len(self.rejected)
        changes = [name for name in table.columns if name in _CHANGES]
        solved = [name for name in table.columns if name not in changes and not name.startswith("pv_")]
        styles = {name: style_by_size(table[name]) for name in solved}
        return context.document(
            "Sensitivities",
            f"Each change is from the first row, which is {context.on_basis}.",
            [Headline("Base reserve", table["reserve"][0])],
            [
                data_table("Change in the reserve", table[changes], overview_only=True),
                data_table("Scenarios", table, styles),
                data_table("Rejected", self.rejected, workbook_only=not count),
            ],
            self.notes,
            [f"Every total leaves out {count:,} of the policies, which could not be valued."] * bool(count),
        )


def sensitivities(
    spec: SpecSource | Mapping[str, SpecSource],
    policies: Any = None,
    /,
    *,
    shocks: str | Sequence[str] = (),
    bases: str | Sequence[str] | None = None,
    reprice: bool = False,
    basis: str | None = None,
    spec_column: str | None = None,
    reserve_floor: float | str | None = None,
    **fields: Any,
) -> Sensitivities:
    """Value on `basis`, on each of `bases`, and after each shock, such as "interest - 1%, mortality * 1.1".

    With neither shocks nor bases, all the spec's bases are compared. A solved field is held at its value on
    the pricing basis, unless `reprice`. `spec_column` and `reserve_floor` are as for `value_portfolio`.
    """
    specs, spec_column = specs_or_field(spec, spec_column, fields)
    reserve_floor = option_or_field(specs, "reserve_floor", reserve_floor, fields)
    return compare(specs, policies, shocks, bases, reprice, basis, fields, spec_column, reserve_floor)


def compare(
    specs: Mapping[str, Spec],
    policies: Any,
    shocks: str | Sequence[str],
    bases: str | Sequence[str] | None,
    reprice: bool,
    basis: str | None,
    fields: Mapping[str, Any],
    spec_column: str | None,
    floor: float | str | None,
) -> Sensitivities:
    """Do the work of `sensitivities` for loaded specs, by label, with the policy fields as a mapping."""
    need_book(policies, spec_column=spec_column, reserve_floor=floor)
    shocks, notes, requests, comparisons = _listed(shocks), [], {}, {}
    for label, spec in specs.items():
        with locate_errors(spec):
            requests[label] = ValuationRequest(spec, basis, fields)
    specs = {label: request.spec for label, request in requests.items()}  # the fields may have added a basis
    if bases is None:
        named = dict.fromkeys(name for spec in specs.values() for name in spec.bases if not shocks)
        shared = [name for name in named if all(name in spec.bases for spec in specs.values())]
        bases = [] if shocks else [name for name in ("basis", *shared) if name != (basis or "basis")]
        notes += [
            f"Not every spec has [bases.{name}], so it is not compared."
            for name in named
            if name not in shared
        ]
    bases = [str(name) for name in _listed(bases)]
    if not shocks and not bases:
        where = "" if len(specs) == 1 else " to every spec"
        way_out = f'Give a shock, as "interest + 1%", or add [bases.NAME]{where}.'
        raise next(iter(specs.values())).locate(ThieleError(f"there is nothing to compare. {way_out}"))

    lacking = names_lacking(requests, shocks) if len(specs) > 1 else {}
    for label, request in requests.items():
        with locate_errors(request.spec):
            comparisons[label] = define_comparison(request, bases, shocks, reprice, lacking.get(label, ()))
        notes += [
            f"The spec for {show(label)} has no {name}, so that shock leaves its policies as they are."
            for name in sorted(lacking.get(label, ()))
        ]
    if policies is None:
        compared = _of_policy(requests[""], comparisons[""])
    else:
        run = ComparisonRun(comparisons, fields, policies, spec_column, floor)
        compared = _of_book(run, requests.values(), next(iter(comparisons.values())), notes)
    # The base that a book is valued on has parameters in place of what the shocks vary.
    asked = Provenance.of(specs, basis, fields, compared.inputs).with_frames(policies=policies)
    asked = asked.with_settings(
        spec_column=spec_column, reserve_floor=floor, shocks=shocks, bases=bases, reprice=reprice
    )
    return replace(compared, _context=replace(compared._context, provenance=asked))


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _of_policy(request: ValuationRequest, comparison: BasisComparison) -> Sensitivities:
    """Value the spec's own policy on each basis."""
    import polars as pl

    base = value(request.spec, basis=request.basis, **request.keywords)
    valuations, held = [base], {} if comparison.reprice else base.solved
    for compared in comparison.others:
        with naming_basis(compared.name):
            valuations.append(value(compared.spec, basis=compared.basis, **{**request.keywords, **held}))
    figures = [
        base.solved
        | valuation.solved
        | {f"pv_{name}": figure for name, figure in valuation.present_values.items()}
        | {"reserve": valuation.reserve()}
        for valuation in valuations
    ]
    where = "in the base scenario" if base._plan.target_figure else "on the pricing basis"
    notes = [*base.notes, *_solved_notes([request], base.solved, comparison.reprice, where)]
    inputs = list(dict.fromkeys(path for valuation in valuations for path in valuation.inputs))
    schema = pl.Schema({"scenario": pl.String(), "row": pl.Int64(), "id": pl.String(), "cause": pl.String()})
    rejected = pl.DataFrame(schema=schema)
    table = _with_errors(_table(comparison, figures), [_policy_sums(each) for each in valuations])
    return Sensitivities(table, comparison.reprice, rejected, notes, inputs, base._context.with_files(inputs))


def _policy_sums(valuation: Valuation) -> ScenarioSums:
    if (scenarios := valuation._model.scenarios) is None:
        return ScenarioSums.of_certain({"reserve": valuation.reserve()})
    reserves = reserves_by_scenario(valuation._policy)
    return ScenarioSums({"": ScenarioWeights.of(scenarios)}, {"reserve": reserves})


def _with_errors(table: "pl.DataFrame", sums: Sequence[ScenarioSums]) -> "pl.DataFrame":
    """Add the standard errors of the reserve and of its change, if any basis has economic scenarios.

    The change is taken within each scenario. It has no error if the scenarios do not match the base's.
    """
    import polars as pl

    if all(each.weights is None for each in sums):
        return table
    base, errors, of_change = sums[0], [], []
    for each in sums:
        own, reserves = each.weights, each.total("reserve")
        errors.append(0.0 if own is None else float(mean_and_error(reserves - reserves[0], own)[1]))
        if own and base.weights and difference_between(own, base.weights):
            of_change.append(np.nan)
        elif shared := own or base.weights:
            of_change.append(float(mean_and_error(reserves - base.total("reserve"), shared)[1]))
        else:
            of_change.append(0.0)
    columns = {"standard_error": errors, "change_standard_error": of_change}
    added = (pl.Series(name, np.array(figures), nan_to_null=True) for name, figures in columns.items())
    return pl.DataFrame([*table.get_columns()[:3], *added, *table.get_columns()[3:]])


def _of_book(
    run: ComparisonRun, requests: Collection[ValuationRequest], comparison: BasisComparison, notes: list[str]
) -> Sensitivities:
    """Total a book on each basis, over the policies that can be valued on them all."""
    totals = _ComparedTotals(comparison, run.floored)
    summary = run.value(totals.add)
    rejected = totals.rejected()
    if summary.valued and not totals.policies:
        cause = rejected.filter(rejected["scenario"] != BASE)["cause"][0]
        raise ThieleError(f"no policy can be valued in every scenario: {cause}")
    solved = set(summary.columns) - summary.totals.keys()
    notes = [
        *summary.notes,
        *notes,
        *_solved_notes(requests, solved, comparison.reprice, "on the pricing basis"),
    ]
    table = _with_errors(_table(comparison, totals.figures(), run.floored), totals.by_scenario)
    return Sensitivities(
        table, comparison.reprice, rejected, notes, run.inputs, summary.context.with_files(run.inputs)
    )


class _ComparedTotals:
    """The totals of each basis so far, over the `policies` that no basis has rejected."""

    def __init__(self, comparison: BasisComparison, floored: bool) -> None:
        self._floored = [FLOORED] if floored else []
        self.names, self.policies = comparison.names, 0
        self._sums: list[dict[str, list[float]]] = [{} for _ in self.names]
        self.by_scenario = [ScenarioSums() for _ in self.names]
        self._rejected: list[list[pl.DataFrame]] = [[] for _ in self.names]

    def add(self, chunk: Sequence[ComparedValues]) -> None:
        """Take in one chunk's values on each basis. A row is listed under the first that rejects it."""
        import polars as pl

        kept = np.ones(len(chunk[0].valid), dtype=bool)
        for values, rejected in zip(chunk, self._rejected, strict=True):
            rejected.append(values.results.rejected.filter(kept[~values.valid]))
            kept &= values.valid
        self.policies += int(kept.sum())
        for values, sums in zip(chunk, self._sums, strict=True):
            columns = values.results.policies.select(
                pl.col("^(reserve|pv_.*)$"), *(f"^{name}$" for name in self._floored)
            )
            for column in columns if kept.all() else columns.filter(kept[values.valid]):
                sums.setdefault(column.name, []).append(float(column.sum()))
        for values, sums, by_scenario in zip(chunk, self._sums, self.by_scenario, strict=True):
            if (known := values.results.by_scenario) is None:
                by_scenario.add(ScenarioSums.of_certain({"reserve": sums["reserve"][-1]}))
            else:
                by_scenario.add(known if (kept == values.valid).all() else values.scenarios.sums(kept))

    def figures(self) -> list[dict[str, float]]:
        """Give the reserve and the present values of each basis."""
        return [{name: math.fsum(parts) for name, parts in sums.items()} for sums in self._sums]

    def rejected(self) -> "pl.DataFrame":
        """List the rows left out, with the columns scenario, row, id and cause."""
        import polars as pl

        return pl.concat(
            pl.concat(parts).select(pl.lit(name).alias("scenario"), "row", "id", "cause")
            for name, parts in zip(self.names, self._rejected, strict=True)
        )


def _table(
    comparison: BasisComparison, figures: list[dict[str, float]], has_floor: bool = False
) -> "pl.DataFrame":
    import polars as pl

    rows = [{"scenario": name, **row} for name, row in zip(comparison.names, figures, strict=True)]
    change = (pl.col(FLOORED) - pl.col(FLOORED).first()).alias("floored_change")
    floored = [pl.col(FLOORED), change] if has_floor else []
    return pl.DataFrame(rows).select(
        "scenario",
        "reserve",
        (pl.col("reserve") - pl.col("reserve").first()).alias("change"),
        *floored,
        pl.exclude("scenario", "reserve", *([FLOORED] if has_floor else [])),
    )


def _solved_notes(
    requests: Collection[ValuationRequest], given: Iterable[str], reprice: bool, where: str
) -> list[str]:
    """Say what became of the policy fields among the `given` results. A held one was solved `where`."""
    solved = sorted(
        name
        for name in given
        if any(name in each.product.model_fields or name in each.written for each in requests)
    )
    if not solved and reprice:
        raise ThieleError('no field is "solve", so nothing can be priced again. Leave out reprice.')
    how = "is solved again in each scenario" if reprice else f"is held at its value {where}"
    return [f"{', '.join(solved)} {how}."] if solved else []
