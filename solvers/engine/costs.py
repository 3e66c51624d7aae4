"""Whether compiling pays. Times are rough: only their ratios matter, which vary little between machines."""

import numpy as np

from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, Expr, TimeDependence, field, slope, walk
from ...specs.model.resolved import Model
from ..common.horizons import approximate_ends
from ..common.problem import Queries
from ..common.run_stats import NumpyRun
from ..common.state_graph import StateGraph
from ..compiled.llvm import jit
from ..reference.block_solver import ultimate_stay_of
from ..renewal.values import enters_spells
from ..stay.policy_groups import entry_groups

QUICK = 0.1  # seconds, in which not even a cached kernel can be written out and loaded
# For fewer policies than this, a kernel is looked for only if it would save so many seconds.
_FEW, _WORTH_A_LOOK = 20, 1.5
# NumPy's seconds for one step of one policy, and the further seconds for each part of the model's formulas.
_STEP, _PART = 3e-6, 4e-8
# An account whose change reads its balance goes step by step: the seconds for a step, and for each policy.
_INSTALMENT, _INSTALMENT_OF_POLICY = 2.5e-3, 2e-4
_KERNEL, _KERNEL_LINE = 0.15, 1e-4  # seconds to compile a kernel, and for each of its lines
_PAIR_OF_STEPS = 2e-5  # NumPy's seconds, for entry in one step and a stay that lasts to the other
_MOST_STEPS = 280  # in the life of a policy whose lanes NumPy can merge
_TYPICAL_COMPILING = 0.5  # seconds
_spent: dict[int, float] = {}


def _steps(model: Model, policies: Policies, starts: Queries, periods: float | None) -> float:
    """Estimate the number of steps in the remaining life of an average policy."""
    some = starts.select(np.arange(0, len(starts), len(starts) // 1000 + 1))
    years = approximate_ends(model, policies.select(some.rows)) - np.maximum(some.t, 0)
    dates = [move.dates for move in model.moves] + [due.dates for due in model.state_payments]
    frequency = max([periods or 1.0, *(each.frequency or 0 for each in dates if each)])
    return float((1 + np.fmax(years, 0).mean()) * frequency)


def _feeds_back(part: Expr) -> bool:
    """Whether this is an account whose changes read a balance."""
    if part.op == "continuous_account":
        return part.data.balance in part.data.change.reads
    if part.op != "account":
        return False
    carried, steps = part.data.system
    return len(carried) > 1 or any(slope(step.values[0], field(carried[0].name)) is not ONE for step in steps)


def reference_seconds(
    graph: StateGraph, policies: Policies, starts: Queries, periods: float | None, scenarios: int = 1
) -> float:
    """Estimate the seconds that NumPy would need, or 0 if a few policies would not repay a look for kernels.

    `periods` is the number a year of the cash flows, or None if they are not wanted. Each policy is solved in
    so many `scenarios`.
    """
    model = graph.models[0]
    parts = list(walk([expr for each in graph.models for expr in each.expressions()]))
    varying = sum(part.time_dependence != TimeDependence.FIXED for part in parts)
    solves = float(len(starts))
    if graph.reads_stay.any():
        distinct = entry_groups(graph, policies, np.maximum(starts.t, 0), starts.state).max() + 1
        solves = 0.1 * solves + 20 * distinct
    seconds = scenarios * solves * (_STEP + _PART * varying)
    if any(map(_feeds_back, parts)):
        seconds += _INSTALMENT + _INSTALMENT_OF_POLICY * len(starts) * scenarios
    if any(part.op == "pv" for part in parts):
        seconds *= 2
    if model.reads_reserve:  # NumPy sweeps until the reserves settle
        seconds *= 1.5 * len(graph.models)
    seconds *= _steps(model, policies, starts, periods) * (3 if periods else 1)
    if graph.reads_stay.any():
        seconds = max(seconds, entry_table_seconds(graph, policies, starts))
    return float(seconds) if len(starts) * scenarios >= _FEW or seconds > _WORTH_A_LOOK else 0


def entry_table_seconds(graph: StateGraph, policies: Policies, starts: Queries) -> float:
    """Estimate NumPy's seconds for one table of the values on entering, at any moment, a state with a stay.

    It follows several times of entry in each step through all the later steps. This is 0 if no such state can
    be entered, or if NumPy's work grows only with the number of steps.
    """
    if not enters_spells(graph, starts.state) or merges_returns(graph, policies, starts):
        return 0.0
    earliest = np.full(policies.size, np.inf)
    np.minimum.at(earliest, starts.rows, starts.t)
    steps = _steps(graph.models[0], policies, starts.select(starts.t == earliest[starts.rows]), None)
    return _PAIR_OF_STEPS * steps**2


def merges_returns(graph: StateGraph, policies: Policies, starts: Queries) -> bool:
    """Tell whether the policies are long, and have a state that can be entered again and forgets the stay.

    NumPy's work then grows with the steps, but a kernel's with their square.
    """
    model = graph.models[0]
    returns = not model.reads_reserve and any(
        any(graph.reach[entered, state] for _, entered in graph.exits(graph.block(state)))
        and ultimate_stay_of(graph, graph.block(state)) is not None
        for state in np.flatnonzero(graph.reads_stay).tolist()
    )
    return returns and _steps(model, policies, starts, None) > _MOST_STEPS


class Pace:
    """Watches NumPy at work on policies that seemed too few to compile, in case the estimate was poor.

    `declined` is the measured time for which compiling has already been declined, or None.
    """

    def __init__(self, declined: float | None) -> None:
        self._limit = max(_TYPICAL_COMPILING, 2 * (declined or 0))
        self.seconds_left = 0.0

    def is_too_slow(self, run: NumpyRun) -> bool:
        """Tell whether the rest would take so long that compiling should be considered again."""
        self.seconds_left = run.seconds_left
        # A quick first batch is mostly overhead, and says little of the pace.
        return run.seconds > QUICK and self.seconds_left > self._limit


def pays(texts: set[str], seconds: float) -> bool:
    """Whether compiling these kernels takes less than the `seconds` that they save.

    What NumPy has already spent on such models counts too, as a book may come in many small parts.
    """
    if seconds == np.inf:
        return True
    key = hash(frozenset(texts))
    _spent[key] = _spent.get(key, 0) + seconds
    return _spent[key] > sum(
        _KERNEL + _KERNEL_LINE * text.count("\n") for text in texts if not jit.is_ready(text)
    )
