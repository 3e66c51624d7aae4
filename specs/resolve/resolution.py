"""A spec and a policy's fields to resolved models."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

from ..errors import ThieleError, show, suggest, together
from ..language.basis import Curve
from ..language.contract import Contract, Payment, Transition, ends, graph_faults
from ..language.figures import has_target
from ..language.product import Product
from ..language.scenarios import Generated, Paths
from ..model import operations as ops
from ..model.expression import ENTRY, NEVER, ONE, TIME, ZERO, Expr
from ..model.reach import reached
from ..model.resolved import Model, Move, PaymentLabel
from .absent_rates import KeyedTransitions, transitions_on
from .account_links import unknown_accounts
from .basis_paths import scenario_set
from .current_curve import is_current
from .escalation import with_escalated_names
from .factors import misread_riders, unknown_paid_up_factor
from .fields import Fields, RowFault, is_birth_year_field
from .foresight import refuse_foresight, refuse_future_value
from .formulas import resolve_syntax
from .matrices import states_in_files
from .moves import resolve_moves
from .names import PRODUCT_KEY, BasisEntry, contract_names, fields_read, keyed_terms, keyed_updates
from .nested_models import NestedResolver, after_state
from .payments import ResolvedPayment
from .policy_view import RecordingView, run_validators
from .reserves import ReserveReader, basis_named, discount_factor
from .resources import Resources
from .scope import Context, Scope
from .state_interest import interest_entries, with_state_interest


@dataclass(frozen=True)
class Pricing:
    """The field to solve for, and the model whose reserve at entry it makes zero."""

    field: str
    model: Model


class Resolution:
    """The contract of one policy, joined with the spec's riders, and its model on any basis.

    It serves every policy whose cells give the same answers to the questions in `fields.asked`.
    """

    in_policy = Context(in_policy=True)

    def __init__(self, resources: Resources, product: type[Product], fields: Fields) -> None:
        self.resources = resources
        self.product = product
        self.spec = resources.spec
        self.fields = fields
        self.scopes: dict[tuple[str, bool], Scope] = {}
        self.view = RecordingView(resources, fields)
        run_validators(product, self.view)
        self.contract = product._viewing(self.view).contract()
        if not isinstance(self.contract, Contract):
            raise ThieleError(
                f"contract() of {show(product.name)} gave no Contract. Return one.", key="product"
            )
        self.contract = with_escalated_names(self.contract, self.spec, fields)
        fields.defined_by_product = contract_names(self.contract)
        self.states = (*self.contract.states, *self.spec.states) or states_in_files(
            self.view.scope, self.contract
        )
        self.transitions: list[tuple[str, Transition]] = []
        self.payments: list[tuple[str, Payment]] = []
        self._join_riders()
        # Each basis has its own, since "current" means the curve of the basis that reads it.
        self.nested: dict[tuple[str, bool], NestedResolver] = {}
        self._valued: Scope | None = None  # in the copy that resolves what `pv` values, the scope that asked

    def _join_riders(self) -> None:
        spec, contract = self.spec, self.contract
        if not self.states:
            raise ThieleError('there are no states. Add states = ["alive", "dead"].', key="states")
        for prefix, terms in reversed(keyed_terms(spec, contract)):
            if faults := list(islice(graph_faults(self.states, terms), 20)):
                raise together(ThieleError(str(fault), key=prefix + fault.key) for fault in faults)
        accounts = [*contract.accounts, *spec.accounts]
        if unknown := list(unknown_accounts(keyed_updates(spec, contract), accounts)):
            raise together(unknown)
        for prefix, terms in keyed_terms(spec, contract):
            self.transitions += [(f"{prefix}transition[{n}]", t) for n, t in enumerate(terms.transitions, 1)]
        self.payments += [(f"{PRODUCT_KEY}payment {show(p.name)}", p) for p in contract.payments]
        self.payments += [(f"payment[{n}]", p) for n, p in enumerate(spec.payments, 1)]
        for place, payment in enumerate(spec.payments, 1):
            if any(payment.name == existing.name for existing in contract.payments):
                message = f"the product has a payment {show(payment.name)} already. Rename this one."
                raise ThieleError(message, key=f"payment[{place}].name")
        for place, transition in enumerate(spec.transitions if contract.states else (), 1):
            for move in transition.move or ():
                if ends(move)[0] in spec.states:
                    raise ThieleError(
                        f"{show(move)} leaves a state that a rider adds, where the product's own cover would "
                        "stop. Run `thiele expand` and write the whole graph as multi-state.",
                        key=f"transition[{place}].move",
                    )

    def scope(self, basis: str = "", at_entry: bool = False) -> Scope:
        """The scope of a basis, where "" is the main one. If `at_entry`, the valuation date is entry."""
        if (basis, at_entry) not in self.scopes:
            scope = self.scopes[basis, at_entry] = Scope(
                self.resources, self.fields, self.contract, resolve_syntax, basis, at_entry
            )
            scope.valued, scope.hides_accounts = self._valued, self._valued is not None
            if self._valued is None:
                self.nested[basis, at_entry] = NestedResolver(
                    self.states,
                    tuple(payment.name for _, payment in self.payments),
                    partial(self.scope, at_entry=at_entry),
                    partial(self._without_accounts, scope),
                )
            scope.nested = self.nested[(self._valued or scope).basis, at_entry]
        return self.scopes[basis, at_entry]

    def _without_accounts(
        self, valued: Scope, basis: str, payments: frozenset[str] | None, state: int | None
    ) -> tuple[Model, list[Scope]]:
        """Resolve some payments, or all for None, with the accounts hidden. The scopes used come back too.

        If there is a `state`, what cannot follow it is left out.
        """
        apart, at_entry = copy(self), valued.at_entry
        apart.scopes, apart._valued = {}, valued
        apart.payments = [(key, p) for key, p in self.payments if payments is None or p.name in payments]
        if state is not None:
            apart.transitions, apart.payments = after_state(
                self.states[state], self.transitions, apart.payments
            )
        if payments is None:
            model = apart.model(basis, at_entry)
        else:
            reserves = ReserveReader(self.states, lambda name: apart.scope(name, at_entry))
            model = apart._model(apart.scope(basis, at_entry), reserves)
            model = apart.with_state_interest(model, basis, at_entry)
        refuse_future_value(model, is_current(apart.scope(basis, at_entry)))
        return model, list(apart.scopes.values())

    def refuse_unread(self, written: Mapping[str, Any]) -> None:
        """Refuse a field that the product does not declare and nothing reads, which is usually a typo."""
        extras = [
            name for name in written if name not in self.fields.declared and not is_birth_year_field(name)
        ]
        read = fields_read(self.spec, self.contract, written) | self.view.read if extras else set()
        for name in extras:
            if name not in read:
                known = suggest(
                    name, [*self.fields.declared, *(n for n in read if not self.scope().knows(n))]
                )
                hint = known.split("Known:")[0]
                raise ThieleError(
                    f"nothing reads this field. {hint}Use it, or remove it.", key=f"policy.{name}"
                )

    def model(self, basis: str, at_entry: bool = False) -> Model:
        """Resolve the model on a basis. Its `bases` hold the models whose reserves it reads."""
        reserves = ReserveReader(self.states, lambda name: self.scope(name, at_entry))
        try:
            models = {basis: self._model(self.scope(basis, at_entry), reserves)}
        except ThieleError as error:
            raise self._with_the_others(error, self.scope(basis, at_entry), reserves) from None
        for fault in self._factor_faults(models[basis], 0 if at_entry else self.state):
            raise fault
        while waiting := [name for name in reserves.bases if name not in models]:
            models[waiting[0]] = self._model(self.scope(waiting[0], at_entry), reserves)
        refuse_foresight(self.scope(basis, at_entry), models[basis], models)
        own = {name: self.with_state_interest(model, name, at_entry) for name, model in models.items()}
        if not any(model.state_interest for model in own.values()):
            return replace(models[basis], bases=models)
        if models[basis].reads_reserve:
            message = "an amount cannot read a reserve where states have their own interest."
            raise ThieleError(f"{message} Remove one or the other.", key="state_interest")
        return self.with_state_interest(replace(models[basis], bases=models), basis, at_entry)

    def interest_entries(self, scope: Scope) -> dict[str, str]:
        """By state, the entry of the scope's basis that discounts there in place of `interest`."""
        return interest_entries(scope, self.contract.state_interest, self.spec.state_interest)

    def with_state_interest(self, model: Model, basis: str, at_entry: bool) -> Model:
        """The model with the states that have their own interest on a basis discounted by it."""
        scope = self.scope(basis, at_entry)
        entries = self.interest_entries(scope)
        return with_state_interest(model, scope, entries, self.payments) if entries else model

    def _factor_faults(self, model: Model, first: int) -> Iterator[ThieleError]:
        if self.product._factors_are_pensions and (self.spec.payments or self.spec.transitions):
            yield from misread_riders(model, first, len(self.contract.payments))
        if "paid_up_factor" in self.fields.declared:
            yield from unknown_paid_up_factor(model, first)

    def _with_the_others(self, first: ThieleError, scope: Scope, reserves: ReserveReader) -> ThieleError:
        """Add to the `first` error those of the other transitions and payments. A row needs only one."""
        payments = [ResolvedPayment(scope, k, n, p, reserves) for n, (k, p) in enumerate(self.payments)]
        attempts: list[Callable[[], object]] = [partial(discount_factor, scope)]
        attempts += [
            partial(resolve_moves, scope, [transition], reserves) for transition in self.transitions_in(scope)
        ]
        attempts += [payment.try_out for payment in payments]
        errors = {str(first): first}
        for attempt in () if self.fields.from_file else attempts[:200]:
            try:
                attempt()
            except ThieleError as error:
                errors.setdefault(str(error), error)
        return together(errors.values())

    def transitions_in(self, scope: Scope) -> KeyedTransitions:
        """The transitions with the rates that they have on the scope's basis."""

        def contract_without(entries: set[str]) -> Contract:
            view = copy(self.view)
            view.hidden = entries
            return self.product._viewing(view).contract()

        return transitions_on(scope.basis, self.spec, self.transitions, contract_without)

    def _moves(self, scope: Scope, reserves: ReserveReader) -> list[Move]:
        return resolve_moves(scope, self.transitions_in(scope), reserves)

    def _model(self, scope: Scope, reserves: ReserveReader) -> Model:
        moves = self._moves(scope, reserves)
        payments = [ResolvedPayment(scope, k, n, p, reserves) for n, (k, p) in enumerate(self.payments)]
        times = [payment.named_times() for payment in payments]
        ends = [NEVER if ENTRY in end.reads else end for _, end in times]
        # Not sets, whose order differs from run to run and would change a kernel's text.
        named = dict.fromkeys([*(time for pair in times for time in pair), *(move.until for move in moves)])
        finite = [ops.choose(ops.less(time, NEVER), time) for time in named if ENTRY not in time.reads]
        lives = dict.fromkeys(transition.life for _, transition in self.transitions)
        ages = [f"{life}_entry_age" if life else "entry_age" for life in lives]
        ages = [age for age in ages if self.fields.given(age)]
        return Model(
            states=self.states,
            payments=tuple(payment.name for _, payment in self.payments),
            signs=tuple(-1.0 if payment.kind == "premium" else 1.0 for _, payment in self.payments),
            moves=tuple(moves),
            state_payments=tuple(due for payment in payments for due in payment.state_payments()),
            claims=tuple(c for p in payments for c in p.claims(moves, not p.key.startswith(PRODUCT_KEY))),
            term=scope.time("term", "policy.term"),
            discount=discount_factor(scope),
            last_due=ops.greatest(0, *dict.fromkeys(ends)),
            last_named=ops.greatest(0, *finite),
            youngest=ops.least(*map(scope.field, ages)) if ages else None,
            basis=scope.basis,
            scenarios=None if self._valued else scenario_set(scope),
            labels={payment.name: PaymentLabel(payment.kind, payment.tags) for _, payment in self.payments},
        )

    def basis_key(self, name: str | None) -> str:
        """The key in `[bases]` of the basis that a user names; "" for the main one, and for None."""
        return "" if name is None or name == "" else basis_named(self.scope(), str(name))

    def on_curve(self, basis: str) -> bool:
        """Whether the basis takes its interest from a curve or paths, or a formula has read such an entry."""
        meanings = self.scope(basis).meanings
        names = ["interest", *self.interest_entries(self.scope(basis)).values()]
        names += [name for name, meaning in meanings.items() if meaning.key in self.resources.sources]
        entries = map(meanings.get, names)
        return any(
            isinstance(named, BasisEntry) and isinstance(named.entry, Curve | Paths | Generated)
            for named in entries
        )

    @cached_property
    def pricing(self) -> Pricing | None:
        """The field to solve for with its model; None if there is none, or if "solve" aims at a figure."""
        if (field := self.fields.solving()) is None or has_target(self.spec, self.contract):
            return None
        model = self.model(self.basis_key("pricing"), at_entry=True)
        if not any(field in expr.reads for member in model.family for expr in member.expressions()):
            message = (
                '"solve" has no answer, since the reserve does not depend on this field. Give it a value.'
            )
            raise ThieleError(message, key=f"policy.{field}")
        if self.state == 0 and self.fields.given("state_duration"):
            model = replace(model, entered=ops.least(self.entered(), 0))
        return Pricing(field, model)

    def state_number(self, name: object, key: str | None = None) -> int:
        """The index of a state. Case and outer spaces are ignored if no state has the exact name."""
        name = show(name) if isinstance(name, int | float) else name
        matches = [n for n, state in enumerate(self.states) if state == name]
        matches = matches or [
            n for n, s in enumerate(self.states) if s.casefold() == str(name).strip().casefold()
        ]
        if len(matches) != 1:
            blame = RowFault if key == "state" else ThieleError
            raise blame(f"no state {show(name)}. {suggest(str(name), self.states, 'States')}", key=key)
        return matches[0]

    @cached_property
    def state(self) -> int:
        """The index of the policy's state on the valuation date."""
        if (name := self.fields.setting("state")) is None and "state" in self.fields.columns:
            raise self.fields.missing("state")
        return 0 if name is None else self.state_number(name, self.fields.key("state"))

    def entered(self) -> Expr:
        """When the state on the valuation date was entered, in years since entry."""
        if self.state == 0 and not self.fields.given("state_duration"):
            return ZERO
        return ops.greatest(self.scope().field("duration"), 0) - self.scope().field("state_duration")

    def factor(self, model: Model, written: Mapping[str, Any]) -> Expr:
        """What moves before the valuation date have multiplied the payments by."""
        if self.fields.given("factor") and ("factor" in written or "factor" in self.fields.columns):
            factor, scaling = self.scope().field("factor"), [m for m in model.moves if m.factor is not ONE]
            if any(self.state in reached(model.moves, int(move.targets[0])) for move in scaling):
                return factor
            key = self.fields.key("factor")
            way_out = f", but no move with a factor leads to {show(self.states[self.state])}. Leave it empty."
            allowed = ops.equal(factor, 1) if scaling else 1 - ops.equal(factor, 0)
            return ops.require(factor, allowed, key, "it is ", factor, way_out)
        plain = [move for move in model.moves if move.factor is ONE]
        if len(plain) < len(model.moves) and self.state in reached(model.moves) - reached(plain):
            error = self.fields.missing("factor")
            error.message = f"every way into {show(self.states[self.state])} has a factor, so {error.message}"
            raise error
        return ONE

    def conditions(self, entered: Expr) -> list[Expr]:
        """Expressions that are missing, with a reason, for a policy that must be refused."""
        scope, required = self.scope(), []
        for prefix, terms in keyed_terms(self.spec, self.contract):
            for place, check in enumerate(terms.checks, 1):
                key = f"{prefix}check[{place}].holds"
                holds = ops.truth(scope.quantity(check.holds, key, self.in_policy))
                if holds.reads & {TIME, ENTRY}:
                    message = f"{show(check.holds)} reads what changes with time. Give that a fixed value."
                    raise ThieleError(message, key=key)
                required.append(ops.require(ONE, holds, "policy", check.message))
        if entered is not ZERO:
            stay, now = scope.field("state_duration"), scope.field("duration")
            way_out = " years, so the stay cannot have begun yet. Remove state_duration."
            begun = ops.choose(ops.less(now, 0), ops.equal(stay, 0), 1)
            required.append(
                ops.require(ONE, begun, "policy.state_duration", "the policy starts in ", -now, way_out)
            )
            required += self._stay_fits(stay, now)
        priced_on = [member.basis for member in self.pricing.model.family] if self.pricing else []
        priced_on += [name for (_, at_entry), of in self.nested.items() if at_entry for name in of.bases]
        if self.pricing and any(map(self.on_curve, priced_on)):
            duration = scope.field("duration")
            way_out = (
                ", and a curve starts on the valuation date. Give a value, or add a flat [bases.pricing]."
            )
            reason = ('"solve" is at entry, but duration is ', duration, way_out)
            required.append(ops.require(ONE, ops.equal(duration, 0), f"policy.{self.pricing.field}", *reason))
        return [condition for condition in required if condition is not ONE]

    def _stay_fits(self, stay: Expr, now: Expr) -> Iterator[Expr]:
        """Require a stay no longer than the age and, if the policy is priced at entry, than its duration."""
        key = "policy.state_duration"
        if self.fields.given("entry_age"):
            age = self.scope().field("entry_age") + ops.greatest(now, 0)
            way_out = ". Correct it, or the age."
            yield ops.require(
                ONE, ops.at_most(stay, age), key, "", stay, " is more than the age, ", age, way_out
            )
        if self.state != 0 and self.pricing:
            sold = f"{self.pricing.field} is solved for a life that entered in {show(self.states[0])}"
            way_out = f" years ago, but {sold}. Correct one, or give {self.pricing.field} a value."
            fits = ops.greatest(ops.at_most(now, 0), ops.at_most(stay, now))
            yield ops.require(
                ONE, fits, key, "the stay began ", stay, " years ago and the policy ", now, way_out
            )
