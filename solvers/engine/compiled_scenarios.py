"""Values over scenarios by the kernels that have scenarios in their lanes, as far as they can and it pays."""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ...specs.arrays import Flags
from ...specs.errors import ThieleError
from ...specs.model.expression import ONE, SAME_DATE, SCENARIO, SHARE_SLACK
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Model, Stage
from ..common.evaluator import MeshEvaluator
from ..common.overdue_moves import OverdueMoves
from ..common.results import PresentValueSolver
from ..common.run_stats import Fallback
from ..common.scenario_results import ScenarioBook, ScenarioResults
from ..common.state_graph import StateGraph
from ..lowering.actions import Uncompilable
from ..lowering.path_formulas import bounds
from .compiled_values import (
    HANDED_BACK,
    Declined,
    LeftToNumpy,
    compile_choice,
    fallback_for,
    require_gain,
    seconds_to_save,
)

if TYPE_CHECKING:
    from ..compiled.scenarios.runner import ScenarioKernels

OVERDUE = Fallback("a move is overdue")
_kernels: "WeakKeyDictionary[Model, dict[float | None, ScenarioKernels]]" = WeakKeyDictionary()


def add_compiled_results(
    results: ScenarioResults,
    model: Model,
    scenarios: ScenarioSet,
    book: ScenarioBook,
    wanted: Flags,
    solve: PresentValueSolver,
) -> LeftToNumpy:
    """Add to `results` those of the `wanted` policies that the kernels can value, and list the others."""

    @cache
    def kernels() -> "ScenarioKernels":
        from ..compiled.scenarios.runner import ScenarioKernels

        if book.frequency not in (written := _kernels.setdefault(model, {})):
            # They hold a copy of the model, since they would otherwise keep their own key alive.
            copy = replace(model, bases={other.basis: replace(other, bases={}) for other in model.family[1:]})
            written[book.frequency] = ScenarioKernels(copy, scenarios, book.frequency)
        return written[book.frequency]

    choice, graph = compile_choice(), StateGraph(model.family)
    try:
        policies = book.policies.with_field(SCENARIO, np.zeros(book.policies.size))
        seconds = seconds_to_save(choice, graph, policies, book.queries, book.frequency, scenarios.count)
        require_gain(lambda: kernels().texts(), seconds)
        from ..compiled.scenarios.runner import ScenarioRun

        overdue = wanted & may_be_overdue(model, book, solve)
        rows = np.flatnonzero(wanted & ~overdue)
        run = ScenarioRun(kernels(), book.select(rows))
        part, failed = run.results()
        if len(again := np.flatnonzero(failed & run.cut_short)):
            longer, failed[again] = ScenarioRun(kernels(), book.select(rows[again]), patient=True).results()
            part.take_in(again, longer)
    except (ThieleError, Uncompilable, Declined) as error:
        return {fallback_for(model, error): np.flatnonzero(wanted)}
    results.take_in(rows, part)
    left = {OVERDUE: np.flatnonzero(overdue), HANDED_BACK: rows[failed]}
    return {fallback: places for fallback, places in left.items() if len(places)}


def may_be_overdue(model: Model, book: ScenarioBook, solve: PresentValueSolver) -> Flags:
    """Flag the policies that have an overdue move, or may have one in some scenario."""
    flags, queries = np.zeros(book.policies.size, dtype=bool), book.queries
    single = [move for move in model.moves if move.stage == Stage.SINGLE_MOVES]
    if any(SCENARIO in move.rate.reads for move in single):
        # Only moves that empty a state are made late, so it is enough that the greatest shares could not.
        shares, today = np.zeros(len(flags)), np.maximum(queries.t, 0)
        for move in single:
            date = MeshEvaluator(book.policies).full(move.until)
            rows = np.flatnonzero((date <= today + SAME_DATE) & np.isin(queries.state, move.sources))
            read = MeshEvaluator(book.policies, rows, date[rows], queries.entered[rows])
            shares[rows] += read.full(bounds(move.rate)[1] or ONE)
        flags = ~(shares < 1 - SHARE_SLACK)
    elif single:
        moves = tuple(replace(move, factor=ONE) for move in model.moves)
        unpaid = replace(model, moves=moves, claims=(), state_payments=(), discount=ONE, bases={})
        overdue = OverdueMoves(unpaid, book.policies, queries, solve)
        flags[overdue.query[overdue.starts.state != queries.state[overdue.query]]] = True
    return flags
