"""The rates and probabilities of a contract's moves under a stress.

A stress changes the transitions of a kind, and not the entries of the basis. So a rate that reads another is
stressed once, and a formula that reads a rate, such as a charge for mortality, keeps its value.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import log, log1p

from ..errors import ThieleError
from ..language.basis import Rate
from ..language.regime import MoveStress
from ..model import operations as ops
from ..model.expression import ONE, SHARE_SLACK, ZERO, Expr, T, apply, field, substitute, walk
from ..model.stresses import STRESS_START, ExitProbability
from .moves import PlannedMove
from .names import PRODUCT_KEY, BasisEntry, mentions
from .rates import resolve_rate
from .scope import Context, Scope
from .yearly_rates import ResolvedRate, yearly_scale

StressFormula = Callable[[float | str, str, Expr], Expr]
"""Resolves one of a stress's formulas, given its key within the stress and the time at which it is read."""

_NOBODY = 1e-12  # a probability that stands for 0 where a logarithm or a quotient is taken


class MoveStresser:
    """Applies `changes`, which are by the kind of move, to the moves that a scope has planned.

    Afterwards, `probabilities` has the fields that the stressed rates read and the solver must supply.
    """

    def __init__(self, scope: Scope, changes: dict[str, MoveStress], formula: StressFormula) -> None:
        self.scope, self.changes, self.formula = scope, changes, formula
        self.probabilities: dict[str, ExitProbability] = {}

    def __call__(self, planned: Sequence[PlannedMove]) -> None:
        """Change the planned moves in place."""
        dependent: dict[int, list[PlannedMove]] = defaultdict(list)
        for plan in planned:
            if plan.rate is not None and plan.rate.dependent:
                dependent[int(plan.move.sources[0])].append(plan)
        totals = {state: _total_share(group) for state, group in dependent.items()}
        for kind, change in self.changes.items():
            causes: dict[tuple[int, str | None], list[PlannedMove]] = defaultdict(list)
            for plan in (plan for plan in planned if plan.move.kind == kind):
                if plan.transition.matrix is not None:
                    message = f"a matrix holds many moves, so it cannot be stressed as {kind}."
                    raise ThieleError(f"{message} Write them one by one.", key=f"{plan.timing.key}.kind")
                if change.scale is not None:
                    self._scale(plan, change, f"moves.{kind}.scale")
                if plan.transition.at is None:
                    causes[int(plan.move.sources[0]), plan.transition.life].append(plan)
            for group in causes.values() if change.add is not None else ():
                self._add(group, change, f"moves.{kind}.add")
        for state, group in dependent.items():
            _keep_within_one(group, totals[state])

    def _not_negative(self, written: float | str | None, key: str, time: Expr) -> Expr:
        value = self.formula(written or 0, key, time)
        reason = (f"a stress's {key} is ", value, ". Use 0 or more.")
        return ops.require(value, 1 - ops.exceeds(0, value), "regime", *reason)

    def _scale(self, plan: PlannedMove, change: MoveStress, key: str) -> None:
        if (rate := plan.rate) is None:
            # A share that moves at the end of a period is that period's experience.
            dates = plan.move.dates
            time = T - (dates.offset - 0.5) / dates.frequency if dates and dates.frequency else T
            share = _scaled_probability(plan.move.rate, self._not_negative(change.scale, key, time), change)
            plan.move = replace(plan.move, rate=ops.choose(_during(change), share, plan.move.rate))
            return
        scale = self._not_negative(change.scale, key, T)
        if (inner := self._table_within(plan, rate)) is None:
            plan.rate = _scaled_rate(rate, scale, change, self.scope.valuation_time())
        else:
            force = substitute(
                rate.force,
                {inner.force: _scaled_rate(inner, scale, change, self.scope.valuation_time()).force},
            )
            plan.rate = replace(rate, force=force)

    def _table_within(self, plan: PlannedMove, rate: ResolvedRate) -> ResolvedRate | None:
        """The basis's own rate, where a product has wrapped it in a formula that the user never wrote."""
        written = plan.transition.rate
        if not plan.timing.key.startswith(PRODUCT_KEY) or not isinstance(written, Rate):
            return None
        meanings = {name: self.scope.meanings.get(name) for name, _ in mentions(written.force)}
        names = [n for n, m in meanings.items() if isinstance(m, BasisEntry) and isinstance(m.entry, Rate)]
        if len(names) != 1:
            return None
        inner = resolve_rate(self.scope, names[0], rate.key, Context(life=plan.transition.life))
        return inner if inner.force.op != "const" and inner.force in walk([rate.force]) else None

    def _add(self, causes: list[PlannedMove], change: MoveStress, key: str) -> None:
        """Raise one life's probability of leaving a state, shared between its causes in their proportions."""
        added, during = self._not_negative(change.add, key, T), _during(change)
        alone = {plan: self._yearly_probability(plan, change) for plan in causes}
        acting = {p: q if len(causes) == 1 else ops.choose(p.timing.within(), q) for p, q in alone.items()}
        staying = ONE
        for q in acting.values():
            staying *= 1 - q
        years = min(change.years or 1, 1)
        left = ops.greatest(1 - added * years / ops.greatest(staying, _NOBODY), _NOBODY)
        extra_force = -apply("log", left) / years
        weights = ops.total([ops.choose(p.timing.within(), q + _NOBODY) for p, q in alone.items()])
        for plan, q in alone.items():
            part = ONE if len(causes) == 1 else (q + _NOBODY) / ops.greatest(weights, _NOBODY)
            if plan.rate is None:
                share = plan.move.rate + ops.choose(during, part * added / _frequency(plan))
                plan.move = replace(plan.move, rate=ops.least(share, 1))
            elif plan.rate.dependent:
                plan.rate = plan.rate.with_probability(plan.rate.q + ops.choose(during, part * added))
            else:
                plan.rate = replace(plan.rate, force=plan.rate.force + ops.choose(during, part * extra_force))

    def _yearly_probability(self, plan: PlannedMove, change: MoveStress) -> Expr:
        """A move's probability acting alone: over a stress of a year or less, and otherwise as it runs."""
        if plan.rate is None:
            return 1 - apply("pow", 1 - plan.move.rate, _frequency(plan))
        if change.years is None or change.years > 1:
            return -apply("expm1", -plan.rate.force) if plan.rate.q is ZERO else plan.rate.q
        wanted = ExitProbability(plan.rate.force, int(plan.move.sources[0]), change.years)
        known = (name for name, probability in self.probabilities.items() if probability == wanted)
        name = next(known, f"<probability {len(self.probabilities)}>")
        self.probabilities[name] = wanted
        return field(name)


