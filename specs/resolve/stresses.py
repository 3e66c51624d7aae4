"""A regime's stresses to the models of one contract under each of them.

A stressed model has a basis of its own, whose formulas read the reserves of the unstressed bases. So
surrender values and paid-up benefits stay as they were promised.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

from ..errors import ThieleError, show
from ..language.basis import Entry
from ..language.regime import PaymentStress, Regime, Stress
from ..model import operations as ops
from ..model.expression import ENTRY, TIME, ZERO, Expr, T, apply, const, substitute, walk
from ..model.resolved import Claim, Model, Move, PaymentLabel, StatePayment
from ..model.stresses import STRESS_START, BookMeasure, StressedContract, SuddenMove
from .formulas import resolve_syntax
from .moves import PlannedMove, resolve_moves
from .names import PRODUCT_KEY, BasisEntry, NamedTable, mentions
from .operators import TextValue, Value
from .reserves import ReserveReader
from .resolution import Resolution
from .scope import Context, Scope
from .stressed_moves import MoveStresser, StressFormula
from .timing import Schedule
from .treaties import resolve_treaties

STRESSED = "<stressed>"
_Paid = TypeVar("_Paid", StatePayment, Claim)
_FLAGS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}


class StressResolver:
    """Resolves a regime for the policies of one resolution, whose unstressed model is `base`."""

    def __init__(self, regime: Regime, resolution: Resolution, base: Model) -> None:
        self.regime, self.resolution, self.base = regime, resolution, base
        self._scope = self._new_scope()
        self._scope.meanings |= {
            name: NamedTable(f"regime: tables.{name}", table) for name, table in regime.tables.items()
        }

    def _new_scope(self) -> Scope:
        resolution = self.resolution
        scope = Scope(
            resolution.resources, resolution.fields, resolution.contract, resolve_syntax, self.base.basis
        )
        scope.nested = resolution.scope(self.base.basis).nested  # like a reserve, what `pv` values is held
        return scope

    def _formula(self, written: float | str, key: str, time: Expr = T) -> Expr:
        """Resolve one of the regime's formulas, in which `elapsed` counts from the start of the stress."""
        named = dict(mentions(written)).keys() & self.regime.fields.keys() - self._scope.meanings.keys()
        bound = (("elapsed", time - STRESS_START), *((name, self._field(name)) for name in sorted(named)))
        try:
            value = self._scope.quantity(written, key, Context(time, bound=bound))
            if ENTRY in value.reads:
                raise ThieleError("a stress cannot read the stay. Use elapsed, t or age.", key=key)
        except ThieleError as error:
            raise self.regime.locate(error) if error.key == key else error from None
        return value

    def _field(self, name: str) -> Value:
        """The policy's value of a field that has a default in the regime."""
        fields = self.resolution.fields
        if not fields.given(name):
            return const(float(self.regime.fields[name]))
        if not isinstance(value := self._scope.field_value(name), TextValue):
            return value
        if (flag := _FLAGS.get(value.text.casefold())) is None:
            raise fields.error(name, f"{show(value.text)} should be a number, true or false. Correct it.")
        return const(flag)

    def condition(self, written: float | str, key: str) -> Expr:
        """Resolve a `where`, which must have one answer for a policy."""
        if TIME in (holds := ops.truth(self._formula(written, key))).reads:
            raise self.regime.locate(ThieleError("this changes with time. Use policy fields.", key=key))
        return holds

    def measure(self, name: str) -> BookMeasure:
        """Resolve one of the regime's volumes."""
        volume = self.regime.volume[name]
        return BookMeasure(volume.payments, self.condition(volume.where, f"volume.{name}.where"))

    def finds_something(self, name: str) -> bool:
        """Whether the contract has a move or a payment that a stress changes."""
        stress = self.regime.stress[name]
        return stress.spot is not None or self._changes_payments(stress) or bool(self._kinds(stress))

    def _changes_payments(self, stress: Stress) -> bool:
        return any(_payment_change(stress, label) for label in self.base.labels.values())

    def _kinds(self, stress: Stress) -> set[str]:
        return stress.moves.keys() & {move.kind for move in self.base.moves}

    def stressed(self, name: str, applies: Expr, curves: Mapping[str, Entry]) -> StressedContract:
        """Resolve the contract under a stress. `curves` has the stressed entries of interest, by name."""
        stress = self.regime.stress[name]

        def formula(written: float | str, key: str, time: Expr) -> Expr:
            return self._formula(written, f"stress.{name}.{key}", time)

        sudden = tuple(self._sudden_moves(stress, formula))
        changes = [stress.moves[kind] for kind in self._kinds(stress)]
        if (
            not curves
            and not self._changes_payments(stress)
            and all(c.scale is c.add is None for c in changes)
        ):
            return StressedContract(None, applies, stress.select, {}, sudden)
        scope = self._new_scope()
        scope.meanings |= {entry: BasisEntry(f"{STRESSED} {name}: {entry}", c) for entry, c in curves.items()}
        resolution = _StressedResolution(self.resolution, scope, stress, formula)
        gross = resolution.model(STRESSED)
        models = (gross, *resolve_treaties(resolution, gross).values())
        return StressedContract(models, applies, stress.select, resolution.stresser.probabilities, sudden)

    def _sudden_moves(self, stress: Stress, formula: StressFormula) -> Iterator[SuddenMove]:
        if all(stress.moves[kind].at_once is None for kind in self._kinds(stress)):
            return
        planned: list[PlannedMove] = []
        scope = self.resolution.scope(self.base.basis)
        reserves = ReserveReader(self.resolution.states, self.resolution.scope)
        resolve_moves(scope, self.resolution.transitions_in(scope), reserves, planned.extend)
        for place, plan in enumerate(planned):
            change, key = stress.moves.get(plan.move.kind), f"moves.{plan.move.kind}.at_once"
            if change is None or change.at_once is None or plan.transition.at is not None:
                continue
            if plan.transition.matrix is not None:
                message = "a matrix holds many moves, so it cannot be made at once. Write them one by one."
                raise ThieleError(message, key=f"{plan.timing.key}.kind")
            share = formula(change.at_once, key, T)
            reason = (f"a stress's {key} is ", share, ". Give a share from 0 to 1.")
            share = ops.require(share, ops.at_most(0, share) * ops.at_most(share, 1), "regime", *reason)
            yield SuddenMove(place, share, self._is_open(plan))

    def _is_open(self, plan: PlannedMove) -> Expr:
        """The condition that a policyholder may make a move at `t`, even between its dates."""
        end, dates = plan.timing.end, plan.move.dates
        if dates and dates.frequency:
            # The last date for lapses is up to a period before the right to stop ends. That right ends with
            # the term or the premiums, or when an annuity begins.
            by_product, next_date = plan.timing.key.startswith(PRODUCT_KEY), end + 1 / dates.frequency
            state = self.base.states[plan.move.sources[0]]
            payments = [
                (payment, Schedule(plan.timing.scope, payment, key))
                for key, payment in self.resolution.payments
                if state in (payment.state or ()) and key.startswith(PRODUCT_KEY) == by_product
            ]
            annuities = [schedule.start for payment, schedule in payments if "annuity" in payment.tags]
            if by_product:
                end = ops.least(next_date, *annuities)
            else:  # a spec's own end may mean what it says, so it moves only to one of those times
                premiums = [schedule.end for payment, schedule in payments if payment.kind == "premium"]
                limits = (self.base.term, *annuities, *premiums)
                end = ops.greatest(end, *(ops.choose(ops.at_most(x, next_date), x, end) for x in limits))
        return ops.at_most(plan.timing.start, T) * ops.less(T, ops.least(end, self.base.term))


