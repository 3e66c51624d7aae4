"""One status, left for good by any of several causes."""

from pydantic import ConfigDict, Field

from ...specs.basis import Rate
from ...specs.contract import Payment, Transition
from ...specs.errors import ThieleError, show
from .cover import Cover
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
        description="The causes; each NAME may have NAME_benefit, NAME_paid, NAME_frequency and NAME_timing."
    )
    sum_assured: Amount | None = Field(
        None, description="An amount for benefits and expenses to name; it pays nothing by itself."
    )
    maturity_benefit: Amount | None = Field(None, description="Paid to those still active at the term.")

    def cover(self) -> Cover:
        for cause in self.causes:
            if cause in _TAKEN:
                raise ThieleError(f"{show(cause)} has another meaning here. Rename it.", key="policy.causes")
        cover = Cover(
            states=[ACTIVE, *self.causes],
            transitions=[self._exit(cause) for cause in self.causes],
            payments=[self._benefit(cause) for cause in self.causes if self.given(f"{cause}_benefit")],
            in_force=[ACTIVE],
            paying=[ACTIVE],
            lapsing=[] if "lapse" in self.causes else [ACTIVE],
        )
        if self.given("maturity_benefit"):
            self.add_maturity(cover)
        return cover

    def _exit(self, cause: str) -> Transition:
        rate: Rate | str = cause
        if self.basis_has(f"{cause}_exits"):
            if not self.basis_has("survivors"):
                message = "counts of exits need the numbers that they are out of. Add survivors to [basis]."
                raise ThieleError(message, key=f"basis.{cause}_exits")
            rate = Rate(q=f"{cause}_exits / survivors", dependent=True)
        elif cause == "death" and not self.basis_has(cause):
            rate = "mortality"
        dates = {key: f"{cause}_{key}" for key in ("frequency", "timing") if self.given(f"{cause}_{key}")}
        return Transition(move=f"{ACTIVE} -> {cause}", rate=rate, **dates)

    def _benefit(self, cause: str) -> Payment:
        paid = f"{cause}_paid" if self.given(f"{cause}_paid") else "claims_paid"
        return Payment(
            name=cause, on=f"{ACTIVE} -> {cause}", amount=self.escalated(f"{cause}_benefit"), paid=paid
        )
