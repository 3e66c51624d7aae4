"""Present values and cash flows by compiled kernels, for the policies that they can vouch for.

The kernels' modules are imported only once compiling looks worthwhile, since they load the compiler.
"""

import os
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError, show
from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model, Stage
from ..common.problem import Queries
from ..common.results import CashFlowsByGroup, PresentValues, PresentValueSolver
from ..common.run_stats import Fallback, announce, record, solving, working_on
from ..common.state_graph import StateGraph
from ..common.tolerances import TOLERANCE
from ..compiled.llvm import jit
from ..lowering.actions import Uncompilable
from ..lowering.nested_bases import with_nested_bases
from ..stay.policy_groups import PolicyGroups
from .costs import QUICK, merges_returns, pays, reference_seconds
from .overdue_queries import OverdueQueries

if TYPE_CHECKING:
    from ..compiled.kernels import Kernels
    from ..compiled.projection import BookProjection

_SHARERS = 100  # tabulate entry values only if each table serves over so many policies on average

TOO_FEW = Fallback("there are too few policies to repay compiling")
HANDED_BACK = Fallback("the kernel met a missing value, or could not vouch for its accuracy")
_OTHER_STAGE = Fallback("a value is asked for between the events of one date")
_OVERDUE = "a move is overdue, and leads to several states or is made at a later entry"

LeftToNumpy = dict[Fallback, Indices]
"""The positions of the policies that kernels have not done, by the reason."""


class CompiledValues(NamedTuple):
    """Present values by (payment, query), whether each query was done, and its horizon.

    A query that is not done has zeros, and is listed in `left`. `moved` flags those that were done and
    made an overdue move.
    """

    payments: Floats
    done: Flags
    horizon: Floats
    left: LeftToNumpy
    moved: Flags


class Declined(Exception):
    """Kernels could perhaps be had, but are not to be used."""

    def __init__(self, fallback: Fallback) -> None:
        self.fallback = fallback


def compile_choice() -> str:
    """Return the setting of THIELE_COMPILE: "auto", "always" or "never"."""
    choice = os.environ.get("THIELE_COMPILE") or "auto"
    if choice not in ("auto", "always", "never"):
        raise ThieleError(f'THIELE_COMPILE is {show(choice)}. Set it to "auto", "always" or "never".')
    return choice


def seconds_to_save(
    choice: str,
    graph: StateGraph,
    policies: Policies,
    queries: Queries,
    frequency: float | None,
    scenarios: int = 1,
) -> float:
    """Estimate the time that kernels could save, which is infinite if they are always wanted."""
    if choice == "never":
        raise Declined(Fallback('THIELE_COMPILE is "never"'))
    if not graph.can_pay.any():
        raise Declined(Fallback("nothing is paid"))
    if choice == "always":
        return np.inf
    if frequency is None and merges_returns(graph, policies, queries):
        raise Declined(Fallback("a state that reads the stay is re-entered, which NumPy solves sooner"))
    return reference_seconds(graph, policies, queries, frequency, scenarios)


def require_gain(texts: Callable[[], set[str]], seconds: float) -> None:
    """Decline unless the kernels with these texts can be had in less than the `seconds` that they save."""
    if seconds < QUICK:
        raise Declined(TOO_FEW)
    if jit.compiler() is None:
        raise Declined(Fallback("there is no compiler: llvmlite 0.45 or later cannot be loaded"))
    if not pays(texts(), seconds):
        raise Declined(TOO_FEW)


def fallback_for(model: Model, error: Exception) -> Fallback:
    """Say why no policy of a model is compiled. A failure of the compiler is announced at once."""
    if isinstance(error, Declined):
        return error.fallback
    if isinstance(error, Uncompilable):
        fallback = Fallback(error.reason, None if error.formula is None else model.key_of(error.formula))
        if isinstance(error, jit.CompilerFailure):
            announce(fallback)
        return fallback
    return Fallback("a formula fails for some policy", getattr(error, "key", None))


def compiled_values(
    model: Model,
    policies: Policies,
    queries: Queries,
    tolerance: float,
    solve: PresentValueSolver,
    measured: float | None = None,
) -> CompiledValues:
    """Value one query for each policy by kernels, as far as they can and it pays.

    `measured` is the time in seconds that NumPy would take, if its pace is known; None has it estimated.
    """
    choice, graph, restated = compile_choice(), StateGraph(model.family), with_nested_bases(model)
    one_block = not graph.reads_stay.any() and not restated.reads_reserve

    @cache
    def kernels() -> "Kernels":
        from ..compiled.kernels import Kernels

        apart = share_later_states(graph, policies, queries)
        return Kernels(StateGraph(restated.family, split_blocks=apart), tolerance)

    def texts() -> set[str]:
        return kernels().texts(
            [int(graph.can_pay.argmax())] if one_block else np.unique(queries.state).tolist()
        )

    try:
        require_gain(texts, measured or seconds_to_save(choice, graph, policies, queries, None))
        from ..compiled.semi_markov import values_across_blocks

        overdue = OverdueQueries(model, policies, queries, solve)
        done, left = _plain(overdue)
        with np.errstate(all="ignore"):  # what overflows is not done
            payments, horizon = (_in_one_block if one_block else values_across_blocks)(
                kernels(), policies, overdue.starts
            )
            overdue.restate(payments)
    except (ThieleError, Uncompilable, Declined) as error:
        size = policies.size
        left = {fallback_for(model, error): np.arange(size)}
        payments, done = np.zeros((len(model.payments), size)), np.zeros(size, bool)
        return CompiledValues(payments, done, np.zeros(size), left, done.copy())
    _leave(left, HANDED_BACK, done, np.isnan(payments[0]))
    if left:
        payments[:, ~done], horizon[~done] = 0, 0
    record("compiled", int(np.count_nonzero(done)))
    return CompiledValues(payments, done, horizon, left, overdue.moved & done)


