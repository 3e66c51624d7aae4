"""What a book or a table of cash flows hands to the close."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from ....solvers.close.ifrs17.groups import GroupData
from .membership import Membership

if TYPE_CHECKING:
    import polars as pl


@dataclass
class CloseInputs:
    """The `data` of each group for a `period` of so many years, which is 0 in a first close.

    `balances` has the opening balances of groups that are carried in without being recognised. `policies` and
    `rejected` are None for a table of cash flows. The other fields are as a `CloseState` and a result have
    them.
    """

    data: dict[str, GroupData]
    period: float
    subject: str
    day: date | None = None
    membership: Membership = field(default_factory=Membership)
    by: tuple[str, ...] = ()
    products: tuple[str, ...] = ()
    balances: dict[str, dict[str, float]] = field(default_factory=dict)
    policies: "pl.DataFrame | None" = None
    rejected: "pl.DataFrame | None" = None
    notes: list[str] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)
