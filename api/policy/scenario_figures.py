"""Which figures differ between economic scenarios, and the rows on which they are worked out in each."""

from collections.abc import Iterator, Mapping

import numpy as np

from ...solvers.engine import MeshEvaluator, Queries, values_by_scenario
from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SCENARIO, Expr, reads
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Model
from ...specs.resolve.figures import PresentValue, ResolvedFigure

_PAIRS = 131_072  # of a policy and a scenario that are held at once, unless one policy has more


def reads_paths(model: Model) -> bool:
    """Tell whether a model's values differ between the scenarios of its basis."""
    return model.scenarios is not None and SCENARIO in reads(
        expr for member in model.family for expr in member.expressions()
    )


def figures_on_paths(
    figures: Mapping[str, ResolvedFigure], scenarios: ScenarioSet
) -> tuple[list[str], list[str]]:
    """List the figures that differ between scenarios: the plain present values, and then all the others.

    The engine gives the mean of a plain present value. The others must be worked out in each scenario, since
    the mean of a formula is not the formula of the means. `figures` come each after those that it reads.
    """
    present_values: list[str] = []
    others: list[str] = []
    for name, figure in figures.items():
        value = figure.value
        is_on_paths = isinstance(value, PresentValue) and reads_paths(value.model)
        if isinstance(value, PresentValue) and is_on_paths:
            _require_same_count(figure, value.model, scenarios)
        formulas = [figure.when, *([value] if isinstance(value, Expr) else value.changes.values())]
        needs = figure.needs & {*present_values, *others}
        if needs or any(SCENARIO in formula.reads for formula in formulas):
            others.append(name)
        elif is_on_paths:
            present_values.append(name)
    return present_values, others


def _require_same_count(figure: ResolvedFigure, model: Model, scenarios: ScenarioSet) -> None:
    if model.scenarios is not None and model.scenarios.count != scenarios.count:
        raise ThieleError(
            f"this basis has {model.scenarios.count:,} scenarios, but the one being valued has "
            f"{scenarios.count:,}. Set count in [scenarios], so that they agree.",
            key=f"{figure.key}.basis",
        )


def queries_as_payment(figure: ResolvedFigure, policies: Policies, duration: Expr) -> Queries | None:
    """Give a query of a figure's `as_payment` for each policy to which the figure applies.

    None means that the figure must be worked out in each scenario instead.
    """
    if (model := figure.as_payment) is None or SCENARIO in figure.when.reads:
        return None
    fixed = MeshEvaluator(policies)
    applies, now, date = fixed.full(figure.when), fixed.full(duration), fixed.full(model.term)
    rows = np.flatnonzero(applies != 0)
    if not len(rows) or not (np.isfinite(applies * date) & (date >= np.maximum(now, 0)))[rows].all():
        return None
    return Queries.of(rows, now[rows], 0)


def value_as_payment(
    figure: ResolvedFigure, policies: Policies, duration: Expr, weights: Floats | None
) -> tuple[Floats, Floats] | None:
    """Give a formula's mean for each policy, and its weighted total by scenario, from the engine.

    None means that the figure must be worked out in each scenario instead, which also explains any fault.
    The mean is NaN for a policy to which the figure does not apply.
    """
    if (model := figure.as_payment) is None or (
        asked := queries_as_payment(figure, policies, duration)
    ) is None:
        return None
    rows, today = asked.rows, Queries.of(np.arange(len(asked)), asked.t, 0)
    shares = np.zeros(len(rows)) if weights is None else weights[rows]
    values, totals = values_by_scenario(model, policies.select(rows), today, shares)
    if values.errors or not np.isfinite(values.payments).all():
        return None
    means = np.full(policies.size, np.nan)
    means[rows] = values.payments[0]
    return means, totals.values[0]


def policy_scenario_pairs(policies: Policies, count: int) -> Iterator[tuple[Indices, Policies]]:
    """Yield the positions of a few policies at a time, with a row for each of them in each scenario.

    The rows run through all `count` scenarios for the first policy, then for the second, and so on.
    """
    size = max(1, _PAIRS // count)
    for first in range(0, policies.size, size):
        rows = np.arange(first, min(first + size, policies.size))
        scenario = np.tile(np.arange(count, dtype=float), len(rows))
        yield rows, policies.select(np.repeat(rows, count)).with_field(SCENARIO, scenario)


def first_errors(by_pair: Mapping[int, ThieleError], scenarios: ScenarioSet) -> dict[int, ThieleError]:
    """Give each policy the error of its first scenario that failed, which is named unless all did."""
    failed: dict[int, list[int]] = {}
    for pair in sorted(by_pair):
        failed.setdefault(pair // scenarios.count, []).append(pair)
    errors = {}
    for place, pairs in failed.items():
        error = errors[place] = by_pair[pairs[0]]
        if len(pairs) < scenarios.count:
            number = scenarios.numbers[pairs[0] % scenarios.count]
            errors[place] = ThieleError(f"in scenario {number}, {error.message}", key=error.key)
    return errors