def compiled_cash_flows(
    model: Model,
    policies: Policies,
    queries: Queries,
    weights: Floats,
    groups: Indices,
    frequency: float,
    solve: PresentValueSolver,
    measured: float | None = None,
) -> tuple[PresentValues | None, CashFlowsByGroup, LeftToNumpy]:
    """Return present values and cash flows as `project_book` does, and the policies that the flows leave out.

    Where one kernel serves the whole model, it gives the present values in the same pass. They are None if
    no kernel ran. `measured` is as for `compiled_values`.
    """
    choice, graph = compile_choice(), StateGraph(model.family)

    @cache
    def overdue() -> OverdueQueries:
        return OverdueQueries(model, policies, queries, solve)

    @cache
    def projection() -> "BookProjection":
        from ..compiled.kernels import Kernels
        from ..compiled.projection import BookProjection

        restated = with_nested_bases(model)
        # Any state's reserve may be read, so all are then solved together.
        kernels = Kernels(StateGraph(restated.family, split_blocks=restated.reads_reserve), TOLERANCE)
        return BookProjection(kernels, policies, overdue().starts, groups, frequency)

    def texts() -> set[str]:
        if not (book := projection()).blocks:
            raise Declined(Fallback("nothing is paid"))
        return book.texts()

    try:
        with working_on("cashflows"), solving():
            require_gain(texts, measured or seconds_to_save(choice, graph, policies, queries, frequency))
            book, (done, left) = projection(), _plain(overdue())
        one_pass = book.in_one_block and not overdue().moved.any()
        if not one_pass:
            values = solve(model, policies, queries)
            done[list(values.errors)] = False
        with working_on("cashflows"), solving():
            book.run(np.where(done, weights * overdue().factor, 0.0))
            _leave(left, HANDED_BACK, done, book.failed)
            overdue().add_claims(book.flows, np.where(done, weights, 0.0), groups, frequency)
            record("compiled", int(np.count_nonzero(done)))
    except (ThieleError, Uncompilable, Declined) as error:
        return None, {}, {fallback_for(model, error): np.arange(policies.size)}
    if one_pass:
        record("compiled", int(np.count_nonzero(done)))
        nothing, unmoved = np.zeros((0, policies.size)), np.zeros(policies.size, dtype=bool)
        values = PresentValues(book.outputs[:-1], nothing, book.outputs[-1], unmoved, {})
        if left:
            rows = np.flatnonzero(~done)
            rest = queries.select_renumbered(rows)
            values.fill(rows, rows, solve(model, policies.select(rows), rest))
    return values, book.flows, left


def _leave(left: LeftToNumpy, fallback: Fallback, done: Flags, chosen: Flags) -> None:
    """Move the `chosen` policies out of `done` and into `left`, unless they are there for another reason."""
    if len(rows := np.flatnonzero(chosen & done)):
        left[fallback], done[rows] = np.union1d(left.get(fallback, rows), rows), False


def share_later_states(graph: StateGraph, policies: Policies, queries: Queries) -> bool:
    """Whether later states that read no stay are best solved apart, once for many policies."""
    if not graph.reads_stay.any() or graph.models[0].reads_reserve:
        return True
    first = [state for start in np.unique(queries.state).tolist() for state in graph.block(start).states]
    later = np.setdiff1d(np.flatnonzero(graph.can_pay & ~graph.reads_stay), first).tolist()
    if not later:
        return True
    exprs = graph.expressions(later) | {move.rate for move in graph.moves if move.targets[0] in later}
    alike = PolicyGroups.alike(policies, exprs | {graph.models[0].discount}, queries.t)
    return len(alike.representatives) * _SHARERS < policies.size


def _in_one_block(kernels: "Kernels", policies: Policies, queries: Queries) -> tuple[Floats, Floats]:
    from ..compiled.runner import BlockRunner

    model, graph = kernels.model, kernels.graph
    runner = BlockRunner(kernels, graph.block(int(graph.can_pay.argmax())), policies)
    values, horizon = runner.forward(queries, model.basis)
    if len(runner.payments) == len(model.payments):
        return values[:-1], horizon
    payments = np.tile(0 * values[0], (len(model.payments), 1))  # missing where the others are
    payments[list(runner.payments)] = values[:-1]
    return payments, horizon


def _plain(overdue: OverdueQueries) -> tuple[Flags, LeftToNumpy]:
    """Flag the queries that are read as a reserve is and have no overdue move left, and list the others."""
    queries = overdue.starts
    plain, left = np.ones(len(queries), dtype=bool), LeftToNumpy()
    _leave(left, _OTHER_STAGE, plain, queries.stage != Stage.ADVANCE)
    single_moves = [move for move in overdue.model.moves if move.stage == Stage.SINGLE_MOVES]
    for state in np.unique(queries.state[overdue.unresolved]).tolist():
        keys = dict.fromkeys(move.key for move in single_moves if state in move.sources and move.key)
        fallback = Fallback(_OVERDUE, ", ".join(keys) or None)
        _leave(left, fallback, plain, overdue.unresolved & (queries.state == state))
    return plain, left
