"""The run-off of a book, year by year: who is expected to be in force, and the cost of their capital."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError, show
from ...specs.model import operations as ops
from ...specs.model.expression import ENTERED, ONE, SAME_DATE, Expr, T, field
from ...specs.model.resolved import Dates, Model, Stage, StatePayment
from ...specs.model.stresses import BookMeasure, StressedContract
from ...specs.model.term_structure import TermStructure
from ..analysis.derived import is_single, with_bases_read
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.results import added
from ..common.run_stats import progress
from ..common.state_graph import StateGraph
from ..engine.cash_flows import project_book
from ..engine.solve import present_values
from .periods import TODAY, last_day, renumbered
from .stress_losses import StressedLives, StressValuer, undiscounted

STAY_BANDS = (0, 1 / 12, 1 / 6, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 20, np.inf)
"""Years. The lives whose stay lies between two of these are valued together, at their mean stay."""

_CELLS = 400_000  # valued at a time; a policy has one for each year, state and band of stay
# Shares of the most lives that a policy ever has in a state. Fewer than the first are not valued. Fewer than
# the second may outlive a table without making the policy fail, as they may in a valuation.
_NOBODY, _TOO_FEW_TO_FAIL = 1e-11, 1e-7
_THEN = field("<then>")


class RunOff(NamedTuple):
    """Figures by year from the valuation date, under their names, and the errors of the policies left out."""

    figures: dict[str, Floats]
    errors: dict[int, ThieleError]


def projected_losses(
    models: Sequence[Model],
    stresses: Mapping[str, StressedContract],
    measures: Mapping[str, BookMeasure],
    today: StressedLives,
    weights: Floats,
    horizon: Floats,
) -> RunOff:
    """Work out each stress's loss and each volume afresh in every later year, for the lives expected then.

    `weights` multiply the policies of `today`, and nothing that counts is paid after their `horizon`. The
    figures of year 0 are left at 0. No model may be a mean over scenarios.
    """
    model = models[0]
    end = np.fmin(MeshEvaluator(today.policies).full(last_day(model)), horizon)
    years = np.maximum(np.ceil(end - today.queries.t - 2 * SAME_DATE) - 1, 0).astype(np.intp) * (weights != 0)
    figures = {name: np.zeros(years.max(initial=0) + 1) for name in (*stresses, *measures)}
    errors: dict[int, ThieleError] = {}
    census = _Census(model)
    # A state that reads the stay takes far longer to value, so its batches are smaller.
    size = _CELLS // 50 if census.stay_columns.any() else _CELLS
    for batch in _batches(years * max(len(census.states), 1), size):
        progress(int(batch[0]), len(years), "the run-off")
        expected, failed = _expected_lives(census, today, batch, years[batch])
        errors |= failed
        if not len(expected.policy):
            continue
        valuer, amounts = StressValuer(models, expected.lives), {}
        for name, measure in measures.items():
            amounts[name] = valuer.volume(measure)
        for name, stress in stresses.items():
            amounts[name] = valuer.losses(stress, name)
        mass = expected.mass * weights[expected.policy]
        for place, error in sorted(valuer.errors.items()):
            mass[place] = 0
            if expected.matters[place]:
                errors.setdefault(int(expected.policy[place]), _in_year(error, expected.year[place]))
        counted = np.flatnonzero((mass != 0) & ~np.isin(expected.policy, list(errors)))
        for name, amount in amounts.items():
            figures[name] += np.bincount(expected.year[counted], (mass * amount)[counted], len(figures[name]))
    return RunOff(figures, errors)


def _batches(cells: Indices, size: int) -> Iterator[Indices]:
    """Yield the positions of the policies that have any `cells` to value, about `size` cells at a time."""
    rows = np.flatnonzero(cells)
    if len(rows):
        yield from np.split(rows, np.flatnonzero(np.diff(np.cumsum(cells[rows]) // size)) + 1)


def _in_year(error: ThieleError, year: int) -> ThieleError:
    return ThieleError(f"in year {year} of the run-off, {error.message}", key=error.key)


class _ExpectedLives(NamedTuple):
    """Lives in later years. By query: its `policy` and `year`, and its `mass` for each life of today."""

    lives: StressedLives
    policy: Indices
    year: Indices
    mass: Floats
    matters: Flags


def _expected_lives(
    census: "_Census", today: StressedLives, rows: Indices, years: Indices
) -> tuple[_ExpectedLives, dict[int, ThieleError]]:
    """Find where the policies at `rows` are expected to be, after each of their whole `years`."""
    policy = np.repeat(rows, years)
    year = np.arange(len(policy)) - np.repeat(np.cumsum(years) - years, years) + 1
    starts = renumbered(today.queries, policy)
    then, policies = starts.t + year, today.policies.select(policy)
    dated = policies.with_field(TODAY.data, np.maximum(starts.t, 0)).with_field(
        _THEN.data, np.maximum(then, 0)
    )
    counts = present_values(census.model, dated, starts)
    errors = {int(policy[at]): _in_year(e, year[at]) for at, e in sorted(counts.errors.items(), reverse=True)}

    masses = counts.payments[census.mass_columns]
    largest = np.zeros((today.policies.size, len(census.model.states)))
    np.maximum.at(largest, (policy, census.states[:, None]), np.abs(masses))
    scale = largest[policy, census.states[:, None]]
    place, cell = np.nonzero((np.abs(masses) > _NOBODY * scale).T)
    mass, stay_column = masses[cell, place], census.stay_columns[cell]
    stay = np.clip(counts.payments[stay_column, place] / mass, *census.stay_limits[cell].T)
    entered = np.where(stay_column > 0, np.maximum(then[place] - stay, 0), starts.entered[place])
    queries = Queries.of(np.arange(len(place)), then[place], census.states[cell], entered)
    lives = StressedLives.starting(policies.select(place), queries)
    matters = np.abs(mass) > _TOO_FEW_TO_FAIL * scale[cell, place]
    return _ExpectedLives(lives, policy[place], year[place], mass, matters), errors


class _Census:
    """A model whose columns count the lives at the time `_THEN`, in cells by state and band of stay.

    For each cell, `mass_columns` has the column of its mass, and `states` its state. `stay_columns` has that
    of its mass times its stay, or 0 if its lives keep today's time of entry. `stay_limits` bound the stay.
    """

    def __init__(self, model: Model) -> None:
        plain, graph = model.in_cash, StateGraph(model.family)
        paying = np.flatnonzero(graph.can_pay).tolist()
        # The first column is paid at once. It gives the others the size against which errors are judged.
        payments = [StatePayment("", 0, state, ONE, Stage.ADVANCE, Dates(TODAY), TODAY) for state in paying]
        cells, width = [], 2  # the second column has the sign of premiums, and stays empty

        def column(state: int, amount: Expr) -> int:
            nonlocal width
            payments.append(StatePayment("", width, state, amount, Stage.ADVANCE, Dates(_THEN), _THEN))
            width += 1
            return width - 1

        stay, arrived = T - ENTERED, ops.less(TODAY, ENTERED)
        for state in paying:
            if not graph.reads_stay[state]:
                cells.append((state, column(state, ONE), 0, 0.0, 0.0))
                continue
            cells.append((state, column(state, 1 - arrived), 0, 0.0, 0.0))
            for low, high in pairwise(STAY_BANDS):
                band = arrived * ops.at_most(low, stay) * (ops.less(stay, high) if high < np.inf else ONE)
                cells.append((state, column(state, band), column(state, band * stay), low, high))
        table = np.array(cells).reshape(-1, 5)
        self.states, self.mass_columns, self.stay_columns = table[:, :3].astype(np.intp).T
        self.stay_limits = table[:, 3:]
        counting = replace(
            plain,
            payments=tuple(map(str, range(width))),
            signs=tuple(-1.0 if place == 1 else 1.0 for place in range(width)),
            state_payments=tuple(payments),
            claims=(),
            basis="<census>",
            bases={},
        )
        self.model = undiscounted(with_bases_read(counting, plain), _THEN)


def projected_best_estimate(models: Sequence[Model], today: StressedLives, weights: Floats) -> RunOff:
    """Give the best estimate, net of reinsurance, that is expected after each year, under its own name.

    A maturity belongs to the year that it ends, so it is not in the best estimate on its own date.
    """
    total, errors = np.zeros(1), dict[int, ThieleError]()
    for place, model in enumerate(models):
        if model.state_interest is not None:
            raise ThieleError(
                "where states have their own interest, the best estimate is not projected, so capital "
                'cannot follow it. Use run_off = "exact".'
            )
        state_payments = tuple(
            replace(due, stage=Stage.ARREARS)
            if is_single(due) and due.dates and due.dates.start is model.term
            else due
            for due in model.state_payments
        )
        matured = replace(model, state_payments=state_payments)
        if model.reads_reserve:
            matured = replace(matured, basis="<run-off>", bases={m.basis: m for m in model.family})
        values, flows = project_book(
            matured, today.policies, today.queries, weights, np.zeros(len(weights), np.intp), 1
        )
        errors = values.errors | errors
        for rows in flows.values():
            total = added(total, -rows[-1] if place else rows[-1])
    return RunOff({"best_estimate": total}, errors)


def in_proportion(capital: float, best_estimate: Floats) -> Floats:
    """Run today's capital off in proportion to the best estimate by year, which must never be negative."""
    negative = np.flatnonzero(best_estimate < -1e-9 * np.abs(best_estimate).max())
    if len(negative) or not best_estimate[0] > 0:
        year = int(negative[0]) if len(negative) else 0
        raise ThieleError(
            f"the best estimate is {show(round(float(best_estimate[year]), 2))} in year {year}. Capital "
            'cannot run off in proportion to one that is ever negative, or is 0 today. Use "exact".',
            key="run_off",
        )
    return np.asarray(capital * np.maximum(best_estimate, 0) / best_estimate[0])


def cost_of_capital(capital: Floats, cost: float, weights: Floats, curve: TermStructure) -> Floats:
    """Give the value today of the cost of each year's `capital`, which is paid at the end of that year."""
    held, costs = np.flatnonzero(capital), np.zeros(len(capital))
    costs[held] = cost * weights[held] * capital[held] * curve.discount(held + 1)
    return costs