class _StressedResolution(Resolution):
    """A resolution with one more basis, `STRESSED`, which has the rates and amounts of a stress."""

    def __init__(self, plain: Resolution, scope: Scope, stress: Stress, formula: StressFormula) -> None:
        vars(self).update(vars(plain))
        self.scopes = {**plain.scopes, (STRESSED, False): scope}
        self._stressed_scope, self._stress, self._formula = scope, stress, formula
        self.stresser = MoveStresser(scope, stress.moves, formula)

    def _moves(self, scope: Scope, reserves: ReserveReader) -> list[Move]:
        change = self.stresser if scope is self._stressed_scope else None
        return resolve_moves(scope, self.transitions_in(scope), reserves, change)

    def _model(self, scope: Scope, reserves: ReserveReader) -> Model:
        model = super()._model(scope, reserves)
        if scope is not self._stressed_scope:
            return model

        def changed(paid: _Paid) -> _Paid:
            if (entry := _payment_change(self._stress, model.labels[model.payments[paid.payment]])) is None:
                return paid
            word, change = entry
            inflation = self._formula(change.inflation, f"payments.{word}.inflation", STRESS_START)
            scale = self._formula(change.scale, f"payments.{word}.scale", T)
            return replace(paid, amount=scale * _inflated(paid.amount, inflation))

        state_payments, claims = tuple(map(changed, model.state_payments)), tuple(map(changed, model.claims))
        return replace(model, state_payments=state_payments, claims=claims, basis=STRESSED)


def _payment_change(stress: Stress, label: PaymentLabel) -> tuple[str, PaymentStress] | None:
    """The entry of a stress for a payment, with its key: that of its first tag, or else that of its kind."""
    return next(((w, stress.payments[w]) for w in (*label.tags, label.kind) if w in stress.payments), None)


def _inflated(amount: Expr, extra: Expr) -> Expr:
    """Add `extra` to the yearly growth of each term of an amount, from the start of the stress.

    A term's own growth is that of the power or index in it. A term with none grows at `extra` alone.
    """
    if extra is ZERO or amount is ZERO:
        return amount
    years = ops.greatest(T - STRESS_START, 0)
    if _is_growth(amount) and amount.op == "pow":
        return amount * apply("pow", 1 + extra / amount.args[0], years)
    if _is_growth(amount):  # an index, whose mean growth so far stands for that of each year
        logs = amount.args[0] - substitute(amount.args[0], {T: ops.least(T, STRESS_START)})
        return amount * apply("pow", 1 + extra * apply("exp", -logs / ops.greatest(years, 1e-6)), years)
    growing = [any(map(_is_growth, walk([part]))) for part in amount.operands]
    for places in amount.operator.linear_in:
        if any(growing[place] for place in places):
            return amount.with_operands({place: _inflated(amount.args[place], extra) for place in places})
    return amount * apply("pow", 1 + extra, years)


def _is_growth(expr: Expr) -> bool:
    if expr.op == "pow":
        return TIME not in expr.args[0].reads and TIME in expr.args[1].reads
    return expr.op == "exp" and TIME in expr.reads
