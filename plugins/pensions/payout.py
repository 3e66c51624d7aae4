"""A pension in payment: its rises, its guarantee and what the spouse gets after it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ...specs.language.basis import Rate
from ...specs.language.contract import Payment, Transition
from ...specs.language.declarations import Use
from ...specs.language.product import Age, usual_sex
from ..products.fields import Frequency, Guarantee, Increase, Multiple, Share, Timing
from .scheme import DEAD, Rules, Scheme

SURVIVOR, GUARANTEED = "survivor", "guaranteed"

_SpouseSex = Annotated[Literal["male", "female", "opposite", "same"], BeforeValidator(usual_sex)]


def alone(state: str) -> str:
    """The state of a pensioner whose spouse has died."""
    return f"{state}-alone"


@dataclass(frozen=True)
class PensionStart:
    """When a pension began: at the time `start`, or without one at the start of the stay."""

    start: str | None = None
    under_way: bool = False  # whether its amount is as on the valuation date, and not as it began

    @property
    def years(self) -> str:
        """The formula for the years since the pension began."""
        return "stay" if self.start is None else f"(t - {self.start})"

    @property
    def origin(self) -> str:
        """The formula for when the pension began, in years since entry."""
        return self.start or "entered"

    @property
    def past_rises(self) -> str:
        """The formula for the number of yearly rises that the amount as given includes."""
        return f"floor(max(valuation_time - {self.origin}, 0))" if self.under_way else "0"


PAY_DAYS = PensionStart("0", under_way=True)


@dataclass(frozen=True)
class Pension:
    """A member's pension, or a tranche of it: the formula of its `amount` a year, and when it begins."""

    amount: str
    clock: PensionStart
    uncommuted: str | None = None  # what the spouse's share is of, if not of `amount`
    escalation: str | None = None  # the formula of its yearly rise, if not the scheme's
    prefix: str = ""  # of the names of its payments
    waits: tuple[str, str] | None = (
        None  # the times between which it is deferred, though the member is retired
    )