def _frequency(plan: PlannedMove) -> float:
    return (plan.move.dates and plan.move.dates.frequency) or 1.0


def _during(change: MoveStress) -> Expr:
    """The condition that a change is in force at `t`."""
    if change.years is None:
        return ONE
    return ops.less(STRESS_START, T) * ops.at_most(T, STRESS_START + change.years)


def _limited(figure: Expr, scaled: Expr, change: MoveStress) -> Expr:
    if change.most_change is None:
        return scaled
    return ops.least(ops.greatest(scaled, figure - change.most_change), figure + change.most_change)


def _scaled_probability(q: Expr, scale: Expr, change: MoveStress, unscaled: Expr | None = None) -> Expr:
    scaled = ops.least(_limited(q, q * scale, change), 1)
    if change.below is not None:
        others = q if change.staying is None else ops.greatest(1 - change.staying * (1 - q), 0)
        scaled = ops.choose(ops.exceeds(change.below, q), scaled, others)
    # A probability of 1 closes a table. Only a stress that limits its change means to reach so high a rate.
    is_open = ONE if change.most_change is not None else ops.exceeds(1, unscaled or q)
    return ops.choose(is_open, scaled, 1)


def _scaled_force(force: Expr, scale: Expr, change: MoveStress) -> Expr:
    scaled = _limited(force, force * scale, change)
    if change.below is None:
        return scaled
    others = force if change.staying is None else ops.greatest(force - log(change.staying), 0)
    return ops.choose(ops.exceeds(-log1p(-change.below), force), scaled, others)


def _scaled_rate(rate: ResolvedRate, scale: Expr, change: MoveStress, now: Expr) -> ResolvedRate:
    """Scale a rate as it is written: the probability of a `q` or a table, and the force of a law."""
    during = _during(change)
    if rate.q is ZERO:
        return replace(rate, force=ops.choose(during, _scaled_force(rate.force, scale, change), rate.force))
    scale = yearly_scale(scale, rate.start, now)
    if rate.from_force:
        scaled = -apply("expm1", -_scaled_force(-apply("log1p", -rate.q), scale, change))
    else:
        scaled = _scaled_probability(rate.q, scale, change, rate.unscaled)
    return rate.with_probability(ops.choose(during, scaled, rate.q))


def _total_share(group: Sequence[PlannedMove]) -> Expr:
    return ops.total([ops.choose(plan.timing.within(), plan.rate.q) for plan in group if plan.rate])


def _keep_within_one(group: Sequence[PlannedMove], before: Expr) -> None:
    """Rescale dependent rates that a stress has taken above 1 in all, or that had emptied their state."""
    if (after := _total_share(group)) is before:
        return
    emptied = ops.exceeds(before, 1 - SHARE_SLACK)
    divisor = ops.choose(emptied, ops.greatest(after, _NOBODY), ops.greatest(after, 1))
    for plan in group:
        assert plan.rate is not None
        plan.rate = plan.rate.with_probability(plan.rate.q / divisor)
