"""What every scheme has: a retirement age, ways out of service, and a contract built up in parts."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...specs.language.base import AtAge, Quantity
from ...specs.language.basis import Rate
from ...specs.language.contract import Account, Check, Contract, Payment, Transition
from ...specs.language.declarations import Use
from ...specs.language.figures import Figure
from ...specs.language.product import Age, PolicyView, Product
from ..products.exits import counted_exits, exit_kind

ACTIVE, RETIRED, DEAD = "active", "retired", "dead"
RETIREMENT = AtAge(age="retirement_age")

ExitTiming = Literal["continuous", "middle", "end"]


@dataclass
class Rules:
    """A contract in the making."""

    states: list[str]
    transitions: list[Transition] = field(default_factory=list)
    payments: list[Payment] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    formulas: dict[str, Quantity] = field(default_factory=dict)
    accounts: dict[str, Account] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    state_interest: dict[str, str] = field(default_factory=dict)

    def require(self, holds: str, message: str) -> None:
        """Refuse each member of whom the formula `holds` is false."""
        self.checks.append(Check(holds=holds, message=message))

    def contract(self) -> Contract:
        """Freeze the rules as a contract."""
        return Contract(**vars(self))


class Scheme(Product):
    """Times are years since entry, which is the valuation date unless `duration` says otherwise."""

    _factors_are_pensions: ClassVar[bool] = True

    retirement_age: Age = Field(65, description="Everyone still in service retires at this age.")
    exit_timing: ExitTiming = Field(
        "continuous",
        description="Whether exits from service happen at any moment, or at the middle or end of each year.",
    )
    withdrawal_timing: ExitTiming | None = Field(
        None, description="The timing of withdrawals, if it differs from `exit_timing`."
    )
    exit_order: Annotated[Literal["deaths-first", "competing"] | None, Use.GIVES_WAY] = Field(
        None,
        description="How exits that fall on one date are ordered. By default each rate acts in turn, in "
        "the scheme's usual order.",
    )

    def member_state(self) -> str:
        """The member's state on the valuation date, in lower case; by default "active"."""
        return (self.state or ACTIVE).strip().casefold()

    def is_empty_field(self, name: str) -> bool:
        """Whether `name` is that of a field or a column, and this member has no value in it."""
        view: PolicyView | None = self.__dict__.get("_view")
        return view is not None and view.has(name) and not view.given(name)

    def first_rate(self, *names: str) -> str:
        """The first of these that the basis has, and otherwise `mortality`."""
        # Each is asked about, so that none is taken for a misspelling where this member does not need it.
        known = [name for name in (*names, "mortality") if self.basis_has(name)]
        return known[0] if known else "mortality"

    def exit_rate(self, cause: str) -> Rate | str | None:
        """The rate of a cause of exit, from a service table's counts or by its name; None if it has none.

        Deaths fall back on `mortality`.
        """
        rate = counted_exits(self, cause) or (cause if self.basis_has(cause) else None)
        return rate or ("mortality" if cause == "death" else None)

    def add_exit(
        self, rules: Rules, cause: str, state: str, factor: str | None = None, end: AtAge = RETIREMENT
    ) -> bool:
        """Add the move from service to `state` if the basis has such exits, and return whether it has."""
        if (rate := self.exit_rate(cause)) is None:
            return False
        has_own_timing = cause == "withdrawal" and self.given("withdrawal_timing")
        timing = self.withdrawal_timing if has_own_timing else self.exit_timing
        # Years are counted from the valuation date, so that none is partly past.
        years = {
            "frequency": 1,
            "timing": timing,
            "start": "max(valuation_time, 0) - floor(max(valuation_time, 0))",
        }
        order = self.exit_order if self.given("exit_order") else None
        dates = {} if timing == "continuous" else years | {"competing": order == "competing"}
        move = Transition(
            move=f"{ACTIVE} -> {state}", rate=rate, end=end, factor=factor, kind=exit_kind(cause), **dates
        )
        # The rates of one date act in the order in which they are listed.
        is_first = cause == "death" and order == "deaths-first"
        rules.transitions.insert(0 if is_first else len(rules.transitions), move)
        return True
