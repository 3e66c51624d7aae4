"""Benefits and premiums that change on each anniversary."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.contract import Check, Escalation
from ...specs.language.declarations import Use
from ...specs.language.product import Product
from ...specs.language.usual import Usual
from ...specs.resolve.names import ON_VALUATION_DATE
from .cover import Cover
from .fields import Increase

POLICY_RISES = "policy_year - 1"
_POLICY_RISES_SO_FAR = "floor(max(duration, 0))"
_UNSAID = (
    "amounts_at is not given, so {what} taken as at entry, and escalated from then to the valuation date. "
    'If the policy gives today\'s amounts, write amounts_at = "valuation"; if not, amounts_at = "entry".'
)
_PAST_UNKNOWN = (
    "{rate} reads a curve, which starts on the valuation date and does not know the rises before it. "
    'Give today\'s amounts, with amounts_at = "valuation".'
)


class Escalating(Product):
    """Fields that make benefits and premiums rise, and say on which date their amounts are given."""

    premium_escalation: Increase | None = Field(
        None, description="The compound rise of the premium on each anniversary."
    )
    premium_pattern: float | None = Field(
        None, description="Multiplies the premium: a formula of time, or a list by policy year."
    )
    escalation: Increase | None = Field(None, description="Compound yearly rise of the benefits.")
    simple_escalation: Annotated[float, Use.CONSTANT, Usual(-1, 1, "share")] | None = Field(
        None, description="Yearly rise of the benefits as a share of the first year's; negative for a fall."
    )
    amounts_at: Annotated[Literal["entry", "valuation"] | None, Use.GIVES_WAY] = Field(
        None,
        description='Whether the benefits and premium are given as at "entry", which is the default, or as '
        'on the "valuation" date.',
    )

    def escalating_benefits(self) -> list[str]:
        """The fields that hold the benefits which rise."""
        raise NotImplementedError

    def rises(self, benefit: str) -> tuple[str, str]:
        """Formulas for the yearly rises that a benefit has had: by `t`, and in `[policy]` by `duration`."""
        return POLICY_RISES, _POLICY_RISES_SO_FAR

    def rises_from(self, benefit: str) -> str:
        """The formula for the time, in years since entry, a year after which a benefit first rises."""
        return "0"

    def escalated(self, amount: str, rises: str = POLICY_RISES, benefit: str | None = None) -> str:
        """The formula of an amount after `rises` yearly rises. It is a multiple of the field `benefit`."""
        benefit = benefit or amount
        compound = self._compound("escalation", self.rises_from(benefit), self.rises(benefit)[0], rises)
        before = self._before(amount, self._simple_growth(self.rises(benefit)[0]))
        return before + compound + self._simple_growth(rises)

    def at_entry(self, benefit: str, amount: str | None = None) -> str:
        """The formula of a benefit, or of an amount in proportion to it, before any rise."""
        counted = self.rises(benefit)[0]
        before = self._before(amount or benefit, self._simple_growth(counted))
        return before + self._compound("escalation", self.rises_from(benefit), counted, None)

    def escalated_premium(self) -> str:
        """The formula of the regular premium a year."""
        compound = self._compound("premium_escalation", "0", POLICY_RISES, POLICY_RISES)
        return self._before("premium", self._pattern()) + compound + self._pattern()

    def escalations(self, regular_premium: bool) -> dict[str, Escalation]:
        """What the spec's own payments may read of each amount that rises."""
        rates = tuple(name for name in ("escalation", "simple_escalation") if self.given(name))
        amounts = {
            name: Escalation(
                initial=self.at_entry(name), current=self.escalated(name, self.rises(name)[0]), rates=rates
            )
            for name in self.escalating_benefits()
        }
        if regular_premium:
            amounts["premium"] = Escalation(
                initial=self._before("premium", self._pattern())
                + self._compound("premium_escalation", "0", POLICY_RISES, None),
                current=self.escalated_premium(),
                rates=("premium_escalation",) if self.given("premium_escalation") else (),
            )
        return amounts

    def check_amounts_at(self, cover: Cover, regular_premium: bool) -> None:
        """Warn if an amount has risen and its date is not given; refuse one that cannot be today's."""
        counts = dict.fromkeys(
            self.rises(name)[1] for name in self.escalating_benefits() if self._pays(cover, name)
        )
        if self._as_on_valuation_date():
            for count in counts if self.given("simple_escalation") else ():
                cover.require(
                    f"duration >= term or 1 + simple_escalation * ({count}) > 0",
                    "simple_escalation has run the benefits down to 0 by the valuation date, "
                    "so today's amounts cannot be given. Correct it, or the duration.",
                )
            if regular_premium and self.given("premium_pattern"):
                cover.require(
                    f"1 if duration >= premium_term else {ON_VALUATION_DATE}(premium_pattern) != 0",
                    "premium_pattern is 0 on the valuation date, so today's premium does not give the rest. "
                    'Give the amounts at entry, with amounts_at = "entry".',
                )
        else:
            self._refuse_unknown_past(cover, "escalation", list(counts), "duration > term")
            if regular_premium:
                ended = "duration >= premium_term"
                self._refuse_unknown_past(cover, "premium_escalation", [_POLICY_RISES_SO_FAR], ended)
        if self.given("amounts_at"):
            return
        if counts and (self.given("escalation") or self.given("simple_escalation")):
            level = " and ".join(
                f"{self._risen('escalation', count)} == 0 and 1{self._simple_growth(count)} == 1"
                for count in counts
            )
            message = _UNSAID.format(what="the benefits are")
            cover.warnings.append(Check(holds=f"duration > term or ({level})", message=message))
        if regular_premium and self.given("premium_escalation"):
            # Reading `premium` leaves out one that is solved, which is not given on any date.
            level = f"premium * {self._risen('premium_escalation', _POLICY_RISES_SO_FAR)} == 0"
            message = _UNSAID.format(what="the premium is")
            cover.warnings.append(Check(holds=f"duration >= premium_term or {level}", message=message))

    def _refuse_unknown_past(self, cover: Cover, rate: str, counts: list[str], ended: str) -> None:
        for count in counts if self._is_formula(rate) else ():
            holds = f"not _reads_curve({rate}) or {ended} or {count} == 0"
            cover.require(holds, _PAST_UNKNOWN.format(rate=rate))

    def _risen(self, rate: str, count: str) -> str:
        """A formula that is 0 if `count` rises at the field `rate` are sure to have changed nothing."""
        return f"(1 if _varies({rate}) else {rate}) * {count}" if self.given(rate) else "0"

    def _pays(self, cover: Cover, benefit: str) -> bool:
        """Whether one of the cover's payments is of the field `benefit`."""
        return any(str(payment.amount).split()[0] == benefit for payment in cover.payments)

    def _as_on_valuation_date(self) -> bool:
        return self.given("amounts_at") and self.amounts_at == "valuation"

    def _before(self, amount: str, growth: str) -> str:
        """Takes out of an amount that is given as on the valuation date the growth that it has had."""
        if growth and self._as_on_valuation_date():
            return f"{amount} / ({ON_VALUATION_DATE}(1{growth}) if {ON_VALUATION_DATE}(1{growth}) else 1)"
        return amount

    def _compound(self, rate: str, start: str, counted: str, rises: str | None) -> str:
        """The factor, after its `*`, from an amount as given to that after `rises` rises, or None for none.

        The rises are at the field `rate`, yearly from `start`, and `counted` is their number by `t`. Those
        that an amount as on the valuation date has had are not read, since their rates may not be known.
        """
        if not self.given(rate):
            return ""
        if not self._as_on_valuation_date():
            return f" * compounded({rate}, {start}, {rises})" if rises else ""
        past = f"{ON_VALUATION_DATE}({counted})"
        return f" * compounded({rate}, {start} + {past}, ({rises or 0}) - {past})"

    def _simple_growth(self, rises: str) -> str:
        """The factor of simple escalation, after its `*`; empty if there is none."""
        return f" * max(1 + simple_escalation * ({rises}), 0)" if self.given("simple_escalation") else ""

    def _pattern(self) -> str:
        return " * premium_pattern" if self.given("premium_pattern") else ""
