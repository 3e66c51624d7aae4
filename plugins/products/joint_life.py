"""Insurances, endowments and annuities on two lives or more."""

from typing import Literal

from pydantic import ConfigDict, Field

from ...specs.errors import ThieleError, show, suggest
from ...specs.language.product import Term
from .annuity import PaysAnnuity
from .cover import Cover, moves
from .fields import Amount, Words
from .lives import DEAD, FIRST, SPOUSE, Lives, SeveralLives, Survivors

_MOST_LIVES = 8  # each life doubles the states


class JointLife(SeveralLives, PaysAnnuity):
    """Benefits on a status of several lives: the first death, the last, or a given order of deaths."""

    name = "joint-life"
    model_config = ConfigDict(extra="allow")  # the fields of further lives

    term: Term = Field("life", description='Years from entry to the end, or "life".')
    other_lives: Words = Field(
        (SPOUSE,), description="The lives beside the first; each NAME has NAME_entry_age and NAME_sex."
    )
    status: Literal["first-death", "last-survivor", "contingent"] = Field(
        "first-death", description="The death that ends the policy."
    )
    order: Words | None = Field(
        None,
        description="For a contingent status: the lives that must die first, in order. The first life is "
        'called "first".',
    )
    sum_assured: Amount | None = Field(None, description="Paid on the death that ends the policy.")
    first_sum_assured: Amount | None = Field(
        None, description="Paid in place of `sum_assured` if the first life's death ends the policy."
    )
    spouse_sum_assured: Amount | None = Field(
        None, description="Paid in place of `sum_assured` if the spouse's death ends the policy."
    )
    first_death_benefit: Amount | None = Field(
        None, description="Paid on the first death, whichever life it is."
    )
    maturity_benefit: Amount | None = Field(None, description="Paid at the term if still in force.")
    annuity: Amount | None = Field(None, description="The annuity a year, while the policy is in force.")
    premiums_until: Literal["end", "first-death"] = Field(
        "end", description="Whether premiums last while the policy is in force, or stop at the first death."
    )

    def cover(self) -> Cover:
        """A state for each set of survivors, with the benefits that are given on the chosen status."""
        lives = self._lives()
        holding = {
            "first-death": lives.sets[:1],
            "last-survivor": lives.living(),
            "contingent": lives.in_order,
        }[self.status]
        in_force = lives.states(holding)
        cover = Cover(
            states=lives.states(lives.sets),
            transitions=list(self.mortality_of(lives)),
            payments=[],
            in_force=in_force,
            paying=in_force if self.premiums_until == "end" else in_force[:1],
            lapsing=in_force,
        )
        self._add_death_benefits(cover, lives, holding)
        if self.given("maturity_benefit"):
            self.add_maturity(cover)
        if self.given("annuity"):
            cover.payments.append(self.instalments("annuity", in_force, "annuity"))
            cover.lapses_end = "deferral"
        if not cover.payments:
            cover.refuse("the policy has no benefit. Give sum_assured, maturity_benefit or annuity.")
        self.check_deferral(cover)
        return cover

    def escalating_benefits(self) -> list[str]:
        """Every benefit, including the sum assured on each life."""
        by_life = [f"{life}_sum_assured" for life in (FIRST, *self.other_lives)]
        return [*super().escalating_benefits(), *by_life, "first_death_benefit", "annuity"]

    def _lives(self) -> Lives:
        names, order = (FIRST, *self.other_lives), self.order or ()
        if FIRST in self.other_lives or len(names) > _MOST_LIVES:
            message = f'list up to {_MOST_LIVES - 1} lives, leaving out the first life, which is "{FIRST}".'
            raise ThieleError(message, key="policy.other_lives")
        if bool(order) != (self.status == "contingent"):
            message = 'order and status = "contingent" go together, as in order = ["spouse", "first"].'
            raise ThieleError(f"{message} Give both or neither.", key="policy.order")
        for life in order:
            if life not in names:
                raise ThieleError(
                    f"no life {show(life)}. {suggest(life, names, 'Lives')}", key="policy.order"
                )
        return Lives(names, order)

    def _add_death_benefits(self, cover: Cover, lives: Lives, holding: list[Survivors]) -> None:
        shock = self.basis_has("common_shock")
        shared: list[str] = []
        for life in lives.names:
            claims = self._claims(lives, life)
            if not self.given(f"{life}_sum_assured"):
                shared += claims
            elif claims:
                cover.payments.append(
                    self.lump_sum(f"death_of_{life}", claims, f"{life}_sum_assured", "deferral")
                )
            else:
                cover.refuse(f"this order of deaths never pays {life}_sum_assured. Remove it.")
        # Deaths at one instant come in no order.
        if shock and self.status != "contingent":
            shared += moves(lives.states([s for s in holding if len(s.alive) > 1]), DEAD)
            if cover.payments and not self.given("sum_assured"):
                cover.refuse("a common shock is no one life's death. Give what it pays as sum_assured, or 0.")
        if shared and self.given("sum_assured"):
            cover.payments.insert(0, self.lump_sum("death", shared, "sum_assured", "deferral"))
        if self.given("first_death_benefit"):
            deaths = [move for life in lives.names for move in lives.deaths(life, lives.sets[:1])]
            deaths += moves(cover.states[:1], DEAD) if shock else []
            cover.payments.append(self.lump_sum("first_death", deaths, "first_death_benefit", "deferral"))

    def _claims(self, lives: Lives, life: str) -> list[str]:
        """The moves on which the death of `life` alone makes the sum assured due."""
        if self.order:
            return lives.deaths(life, lives.in_order[-1:]) if life == self.order[-1] else []
        return lives.deaths(life, lives.sets[:1] if self.status == "first-death" else [Survivors((life,))])
