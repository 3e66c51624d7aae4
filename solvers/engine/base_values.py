"""The present values on a base, from which those after some shocks follow without another solve.

That is so where a shock leaves a model as it is, or only multiplies payments, as one to an expense does.
Equal expressions are one object, so whatever the two models share is known to be the same.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import Expr
from ...specs.model.resolved import Claim, Model, Move, StatePayment
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.results import PresentValues, PresentValueSolver
from ..common.run_stats import record
from .sharing import amount_terms

_MOST_GROWTH = 1.5  # of an error, beside the policy's largest present value
_SAME_RATIO = 1e-14
# The fields that cannot change a figure, and the amounts, which are compared term by term.
_NOT_COMPARED = frozenset({"key", "factor_key", "basis", "bases", "scenarios", "amount"})


class _Solved(NamedTuple):
    model: Model
    policies: Policies
    queries: Queries
    values: PresentValues


class BaseValues:
    """The values of some `cohorts` that are found within `keeping`, for valuations within `reusing`."""

    def __init__(self, cohorts: Iterable[Policies]) -> None:
        self._cohorts, self._solved, self._keeps = list(cohorts), list[_Solved](), False

    @contextmanager
    def _in_use(self, keeps: bool) -> Iterator[None]:
        self._keeps, token = keeps, _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def keeping(self) -> AbstractContextManager[None]:
        """Give a context in which the present values that are found are kept."""
        return self._in_use(keeps=True)

    def reusing(self) -> AbstractContextManager[None]:
        """Give a context in which the same policies are not solved again, if their values follow."""
        return self._in_use(keeps=False)

    def values(
        self, model: Model, policies: Policies, queries: Queries, solve: PresentValueSolver
    ) -> PresentValues:
        """Value one query for each policy. `solve` finds what does not follow from the values kept."""
        if self._keeps and any(policies is cohort for cohort in self._cohorts):
            values = solve(model, policies, queries)
            kept = replace(values, payments=values.payments.copy(), errors=dict(values.errors))
            self._solved.append(_Solved(model, policies, queries, kept))
            return values
        for solved in self._solved:
            alike = solved.policies is policies and are_alike(
                (solved.model, solved.queries), (model, queries)
            )
            if alike and (ratios := _ratios(solved.model, model, policies)) is not None:
                return _rescaled(solved, ratios, model, solve)
        return solve(model, policies, queries)


_current: ContextVar[BaseValues | None] = ContextVar("base_values", default=None)


def from_base(model: Model, policies: Policies, queries: Queries, solve: PresentValueSolver) -> PresentValues:
    """Value one query for each policy: from any `BaseValues` in use as far as it can, and else by `solve`."""
    # A reserve is one expression on any basis, so it would hide a change.
    if (base := _current.get()) is None or model.reads_reserve:
        return solve(model, policies, queries)
    return base.values(model, policies, queries, solve)


def are_alike(one: object, other: object) -> bool:
    """Whether two models, or parts of them, are the same in all but the fields that are not compared."""
    if type(one) is not type(other):
        return False
    if isinstance(one, Model | Move | StatePayment | Claim | Queries):
        names = (each.name for each in fields(one) if each.name not in _NOT_COMPARED)
        return all(are_alike(getattr(one, name), getattr(other, name)) for name in names)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(are_alike, one, other))
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return one == other


def _ratios(base: Model, model: Model, policies: Policies) -> dict[int, Floats] | None:
    """Give, by each payment that has changed, the factor that it has been multiplied by for each policy.

    A factor is NaN for a policy that has none. None means that a payment has changed in some other way.
    """
    paid, before = (_amounts(each) for each in (model, base))
    coefficients: dict[int, set[tuple[Expr, Expr]]] = {}
    changed = {payment for (payment, new), (_, old) in zip(paid, before, strict=True) if new is not old}
    for (payment, new), (_, old) in zip(paid, before, strict=True):
        if payment in changed:
            terms, old_terms = amount_terms(new), amount_terms(old)
            if list(terms.values()) != list(old_terms.values()):
                return None
            coefficients.setdefault(payment, set()).update(zip(terms, old_terms, strict=True))
    read, ratios = MeshEvaluator(policies).full, {}
    for payment, pairs in coefficients.items():
        with np.errstate(all="ignore"):
            by_term = np.array([read(new) / read(old) for new, old in pairs])
            highest, spread = by_term.max(axis=0), np.ptp(by_term, axis=0)
        ratios[payment] = np.where(spread <= _SAME_RATIO * np.abs(highest), highest, np.nan)
    return ratios


def _amounts(model: Model) -> list[tuple[int, Expr]]:
    amounts = [(due.payment, due.amount) for due in model.state_payments]
    return amounts + [(claim.payment, claim.amount) for claim in model.claims]


def _rescaled(
    solved: _Solved, ratios: dict[int, Floats], model: Model, solve: PresentValueSolver
) -> PresentValues:
    """Multiply the base's values by the `ratios`, and solve the policies for which that will not do."""
    known, growth = solved.values, np.ones(solved.policies.size)
    values = PresentValues(known.payments.copy(), known.central, known.horizon.copy(), known.moved.copy(), {})
    with np.errstate(all="ignore"):
        for payment, ratio in ratios.items():
            values.payments[payment] *= ratio
            growth = np.maximum(growth, np.abs(ratio))
        # A solver's accuracy goes by the policy's largest present value.
        old_size, size = (np.abs(each.payments).max(axis=0, initial=0) for each in (known, values))
        served = (growth * old_size <= _MOST_GROWTH * size) & np.isfinite(size)
    served[list(known.errors)] = False
    record("shared", int(np.count_nonzero(served)))
    if len(rest := np.flatnonzero(~served)):
        policies, queries = solved.policies.select(rest), solved.queries.select_renumbered(rest)
        values.fill(rest, rest, solve(model, policies, queries))
    return values
