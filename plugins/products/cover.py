"""A product's own benefits, before premiums, options and expenses are added to them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ...specs.language.base import Quantity
from ...specs.language.basis import Entry, Lookup
from ...specs.language.contract import Account, Check, Payment, Transition
from ...specs.language.updates import Update


@dataclass
class Cover:
    """A contract in the making, with the part that each state plays in it."""

    states: list[str]
    transitions: list[Transition]
    payments: list[Payment]
    in_force: list[str]
    """Where the policy is on the books, and so costs its renewal expense."""
    paying: list[str]
    """Where premiums fall due."""
    lapsing: list[str]
    """Where the holder may surrender, or stop paying."""
    lapses_end: str = "term"
    has_own_lapses: bool = False
    """Whether the rate `lapse` is among its transitions already."""
    running_off: list[str] = field(default_factory=list)
    """Where only what is guaranteed is left, and paying it costs the renewal expense."""
    claims: list[Payment] = field(default_factory=list)
    """Occasions that cost the claim expense; by default, those of the lump sums on moves."""
    checks: list[Check] = field(default_factory=list)
    warnings: list[Check] = field(default_factory=list)
    formulas: dict[str, Quantity] = field(default_factory=dict)
    tables: dict[str, Lookup] = field(default_factory=dict)
    accounts: dict[str, Account] = field(default_factory=dict)
    updates: list[Update] = field(default_factory=list)
    basis: dict[str, Entry] = field(default_factory=dict)
    """Defaults for the entries of the spec's basis."""

    def require(self, holds: str, message: str) -> None:
        """Refuse each policy of which the formula `holds` is false."""
        self.checks.append(Check(holds=holds, message=message))

    def refuse(self, message: str) -> None:
        """Refuse every policy that shares this contract."""
        self.require("0", message)


def moves(origins: Iterable[str], target: str) -> list[str]:
    """Write `"origin -> target"` for each of the origins."""
    return [f"{origin} -> {target}" for origin in origins]
