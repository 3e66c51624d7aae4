"""The policyholder's options: to lapse, and to stop paying for a smaller benefit."""

from collections.abc import Iterator

from pydantic import Field

from ...specs.language.contract import Payment, Transition, ends
from ...specs.language.product import Product
from .cover import Cover, moves
from .fields import ClaimTiming, Frequency, Multiple, SignedAmount

LAPSED = "lapsed"
PAID_UP = "paid-up"


class PolicyholderOptions(Product):
    """Lapses act if the basis has the rate `lapse`, and conversions if it has the rate `paid_up`."""

    lapse_frequency: Frequency | None = Field(
        None,
        description="Lapses and conversions to paid-up fall at the ends of this many periods a year. By "
        "default they happen at any moment.",
    )
    surrender_value: SignedAmount | None = Field(
        None, description="The amount that is paid on lapse. A formula may use `reserve`."
    )
    surrender_share: Multiple | None = Field(
        None,
        description="The share of the reserve, if it is positive, that is paid on lapse in addition to any "
        "`surrender_value`.",
    )
    surrender_paid: ClaimTiming | None = Field(
        None, description="When the surrender value is paid; by default immediately."
    )
    paid_up_factor: Multiple | None = Field(
        None,
        description="The share of the benefits that is kept when premiums stop; by default what the "
        "reserve buys.",
    )

    def add_paid_up(self, cover: Cover, premiums_end: str | None) -> None:
        """Give each state in force a twin without premiums. `premiums_end` is None for a single premium."""
        if not self.basis_has("paid_up"):
            if self.given("paid_up_factor"):
                cover.refuse(
                    "paid_up_factor needs a rate of conversion. Add paid_up = { q = 0.02 } to [basis]."
                )
            return
        if premiums_end is None:
            return
        twins = {
            state: PAID_UP if len(cover.in_force) == 1 else f"{state}-{PAID_UP}" for state in cover.in_force
        }
        cover.transitions += [
            transition.model_copy(update={"move": twinned})
            for transition in cover.transitions
            if (twinned := _twin_moves(transition.move, twins))
        ]
        cover.payments = [p if p.kind == "premium" else _also_in(twins, p) for p in cover.payments]
        cover.claims = [_also_in(twins, claim) for claim in cover.claims]
        cover.transitions += [
            Transition(
                move=f"{state} -> {twins[state]}",
                rate="paid_up",
                factor=self._paid_up_factor(twins[state]),
                keep_stay=True,
                kind="paid_up",
                **self._exercised_before(premiums_end),
            )
            for state in cover.lapsing
            if state in cover.paying
        ]
        cover.states = [*cover.states, *twins.values()]
        cover.in_force = [*cover.in_force, *twins.values()]
        cover.lapsing = [*cover.lapsing, *(twins[state] for state in cover.lapsing)]

    def add_lapses(self, cover: Cover) -> None:
        """Add the lapsed state, the moves to it and any surrender value, if the basis has `lapse`."""
        amount = self._surrender_amount()
        if cover.has_own_lapses or not self.basis_has("lapse"):
            if amount and cover.has_own_lapses:
                cover.refuse("lapse is one of the causes, so give its surrender value as lapse_benefit.")
            elif amount:
                cover.refuse("a surrender value needs a rate of lapse. Add lapse = { q = 0.05 } to [basis].")
            return
        lapses = moves(cover.lapsing, LAPSED)
        cover.states = [*cover.states, LAPSED]
        cover.transitions.append(
            Transition(move=lapses, rate="lapse", kind="lapse", **self._exercised_before(cover.lapses_end))
        )
        if amount:
            paid = "surrender_paid" if self.given("surrender_paid") else "immediately"
            # The last date for lapses does not say when the right to surrender ends, which a floor must know.
            end = cover.lapses_end if self.exercised_on_dates() and cover.lapses_end != "term" else None
            surrender = Payment(
                name="surrender", on=lapses, amount=amount, paid=paid, end=end, investment=True
            )
            cover.payments = [*_with_investment(cover, amount), surrender]

    def _surrender_amount(self) -> str:
        """The formula of the surrender value; empty if there is none."""
        values = {
            "surrender_value": "surrender_value",
            "surrender_share": "surrender_share * max(reserve, 0)",
        }
        return " + ".join(formula for name, formula in values.items() if self.given(name))

    def exercised_on_dates(self) -> bool:
        """Whether lapses and conversions fall at the ends of periods, and not at any moment."""
        return self.given("lapse_frequency") and self.lapse_frequency != "continuous"

    def _exercised_before(self, end: str) -> dict[str, str]:
        """The keys of a transition by which the holder may act until the time `end`, but not on that day."""
        if not self.exercised_on_dates():
            return {"end": end}
        # Dated moves come before that day's payments, and nobody gives up a policy on the day it matures.
        last = f"max(ceil({end} * lapse_frequency) - 1, 0) / lapse_frequency"
        return {"frequency": "lapse_frequency", "end": last}

    def _paid_up_factor(self, state: str) -> str:
        if self.given("paid_up_factor"):
            return "paid_up_factor"
        price = f"reserve('pricing', '{state}')"
        return f"max(reserve('pricing'), 0) / {price} if {price} > 0 else 0"


def _with_investment(cover: Cover, surrender_value: str) -> Iterator[Payment]:
    """Yield the payments, with the surrender value as the investment part of a claim that ends the policy."""
    counted: set[str] = set()
    for payment in cover.payments:
        on = set(payment.on or ())
        ends_policy = on and not any(ends(move)[1] in cover.in_force for move in on)
        if ends_policy and payment.kind == "benefit" and payment.investment is None and not on & counted:
            counted |= on
            yield payment.model_copy(update={"investment": surrender_value})
        else:
            yield payment


def _twin_moves(originals: tuple[str, ...] | None, twins: dict[str, str]) -> tuple[str, ...]:
    pairs = (ends(move) for move in originals or ())
    return tuple(f"{twins[a]} -> {twins.get(b, b)}" for a, b in pairs if a in twins)


def _also_in(twins: dict[str, str], payment: Payment) -> Payment:
    if payment.on:
        return payment.model_copy(update={"on": payment.on + _twin_moves(payment.on, twins)})
    states = payment.state or ()
    return payment.model_copy(update={"state": (*states, *(twins[s] for s in states if s in twins))})
