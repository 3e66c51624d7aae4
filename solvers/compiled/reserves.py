"""What Thiele's equations carry backward: the discounted values by basis, state and column."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext

from ...specs.model import operations as ops
from ...specs.model.expression import JUMPING, RESERVE, SAME_DATE, Expr, T, const, substitute, walk
from ...specs.model.resolved import Dates, Model, Stage
from ..common.mesh_transitions import ROUNDS
from ..common.tolerances import RESERVES_CONVERGED
from ..lowering.actions import Edge, StagedDates, Uncompilable
from ..lowering.shapes import operands
from ..lowering.step_plan import StepPlan
from .dated_moves import Date, Round, cause_round
from .equations.running_totals import checked_factor
from .formulas.cached import CachedValues
from .formulas.evaluation import Formulas, FormulaValues, ReadFormula
from .formulas.survivors import KeptHazard
from .llvm.builder import MISSING, Mask, MaskVariable, Variable, Vector

Place = tuple[str, int, int]
"""A basis, a state within the block, and a column."""
ValuesByPlace = Mapping[Place, Vector]

UNKNOWN_BEYOND = 2.0
"""In place of 1, marks a lane for life whose values are to be missing at the horizon, and not 0."""

_HISTORY_YEARS = 170
_MOST_TRIALS = 200.0  # of a reserve that a payment in advance reads
_SETTLED = 0.02  # of the tolerance: a reserve that changes less than this between passes has settled


class BackwardValues:
    """The values of one block, for a plan on each basis, starting from 0 at the `horizon`.

    After a plan's own columns comes `alive`: the discounted chance of being owed anything at the horizon, in
    the lanes in which `for_life` is above 0. A state has no entry for a payment that cannot follow it.
    """

    def __init__(
        self, formulas: Formulas, plans: Sequence[StepPlan], horizon: Vector, for_life: Vector
    ) -> None:
        self.formulas, self.code = formulas, formulas.code
        self.plans = {plan.model.basis: plan for plan in plans}
        self.alive, endless = plans[0].width, for_life > 0.0
        self.unknown_beyond = for_life.equals(UNKNOWN_BEYOND)
        self.entries: dict[Place, Variable] = {}
        for basis, plan in self.plans.items():
            discount = formulas.at(horizon, endless)(plan.model.discount)
            for state, number in enumerate(plan.states):
                columns = [plan.payments.index(p) for p in plan.graph.payments_after([number])]
                owed = self.code.either(~(formulas.fixed(end) < horizon) for end in plan.until(state))
                beyond = (self.unknown_beyond & owed).where(MISSING)
                for column in columns + [len(plan.payments)] * plan.has_exits:
                    self.entries[basis, state, column] = Variable(self.code, beyond)
                self.entries[basis, state, self.alive] = Variable(self.code, (endless & owed).where(discount))
        exprs = [expr for plan in plans for expr in plan.expressions()]
        self.reserves_read = _reserves(exprs)
        self.histories = {
            e: ReserveHistory(self, e, horizon) for e in self.reserves_read if e.args[0] is not T
        }

    def now(self) -> dict[Place, Vector]:
        """The values at this point of the code."""
        return {place: entry.value for place, entry in self.entries.items()}

    def columns(self, basis: str, state: int) -> list[int]:
        """The columns in which a state has an entry."""
        return [column for column in range(self.alive + 1) if (basis, state, column) in self.entries]

    def payments(self, values: ValuesByPlace, basis: str, state: int) -> Iterator[tuple[float, Vector]]:
        """The sign and the value of each payment that can follow a state."""
        plan = self.plans[basis]
        for column, payment in enumerate(plan.payments):
            if (basis, state, column) in values:
                yield plan.model.signs[payment], values[basis, state, column]

    def size(self, values: ValuesByPlace, basis: str, state: int) -> Vector:
        """The largest value of a payment from a state, by which errors are judged."""
        return self.code.largest(value for _, value in self.payments(values, basis, state))

    def parts_of(self, reserve: Expr, values: ValuesByPlace) -> list[tuple[float, Vector]]:
        """The sign and the value of each payment that makes up a "reserve" expression."""
        basis, state = reserve.data
        plan = self.plans[basis]
        if not plan.graph.can_pay[state]:
            return []
        if state not in plan.states:
            raise Uncompilable("a formula reads the reserve of a state that is solved apart", reserve)
        return list(self.payments(values, basis, plan.states.index(state)))

    def net(self, reserve: Expr, values: ValuesByPlace) -> Vector:
        """The value of a "reserve" expression, discounted."""
        return self.code.total(x if sign > 0 else -x for sign, x in self.parts_of(reserve, values))

    def beyond(self, basis: str, edge: Edge, read: ReadFormula, values: ValuesByPlace) -> dict[int, Vector]:
        """By column of the edge's source: the value to a life that takes the edge."""
        terms = self._terms_beyond(basis, edge, read, values)
        return {column: self.code.total(parts) for column, parts in terms.items()}

    def _terms_beyond(
        self, basis: str, edge: Edge, read: ReadFormula, values: ValuesByPlace
    ) -> dict[int, list[Vector]]:
        terms: dict[int, list[Vector]] = {column: [] for column in self.columns(basis, edge.source)}
        if (factor := checked_factor(edge, read)) is not None:
            terms[min(terms)].append(factor * 0.0)  # a missing factor is an error even if nothing follows
        for column in self.columns(basis, edge.target):
            value = values[basis, edge.target, column]
            terms[column].append(value if factor is None else factor.times_or_zero(value))
        for claim in edge.claims:
            terms[claim.column].append(read(claim.discounted))
        return terms

    def undo_causes(self, begins: Vector, ends: Vector, going: Mask) -> None:
        """Go back over a step between dates on which the plans have a closed form."""
        inside = CachedValues(self.formulas, (begins + ends) * 0.5, going)
        edges = [edge for plan in self.plans.values() for cause in plan.causes for edge in cause.edges]
        for reserve in _reserves(expr for edge in edges for expr in edge.expressions()):
            inside.known[reserve] = self.histories[reserve].at(inside(reserve.args[0]))
        for basis, plan in self.plans.items():
            for cause in plan.causes:
                shares = KeptHazard(self.formulas, cause.hazard).over(begins, ends, going)
                self._undo_round(basis, cause_round(cause, shares, inside, going))

    def undo_date(
        self, t: Vector, falls: Mapping[StagedDates, Mask], needed: Mask
    ) -> dict[Stage, ValuesByPlace]:
        """Go back through one date. Gives the values before each stage at which a life may start."""
        read = CachedValues(self.formulas, t, needed)
        dates = {basis: Date(plan, read, falls) for basis, plan in self.plans.items()}
        for reserve, history in self.histories.items():
            if history.in_advance:
                read.known[reserve] = history.at(read(reserve.args[0]))
        read.known |= self._reserves_with_advances(read, falls)
        self._undo_payments(dates, Stage.ADVANCE)
        by_stage: dict[Stage, ValuesByPlace] = {Stage.ADVANCE: (now := self.now())}
        for reserve, history in self.histories.items():
            history.note(t, falls[history.calendar], self.net(reserve, now), self.parts_of(reserve, now))
        for reserve in self.reserves_read:
            kept = self.histories.get(reserve)
            read.known[reserve] = self.net(reserve, now) if kept is None else kept.at(read(reserve.args[0]))
        self._undo_payments(dates, Stage.ARREARS)
        by_stage[Stage.ARREARS] = self.now()
        for stage in reversed(ROUNDS):
            for basis, date in dates.items():
                rare = stage == Stage.SINGLE_MOVES and not date.plan.staying
                with self.code.when(date.any_falls(stage), likely=False) if rare else nullcontext():
                    self._undo_round(basis, date.round(stage))
            by_stage[stage] = self.now()
        self._undo_payments(dates, Stage.BEFORE_MOVES)
        return by_stage

    def _reserves_with_advances(
        self, read: FormulaValues, falls: Mapping[StagedDates, Mask]
    ) -> dict[Expr, Vector]:
        """The reserves that a date's payments in advance read, and of which those payments are part.

        They are found by iteration, and are missing where that does not settle.
        """
        code, after = self.code, self.now()
        pays = [(basis, pay) for basis, plan in self.plans.items() for pay in plan.pays]
        pays = [(basis, pay) for basis, pay in pays if pay.calendar.stage == Stage.ADVANCE]
        amounts = [pay.amount.discounted for _, pay in pays]
        unknown = [reserve for reserve in _reserves(amounts) if reserve not in read.known]
        if not unknown:
            return {}
        given = {}
        for part in walk(amounts, lambda expr: () if _is_given(expr) else operands(expr)):
            if part.op in JUMPING and not _is_given(part):  # more than one reserve might then fit
                raise Uncompilable("a payment in advance jumps with the reserve of its own date", part)
            if _is_given(part) and part not in unknown:
                given[part] = read(part)
        trials = {reserve: Variable(code, self.net(reserve, after)) for reserve in unknown}
        turns, unsettled = Variable(code, 0.0), MaskVariable(code, code.never)
        with code.loop() as go_on:
            tried = {reserve: trial.value for reserve, trial in trials.items()}
            amount_of, before = FormulaValues(self.formulas, given | tried, read.needed), dict(after)
            for basis, pay in pays:
                paid = falls[pay.calendar].where(amount_of(pay.amount.discounted))
                before[basis, pay.state, pay.amount.column] += paid
            changes = []
            for reserve, trial in trials.items():
                trial.value = self.net(reserve, before)
                size = code.largest(part for _, part in self.parts_of(reserve, before))
                changes.append(abs(trial.value - tried[reserve]) > size * RESERVES_CONVERGED)
            unsettled.value = read.needed & code.either(changes)
            turns.value += 1.0
            go_on(unsettled.value & (turns.value < _MOST_TRIALS))
        return {reserve: unsettled.value.where(MISSING, trial.value) for reserve, trial in trials.items()}

    def _undo_payments(self, dates: Mapping[str, Date], stage: Stage) -> None:
        for basis, date in dates.items():
            for pay, falls, read in date.pays(stage):
                entry = self.entries[basis, pay.state, pay.amount.column]
                entry.set_where(falls, entry.value + read(pay.amount.discounted))

    def _undo_round(self, basis: str, outflows: Round) -> None:
        after = self.now()
        for state, (departures, left, claims) in outflows.items():
            terms = {c: [left.times_or_zero(after[basis, state, c])] for c in self.columns(basis, state)}
            for share, edge, read in departures:
                for column, parts in self._terms_beyond(basis, edge, read, after).items():
                    terms[column] += [share.times_or_zero(part) for part in parts]
            for due, claim, read in claims:
                terms[claim.column].append(due.where(left).times_or_zero(read(claim.discounted)))
            for column, parts in terms.items():
                self.entries[basis, state, column].value = self.code.total(parts)


