"""Annuities on two lives whose amount depends on who survives."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.contract import Check, Payment, Transition, ends
from ...specs.language.declarations import Use
from .annuity import UNTIL_IT_BEGINS, LifeAnnuity
from .cover import Cover
from .fields import Guarantee, Multiple, Years
from .insurance import PREMIUM_TERM
from .lives import DEAD, FIRST, SPOUSE, Lives, SeveralLives

_BOTH, _FIRST_ONLY, _SPOUSE_ONLY = "both", "first-only", "spouse-only"
# For each state in which the first life is dead, the one that stands in for it while the guarantee runs.
_GUARANTEED = {_SPOUSE_ONLY: "spouse-guaranteed", DEAD: "guaranteed"}
_GUARANTEE_END = "deferral + guarantee"


class Reversionary(SeveralLives, LifeAnnuity):
    """An annuity to the spouse after the first life's death, or one to the couple and then the survivor."""

    name = "reversionary"

    form: Literal["reversionary", "joint-and-survivor"] = Field(
        "reversionary", description="Whether the annuity is paid only after the first life's death."
    )
    survivor_share: Multiple | None = Field(
        None, description="If joint-and-survivor: the share paid while only the spouse lives."
    )
    first_life_share: Multiple | None = Field(
        None,
        description="If joint-and-survivor: the share paid while only the first life lives; by default 1.",
    )
    guarantee: Annotated[Guarantee | None, Use.GIVES_WAY] = Field(
        None, description="If joint-and-survivor: years for which the full annuity, once begun, is certain."
    )
    overlap: Annotated[bool | None, Use.GIVES_WAY] = Field(
        None,
        description="Whether the spouse's share is paid during the guarantee too. By default it begins "
        "when the guarantee ends.",
    )
    premium_term: Years | Literal["life"] | str = Field(
        f"term if form == 'reversionary' else {UNTIL_IT_BEGINS}", description=PREMIUM_TERM
    )

    def cover(self) -> Cover:
        """The four states of two lives, with the annuity in those in which the chosen form pays it."""
        lives = Lives((FIRST, SPOUSE))
        cover = Cover(
            states=lives.states(lives.sets),
            transitions=list(self.mortality_of(lives)),
            payments=[],
            in_force=[_BOTH, _SPOUSE_ONLY],
            paying=[_BOTH],
            lapsing=[_BOTH],
        )
        self.check_deferral(cover)
        if self.form == "reversionary":
            cover.payments = [self.instalments("annuity", [_SPOUSE_ONLY], "annuity")]
            if self.given("survivor_share") or self.given("first_life_share"):
                cover.refuse('shares go with form = "joint-and-survivor". Add that, or remove them.')
            if self.given("guarantee"):
                message = 'a guarantee goes with form = "joint-and-survivor", so it is left out here.'
                cover.warnings.append(Check(holds="guarantee == 0", message=message))
            return cover
        alone = "annuity * first_life_share" if self.given("first_life_share") else "annuity"
        cover.payments = [
            self.instalments("annuity", [_BOTH], "annuity"),
            self.instalments("first_life_annuity", [_FIRST_ONLY], alone),
        ]
        cover.in_force = [_BOTH, _FIRST_ONLY, _SPOUSE_ONLY]
        cover.lapses_end = "deferral"
        if self.given("guarantee"):
            self._add_guarantee(cover)
        else:
            cover.payments.append(self._spouse_annuity([_SPOUSE_ONLY]))
        return cover

    def _spouse_annuity(self, states: list[str]) -> Payment:
        return self.instalments("spouse_annuity", states, "annuity * survivor_share")

    def _add_guarantee(self, cover: Cover) -> None:
        """Add the states in which the guarantee runs after the first life's death, and their payments."""
        spouse_alive, both_dead = _GUARANTEED.values()
        cover.states += [spouse_alive, both_dead]
        cover.in_force.append(spouse_alive)
        cover.running_off.append(both_dead)
        cover.transitions = [part for death in cover.transitions for part in _around_guarantee(death)]
        cover.transitions += [
            Transition(
                move=f"{during} -> {after}", probability=1, at=_GUARANTEE_END, keep_stay=True, kind="expiry"
            )
            for after, during in _GUARANTEED.items()
        ]
        overlap = self.given("overlap") and self.overlap
        payments = [
            self._spouse_annuity([_SPOUSE_ONLY, spouse_alive] if overlap else [_SPOUSE_ONLY]),
            self.instalments("guaranteed_annuity", [spouse_alive, both_dead], "annuity"),
        ]
        # An instalment in arrears on the guarantee's last day belongs to the guarantee.
        cover.payments += [p.model_copy(update={"before_moves": self.in_arrears()}) for p in payments]
        if self.given("first_life_share"):
            shortfall = "annuity * max(1 - first_life_share, 0)"
            top_up = self.instalments("guaranteed_top_up", [_FIRST_ONLY], shortfall)
            cover.payments.append(top_up.model_copy(update={"end": _GUARANTEE_END}))
        cover.require(
            f"{_GUARANTEE_END} <= term", "the guarantee runs past the term. Shorten it, or lengthen term."
        )
        for after, during in _GUARANTEED.items() if self.given("state") else ():
            cover.require(
                f"state != '{after}' or deferral > 0 or duration >= guarantee",
                f'the guarantee is still running after this death. Write state = "{during}".',
            )
            cover.require(
                f"state != '{during}' or duration >= deferral",
                f'the annuity has not begun, so none of it is guaranteed. Write state = "{after}".',
            )


def _around_guarantee(deaths: Transition) -> Iterator[Transition]:
    """Split deaths so that the first life's, during the guarantee, leads to a state that pays the rest."""

    def part(move: str, **period: str) -> Transition:
        return deaths.model_copy(update={"move": (move,), **period})

    for move in deaths.move or ():
        origin, target = ends(move)
        if origin in _GUARANTEED:  # the spouse dies last
            yield part(move)
            yield part(f"{_GUARANTEED[origin]} -> {_GUARANTEED[target]}", end=_GUARANTEE_END)
        elif target in _GUARANTEED:
            yield part(move, end="deferral")
            yield part(f"{origin} -> {_GUARANTEED[target]}", start="deferral", end=_GUARANTEE_END)
            yield part(move, start=_GUARANTEE_END)
        else:
            yield part(move)
