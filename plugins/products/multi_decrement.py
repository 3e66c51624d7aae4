"""One status, left for good by any of several causes."""

from pydantic import ConfigDict, Field

from ...specs.errors import ThieleError, show
from ...specs.language.contract import Payment, Transition
from .cover import Cover
from .exits import counted_exits, exit_kind
from .fields import Amount, Words
from .insurance import Insurance

ACTIVE = "active"
# A cause of one of these names would take over a state, a rate or a field that means something else.
_TAKEN = (ACTIVE, "claims", "interest", "maturity", "paid_up", "premium", "renewal", "survivors")


class MultiDecrement(Insurance):
    """Named causes of exit, each with its state, its rate in the basis and its benefit."""

    name = "multi-decrement"
    model_config = ConfigDict(extra="allow")  # the fields of each cause

    causes: Words = Field(
        description="The names of the causes of exit. Each NAME may have the fields NAME_benefit, "
        "NAME_paid, NAME_frequency and NAME_timing."
    )
    sum_assured: Amount | None = Field(
        None, description="An amount for benefits and expenses to name; it pays nothing by itself."
    )
    maturity_benefit: Amount | None = Field(None, description="Paid to those still active at the term.")

    def cover(self) -> Cover:
        """The active state and one for each cause, with the benefits that are given."""
        for cause in self.causes:
            if cause in _TAKEN:
                raise ThieleError(f"{show(cause)} has another meaning here. Rename it.", key="policy.causes")
        cover = Cover(
            states=[ACTIVE, *self.causes],
            transitions=[self._exit(cause) for cause in self.causes],
            payments=[self._benefit(cause) for cause in self.causes if self.given(f"{cause}_benefit")],
            in_force=[ACTIVE],
            paying=[ACTIVE],
            lapsing=[ACTIVE],
            has_own_lapses="lapse" in self.causes,
        )
        if self.given("maturity_benefit"):
            self.add_maturity(cover)
        return cover

    def escalating_benefits(self) -> list[str]:
        """Every benefit, including that of each cause."""
        return [*super().escalating_benefits(), *(f"{cause}_benefit" for cause in self.causes)]

    def _exit(self, cause: str) -> Transition:
        rate_name = "mortality" if cause == "death" and not self.basis_has(cause) else cause
        rate = counted_exits(self, cause) or rate_name
        dates = {key: f"{cause}_{key}" for key in ("frequency", "timing") if self.given(f"{cause}_{key}")}
        if list(dates) == ["timing"]:
            message = f"exits at any moment have no timing. Add {cause}_frequency, or remove this."
            raise ThieleError(message, key=f"policy.{cause}_timing")
        return Transition(move=f"{ACTIVE} -> {cause}", rate=rate, kind=exit_kind(cause), **dates)

    def _benefit(self, cause: str) -> Payment:
        paid = f"{cause}_paid" if self.given(f"{cause}_paid") else "claims_paid"
        return Payment(
            name=cause, on=f"{ACTIVE} -> {cause}", amount=self.escalated(f"{cause}_benefit"), paid=paid
        )