def _reserves(exprs: Iterable[Expr]) -> list[Expr]:
    return [expr for expr in walk(exprs) if expr.op == "reserve"]


def _is_given(expr: Expr) -> bool:
    """Whether an expression is a reserve itself or reads none, and so is not worked out from one."""
    return expr.op == "reserve" or RESERVE not in expr.reads


def _year_end(policy_year: Expr, model: Model) -> Expr:
    """The end of a policy year, or the term if that is sooner."""
    return ops.least(ops.greatest(policy_year, 1), model.term)


class ReserveHistory:
    """A reserve on the dates on which the claims that read it are paid, or at the ends of policy years.

    If those lie `ahead` of the move, the backward pass has met them already. Otherwise they are read from the
    pass before, and `changed` says whether another pass is needed.
    """

    def __init__(self, values: BackwardValues, reserve: Expr, horizon: Vector) -> None:
        formulas, date = values.formulas, reserve.args[0]
        claims = (claim for plan in values.plans.values() for claim in plan.model.claims)
        periods = next((claim.periods for claim in claims if claim.paid is date), 0)
        first = substitute(date, {T: const(1e-3)}).constant
        model = next(iter(values.plans.values())).model
        # On an anniversary, a payment in advance reads the end of the year that begins.
        self.in_advance = date is _year_end(ops.floor(T) + 1, model)
        self.up_to_term = self.in_advance or (not periods and date is _year_end(ops.ceil(T), model))
        if self.up_to_term:
            periods, first = 1, 1.0
        if not periods or first is None:
            raise Uncompilable("a formula reads the reserve at another time", reserve)
        self.formulas, self.code, self.horizon = formulas, formulas.code, horizon
        self._unknown_beyond = values.unknown_beyond
        self.calendar = StagedDates(Dates(const(first), periods), Stage.ADVANCE)
        self.ahead = first * periods > 0.75
        self._per_year = formulas.tables.number(periods, (date, "periods"))
        self._slots = max(_HISTORY_YEARS * periods, 512)
        self._kept = formulas.scratch.zeros(self._slots)
        self.changed = Variable(self.code, 0.0)

    def _slot(self, date: Vector) -> tuple[Vector, Mask]:
        """A date's slot, counted back from the horizon, and whether there is one. The first is for later
        dates.
        """
        start = self.formulas.fixed(self.calendar.dates.start)
        last = ((self.horizon - start) * self._per_year).floor() + 2.0
        slot = last - (date - start).fma(self._per_year, 0.5).floor()
        inside = slot < float(self._slots)
        return inside.where(slot.at_least(0.0)), inside

    def at(self, date: Vector) -> Vector:
        """The discounted reserve on one of the dates; missing if that is too long before the horizon."""
        slot, inside = self._slot(date)
        if self.up_to_term:  # a term that ends within a year is not one of the dates
            inside = inside & (abs(date - (date + 0.5).floor()) <= SAME_DATE)
        inside &= ~(self._unknown_beyond & (date > self.horizon + SAME_DATE))
        return inside.where(self._kept.gather(slot), MISSING)

    def note(self, t: Vector, falls: Mask, value: Vector, parts: list[tuple[float, Vector]]) -> None:
        """Keep the reserve at `t`, in the lanes in which that is one of the dates."""
        if not self.ahead:
            before, size = self.at(t), self.code.largest(part for _, part in parts)
            same = abs(value - before) <= size * self.formulas.tolerance * _SETTLED
            self.changed.set_where(falls & ~same & ~(value.missing() & before.missing()), 1.0)
        slot, inside = self._slot(t)
        self._kept.scatter(slot, 0, value, falls & inside)