class PaysPension(Scheme):
    """A scheme that pays pensions, with yearly rises, a guarantee and a spouse's pension."""

    frequency: Frequency = Field(12, description='Instalments of a pension a year, or "continuous".')
    timing: Timing = Field("advance", description="Where in each period an instalment falls.")
    escalation: Increase | None = Field(None, description="The yearly rise of a pension in payment.")
    next_increase: Annotated[Share | None, Use.CONSTANT, Use.GIVES_WAY] = Field(
        None,
        description="Years to the scheme's next yearly increase. Without it, each pension rises on its own "
        "anniversary.",
    )
    first_increase: Annotated[Literal["full", "proportionate"] | None, Use.GIVES_WAY] = Field(
        None,
        description="With `next_increase`: whether a new pension's first increase is full, as by default, "
        "or proportionate to the part of the year since retirement.",
    )
    amounts_at: Annotated[Literal["entry", "valuation"] | None, Use.GIVES_WAY] = Field(
        None,
        description="It need not be given, because a scheme's pensions, salaries and funds are always as "
        "on the valuation date.",
    )
    guarantee: Guarantee | None = Field(
        None, description="The years from retirement for which the pension is paid even after death."
    )
    spouse_share: Annotated[Multiple, Use.CONSTANT] | None = Field(
        None, description="The share of the member's pension that goes on to a surviving spouse."
    )
    married: Share = Field(
        1, description="The proportion of members who have a spouse at retirement, or on earlier death."
    )
    spouse_entry_age: Age | None = Field(
        None, description='The spouse\'s age at entry, such as "entry_age - 3".'
    )
    spouse_sex: _SpouseSex | None = Field(
        None, description='The spouse\'s sex, which may be "opposite" to the member\'s, or the "same".'
    )

    def check_amounts_at(self, rules: Rules) -> None:
        """Refuse amounts as at an earlier entry, which would be taken for today's."""
        if self.given("amounts_at") and self.amounts_at == "entry":
            rules.require(
                "duration <= 0",
                "a scheme's amounts are as on the valuation date, not at entry. "
                "Give today's, and remove amounts_at.",
            )

    def has_spouse(self, share: str = "spouse_share") -> bool:
        """Whether a spouse may draw the share of the pension that the field `share` gives."""
        if not self.given(share):
            return False
        # Only those known to need no spouse's age may do without it.
        return self.given("spouse_entry_age") or (self.married > 0 and getattr(self, share) > 0)

    def _in_arrears_pension(self) -> bool:
        return self.frequency != "continuous" and self.timing == "arrears"

    def increases(self, clock: PensionStart, escalation: str | None = None, at: str | None = None) -> str:
        """The formula of what rises have multiplied a pension by, for its instalment at `t`.

        With `at`, it is for the pension as it stands at that time. `escalation` replaces the scheme's.
        """
        if escalation is None and not self.given("escalation"):
            return "1"
        rate, origin = escalation or "escalation", clock.origin
        years, past = clock.years if at is None else f"({at} - {origin})", clock.past_rises
        on_own_date = self.given("next_increase")
        if on_own_date:
            origin = "(valuation_time + next_increase)"
            given_at = f"max(valuation_time, {clock.origin})" if clock.under_way else clock.origin
            years, past = f"({at or 't'} - {origin})", f"floor({given_at} - {origin})"
        # An instalment in arrears on the day of a rise belongs to the year that ends there.
        count = f"ceil({years}) - 1" if at is None and self._in_arrears_pension() else f"floor({years})"
        risen = f"compounded({rate}, {origin} + {past}, {count} - {past})"
        if not (on_own_date and self.given("first_increase") and self.first_increase == "proportionate"):
            return risen
        if clock is PAY_DAYS:  # its start is unknown, and is taken to be before the last increase
            return risen
        missed = f"max({clock.origin} - {origin} - {past}, 0)"
        return (
            f"({risen} / (compounded({rate}, {origin} + {past}, 1) ** {missed} if {count} > {past} else 1))"
        )

    def instalments(self, name: str, states: list[str], pension: Pension, **more: object) -> Payment:
        """The payment of a pension in `states`, with its rises. `more` has further keys of `Payment`."""
        rises = self.increases(pension.clock, pension.escalation)
        keys = {
            "name": pension.prefix + name,
            "state": states,
            "amount": pension.amount if rises == "1" else f"{pension.amount} * {rises}",
            "frequency": "frequency",
            "timing": None if self.frequency == "continuous" else "timing",
            "clock": "stay" if pension.clock.start is None else "policy",
            "start": pension.clock.start,
            "ordinary_interest": pension.waits,
            "tags": "annuity",
        }
        return Payment(**keys | more)

    def add_pensions(
        self,
        rules: Rules,
        pensioners: dict[str, tuple[str, str]],
        pensions: Sequence[Pension],
        clock: PensionStart,
        branch: str = "",
    ) -> None:
        """Add the `pensions` of one member, the deaths that end them, the guarantee and the spouse's pension.

        `pensioners` has, for each state of retirement, the name of its pension and of its mortality. `clock`
        says when the first of the pensions begins. A `branch` starts the names of the states that follow a
        death, and keeps the stay running through them.
        """
        spouse = not all(state.endswith(alone("")) for state in pensioners) and self.has_spouse()
        survivor, guaranteed = branch + SURVIVOR, branch + GUARANTEED
        kept, widowed = clock.start is None or bool(branch), self.first_rate("spouse_mortality")
        for state, (name, mortality) in pensioners.items():
            states = [state, alone(state)][: 1 + spouse]
            rules.payments += [self.instalments(name, states, pension) for pension in pensions]
            self._add_last_death(rules, states[-1], mortality, None, clock, branch)
            if spouse:
                rules.transitions += [
                    Transition(move=f"{state} -> {survivor}", rate=mortality, keep_stay=kept, kind="death"),
                    Transition(
                        move=f"{state} -> {alone(state)}",
                        rate=widowed,
                        life="spouse",
                        keep_stay=kept,
                        kind="death",
                    ),
                ]
        if spouse:
            rules.payments += [self._spouse_pension(survivor, pension, clock) for pension in pensions]
            self._add_last_death(rules, survivor, widowed, "spouse", clock, branch)
            # It is read with each of the spouse's instalments, so one that changed would be misread.
            rules.require("married >= 0", "married is not a share. Give one from 0 to 1.")
        if self.given("guarantee"):
            ends = f"{clock.origin} + guarantee"
            rules.transitions.append(
                Transition(move=f"{guaranteed} -> {DEAD}", probability=1, at=ends, kind="expiry")
            )
            states, end = [guaranteed, survivor][: 1 + spouse], "guarantee" if clock.start is None else ends
            rules.payments += [
                self.instalments(
                    "guarantee", states, pension, end=end, before_moves=self._in_arrears_pension()
                )
                for pension in pensions
            ]

    def _spouse_pension(self, state: str, pension: Pension, first: PensionStart) -> Payment:
        share = f"{pension.uncommuted or pension.amount} * married * spouse_share"
        if pension.clock == first:
            return self.instalments("spouse_pension", [state], replace(pension, amount=share))
        # The member may die before this tranche begins, and the spouse does not wait for it.
        rises = self.increases(pension.clock, pension.escalation)
        amount = f"{share} * ({rises} if t > {pension.clock.start} else 1)"
        return self.instalments("spouse_pension", [state], pension, amount=amount, start=first.start)

    def _add_last_death(
        self, rules: Rules, state: str, rate: str, life: str | None, clock: PensionStart, branch: str
    ) -> None:
        if not self.given("guarantee"):
            rules.transitions.append(
                Transition(move=f"{state} -> {DEAD}", rate=rate, life=life, kind="death")
            )
            return
        move = f"{state} -> {branch}{GUARANTEED}"
        if clock.start is not None:
            # A window is read on the member's clock. Inside the spouse's rate, `entry_age` is the spouse's.
            ends = f"{clock.start} + guarantee"
            rules.transitions += [
                Transition(move=move, rate=rate, life=life, end=ends, keep_stay=bool(branch), kind="death"),
                Transition(move=f"{state} -> {DEAD}", rate=rate, life=life, start=ends, kind="death"),
            ]
            return
        early = Rate(force=f"{rate} if stay < guarantee else 0")
        late = Rate(force=f"0 if stay < guarantee else {rate}")
        rules.transitions += [
            Transition(move=move, rate=early, life=life, keep_stay=True, kind="death"),
            Transition(move=f"{state} -> {DEAD}", rate=late, life=life, kind="death"),
        ]
