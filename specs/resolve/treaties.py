"""Reinsurance treaties to models of the payments between the insurer and its reinsurers.

Each treaty has a model of its own, with the states and moves of the gross contract. The gross model is left
as it is, so no treaty can change a gross reserve or a solved premium.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..errors import ThieleError, show, suggest
from ..language.base import Quantity
from ..language.contract import Payment
from ..language.treaty import Treaty
from ..model import operations as ops
from ..model.expression import ENTRY, ONE, TIME, ZERO, Expr, T, substitute
from ..model.reach import reached
from ..model.resolved import Claim, Model, Move, Stage, StatePayment
from .foresight import refuse_foresight
from .payments import ResolvedPayment
from .reserves import ReserveReader
from .resolution import Resolution
from .scope import HERE, Context

CEDED_PAYMENTS = ("recoveries", "premiums", "commission")
CEDED_SIGNS = (1.0, -1.0, 1.0)  # so that the reserve of a treaty is what the insurer expects to gain by it
_RECOVERIES, _PREMIUMS, _COMMISSION = range(3)
_MOST_COMMISSION = 3  # allowances of the first year can exceed the premium, but 10 is surely meant as 10%
_ON_CLAIM = Context(ending=True)

_Item = StatePayment | Claim


def resolve_treaties(resolution: Resolution, gross: Model) -> dict[str, Model]:
    """Give the model of each treaty by its name, in order. Its payments are `CEDED_PAYMENTS`.

    The `bases` of a treaty's model are the gross models whose reserves it may read.
    """
    resolver, models = _TreatyResolver(resolution, gross), dict[str, Model]()
    for place, treaty in enumerate(resolution.spec.treaties, 1):
        key = f"treaty[{place}]"
        if treaty.name in models:
            raise ThieleError(f"two treaties are named {show(treaty.name)}. Rename one.", key=f"{key}.name")
        models[treaty.name] = resolver.model(treaty, key)
    return models


class _TreatyResolver:
    """Resolves the treaties of one contract in order, and keeps track of what they leave to the insurer."""

    def __init__(self, resolution: Resolution, gross: Model) -> None:
        self.resolution, self.gross = resolution, gross.in_cash
        self.has_state_interest = gross.state_interest is not None
        self.scope = resolution.scope(gross.basis)
        self.reserves = ReserveReader(gross.states, resolution.scope)
        self.payments = [payment for _, payment in resolution.payments]
        self.proportional: list[tuple[Treaty, str, frozenset[int]]] = []
        # By move and edge, the payments that each yrt treaty covers there, and the amount that it takes.
        self.ceded_at_risk: dict[tuple[Move, int], list[tuple[frozenset[int], Expr]]] = {}

    def model(self, treaty: Treaty, key: str) -> Model:
        covered = self._covered(treaty, key)
        resolve = self._yearly_renewable if treaty.kind == "yrt" else self._original_terms
        items = [item for item in resolve(treaty, key, covered) if item.amount is not ZERO]
        model = replace(
            self.gross,
            payments=CEDED_PAYMENTS,
            signs=CEDED_SIGNS,
            state_payments=tuple(item for item in items if isinstance(item, StatePayment)),
            claims=tuple(item for item in items if isinstance(item, Claim)),
            basis="<ceded>",
            bases={},
            labels={},
        )
        if model.reads_reserve:
            model = replace(model, bases=self._bases(key))
        refuse_foresight(self.scope, model, model.bases)
        return self.resolution.with_state_interest(model, self.gross.basis, at_entry=False)

    def _bases(self, key: str) -> dict[str, Model]:
        """The gross models on every basis whose reserves the contract or a treaty reads."""
        bases = dict(self.gross.bases)
        for name in self.reserves.bases:
            model = self.resolution.model(name)
            if model.state_interest is not None or self.has_state_interest:
                message = "the sum at risk cannot deduct a reserve where states have their own interest."
                raise ThieleError(f"{message} Write reserve = 0, or a formula.", key=f"{key}.reserve")
            bases = {**model.bases, **bases}
        return bases

    def _covered(self, treaty: Treaty, key: str) -> frozenset[int]:
        """The numbers of the gross payments that a treaty covers."""
        if treaty.kind == "yrt":
            claimed = {claim.payment for claim in self.gross.claims if claim.move is not None}
            eligible = {n for n in claimed if self.payments[n].kind == "benefit"}
            names, noun = treaty.payments or ("death",), "lump sum on a move"
        else:
            eligible = {n for n, payment in enumerate(self.payments) if payment.kind != "expense"}
            names, noun = treaty.payments or (), "benefit or premium"
        numbers = {self.payments[n].name: n for n in sorted(eligible)}
        for name in names:
            if name not in numbers:
                way_out = suggest(name, numbers, "Payments") if numbers else "Use a proportional treaty."
                raise ThieleError(f"no {noun} is named {show(name)}. {way_out}", key=f"{key}.payments")
        covered = frozenset(numbers[name] for name in names or numbers)
        lacking = {self.payments[n].kind for n in eligible} - {self.payments[n].kind for n in covered}
        if lacking:
            message = f"the treaty shares premiums and benefits alike, but this names no {min(lacking)}."
            raise ThieleError(f'{message} Add one, or use kind = "yrt".', key=f"{key}.payments")
        return covered

    def _term(self, written: Quantity, key: str, context: Context, most: float | None = None) -> Expr:
        """Resolve a number of a treaty, which must lie between 0 and `most`, or be 0 or more for None."""
        value = self.scope.quantity(written, key, context)
        if most is None:
            return ops.require(value, ops.at_most(0, value), key, "it is ", value, ". Give 0 or more.")
        way_out = f'. Give a share from 0 to {show(most)}, such as 0.3 or "30%".'
        allowed = ops.at_most(0, value) * ops.at_most(value, most)
        return ops.require(value, allowed, key, "it is ", value, way_out)

    def _ceded_part(self, treaty: Treaty, key: str, amount: Expr, context: Context) -> Expr:
        """The reinsurer's share of what `amount` exceeds the retention by, up to the limit."""
        if treaty.retention is not None:
            amount = amount - self._term(treaty.retention, f"{key}.retention", context)
        amount = ops.greatest(amount, 0)
        if treaty.limit is not None:
            amount = ops.least(amount, self._term(treaty.limit, f"{key}.limit", context))
        return (
            amount if treaty.share is None else amount * self._term(treaty.share, f"{key}.share", context, 1)
        )

    def _share(self, place: int, context: Context) -> Expr:
        """The share that the proportional treaty at `place` takes of what the earlier ones leave."""
        treaty, key, covered = self.proportional[place]
        if treaty.kind == "quota-share":
            return self._ceded_part(treaty, key, ONE, context)
        if treaty.sum_assured is None and not self.scope.knows("sum_assured"):
            message = "the policy has no sum_assured to compare with the retention. Give a formula here."
            raise ThieleError(message, key=f"{key}.sum_assured")
        written = "sum_assured" if treaty.sum_assured is None else treaty.sum_assured
        left = self._term(written, f"{key}.sum_assured", context)
        left = left * self._common_retained(covered, place, key, context)
        return self._ceded_part(treaty, key, left, context) / ops.choose(ops.less(0, left), left, 1)

    def _retained(self, payment: int, treaties: int, context: Context) -> Expr:
        """The share of a payment that the first so many proportional treaties leave."""
        retained = ONE
        for place, (_, _, covered) in enumerate(self.proportional[:treaties]):
            if payment in covered:
                retained = retained * (1 - self._share(place, context))
        return retained

    def _common_retained(self, covered: frozenset[int], treaties: int, key: str, context: Context) -> Expr:
        """As `_retained`, for all the benefits in `covered`, which one retention applies to."""
        benefits = [n for n in sorted(covered) if self.payments[n].kind == "benefit"]
        if len(shares := {self._retained(n, treaties, context) for n in benefits}) > 1:
            raise _unlike_earlier(key)
        return shares.pop() if shares else ONE

    def _with_commission(self, treaty: Treaty, key: str, premium: _Item, context: Context) -> Iterator[_Item]:
        yield replace(premium, payment=_PREMIUMS)
        if treaty.commission is not None:
            share = self._term(treaty.commission, f"{key}.commission", context, _MOST_COMMISSION)
            yield replace(
                premium, key=f"{key}.commission", payment=_COMMISSION, amount=premium.amount * share
            )

    def _original_terms(self, treaty: Treaty, key: str, covered: frozenset[int]) -> Iterator[_Item]:
        """Yield a proportional treaty's share of each payment, due whenever the payment itself is."""
        if self.ceded_at_risk:
            message = "a proportional treaty cannot follow yearly renewable term. Put this one first."
            raise ThieleError(message, key=f"{key}.kind")
        place = len(self.proportional)
        self.proportional.append((treaty, key, covered))
        items: list[_Item] = [*self.gross.state_payments, *self.gross.claims]
        for item in (item for item in items if item.payment in covered):
            payment = self.payments[item.payment]
            # The terms are those of the policy year that the payment itself belongs to.
            in_arrears = isinstance(item, Claim) or (item.stage < Stage.ADVANCE and payment.at is None)
            context = Context(ending=in_arrears or payment.year_ending)
            share = self._retained(item.payment, place, context) * self._share(place, context)
            ceded = replace(item, payment=_RECOVERIES, amount=item.amount * share)
            if payment.kind == "premium":
                yield from self._with_commission(treaty, key, ceded, context)
            else:
                yield ceded

    def _yearly_renewable(self, treaty: Treaty, key: str, covered: frozenset[int]) -> Iterator[_Item]:
        """Yield a recovery for each covered move, and a premium for each state that such a move leaves."""
        claims_on: dict[tuple[Move, int], list[Claim]] = {}
        for claim in self.gross.claims:
            if claim.payment in covered and claim.move is not None and claim.edges is not None:
                for edge in np.flatnonzero(claim.edges).tolist():
                    claims_on.setdefault((claim.move, edge), []).append(claim)
        recoveries: dict[int, list[Claim]] = {}
        for (move, edge), claims in claims_on.items():
            recovery = self._recovery(treaty, key, move, edge, claims)
            recoveries.setdefault(int(move.sources[edge]), []).append(recovery)
            yield recovery
        for state, from_state in recoveries.items():
            premium = self._risk_premium(treaty, key, state, from_state)
            yield from self._with_commission(treaty, key, premium, HERE)

    def _recovery(self, treaty: Treaty, key: str, move: Move, edge: int, claims: Sequence[Claim]) -> Claim:
        """The ceded part of the sum at risk on one edge of a move, which is paid with the `claims`."""
        state, covered = int(move.sources[edge]), frozenset(claim.payment for claim in claims)
        if len({claim.paid for claim in claims}) > 1:
            message = "these are paid at different times, so they have no one sum at risk. Use two treaties."
            raise ThieleError(message, key=f"{key}.payments")
        self._refuse_scaled(treaty, key, state)
        year_end = ops.least(self.scope.policy_year(_ON_CLAIM), self.gross.term)
        at_year_end = Context(year_end, ending=True, reserve=self.reserves.of(state, year_end))
        written = "reserve" if treaty.reserve is None else treaty.reserve
        released = ops.greatest(self.scope.quantity(written, f"{key}.reserve", at_year_end), 0)
        at_risk = sum((claim.amount for claim in claims), ZERO) - released
        at_risk = at_risk * self._common_retained(covered, len(self.proportional), key, _ON_CLAIM)
        earlier = self.ceded_at_risk.setdefault((move, edge), [])
        for payments, taken in earlier:
            if payments == covered:
                at_risk = at_risk - taken
            elif payments & covered:
                raise _unlike_earlier(key)
        ceded = self._ceded_part(treaty, key, at_risk, _ON_CLAIM)
        earlier.append((covered, ceded))
        edges, until = np.arange(len(move.sources)) == edge, ops.greatest(*(claim.until for claim in claims))
        return replace(claims[0], key=key, payment=_RECOVERIES, amount=ceded, edges=edges, until=until)

    def _refuse_scaled(self, treaty: Treaty, key: str, state: int) -> None:
        """Refuse a retention or a limit in a state whose amounts are for each unit of a pension."""
        if self.resolution.product._factors_are_pensions and (treaty.retention or treaty.limit):
            scaling = (move for move in self.gross.moves if move.factor is not ONE)
            if any(state in reached(self.gross.moves, int(move.targets[0])) for move in scaling):
                raise ThieleError(
                    f"amounts in {show(self.gross.states[state])} are for each unit of pension, so no "
                    "retention or limit can apply to them. Cede a share, or leave this payment out.",
                    key=key,
                )

    def _risk_premium(
        self, treaty: Treaty, key: str, state: int, recoveries: Sequence[Claim]
    ) -> StatePayment:
        """The premium for the largest of the `recoveries` that a life in `state` may give rise to."""
        assert treaty.rate is not None
        unit = Payment(
            name=treaty.name, state=(self.gross.states[state],), amount=1, frequency=treaty.frequency
        )
        (due,) = ResolvedPayment(self.scope, key, _PREMIUMS, unit, self.reserves).state_payments()
        rate = self._term(treaty.rate, f"{key}.rate", HERE)
        if TIME not in rate.reads:
            way_out = ", but it is for each unit at risk. Divide a rate per thousand by 1000."
            rate = ops.require(rate, ops.at_most(rate, 1), f"{key}.rate", "it is ", rate, way_out)
        ceded = ops.greatest(*dict.fromkeys(claim.amount for claim in recoveries))
        until = ops.greatest(*dict.fromkeys(claim.until for claim in recoveries))
        end = self.gross.term if ENTRY in until.reads else ops.least(until, self.gross.term)
        if due.dates is None or due.dates.frequency is None:
            return replace(due, key=f"{key}.rate", amount=rate * ceded, until=end)
        years_covered = ops.least(1 / due.dates.frequency, end - T)
        # The middle of the period is clear of the steps that a benefit takes at either end of it.
        in_period = {
            T: T + years_covered / 2,
            self.scope.policy_year(_ON_CLAIM): self.scope.policy_year(HERE),
        }
        amount = rate * years_covered * substitute(ceded, in_period)
        return replace(due, key=f"{key}.rate", amount=amount, dates=replace(due.dates, end=end), until=end)


def _unlike_earlier(key: str) -> ThieleError:
    return ThieleError(
        "an earlier treaty covers only some of these benefits, so what it leaves of them is not one amount. "
        "Give the two treaties the same payments, or none in common.",
        key=f"{key}.payments",
    )
