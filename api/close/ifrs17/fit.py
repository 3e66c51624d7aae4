"""Whether a book continues the one of the previous close, and if it does not, why."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ....solvers.close.ifrs17.groups import GroupData
from ....specs.errors import ThieleError, ThieleWarning, show
from .state import CloseState

if TYPE_CHECKING:
    import polars as pl

SAME_ENTRY = 0.01
"""The years by which a policy's duration may miss the period, as calendar months differ in length."""


def misfit(message: str) -> ThieleError:
    """Make the error for a previous close that does not fit."""
    return ThieleError(message, key="previous")


def some_ids(ids: "pl.Series") -> str:
    """Name the first few of some policies."""
    return ", ".join(ids.head(3)) + (f" and {len(ids) - 3:,} more" if len(ids) > 3 else "")


def check_products(previous: CloseState, products: tuple[str, ...]) -> None:
    """Refuse a close whose products, of which a table of cash flows has none, are all others than before."""
    if (products or previous.products) and not set(products) & set(previous.products):
        then, now = (
            " and ".join(names) or "a table of cash flows" for names in (previous.products, products)
        )
        raise misfit(f"that close was of {then}, and this one is of {now}. Give this book's own last close.")


def years_aged(policies: "pl.DataFrame", period: float) -> float | None:
    """Give the median rise in the durations of the policies that both closes have; None if there are none."""
    shift = (policies["entry"] - policies["known_entry"]).drop_nulls()
    return None if shift.is_empty() else period - float(shift.sort()[len(shift) // 2])


def check_durations(policies: "pl.DataFrame", period: float) -> None:
    """Refuse a book whose durations have mostly not risen by the period, and warn of a few that have not."""
    aged = years_aged(policies, period)
    if aged is not None and abs(aged - period) > SAME_ENTRY:
        way_out = (
            "Give the close that came just before this one, or correct the valuation dates or the period."
        )
        raise misfit(
            f"the period is {period:.4g} years, but the durations have risen by {aged:z.4g}. {way_out}"
        )
    if len(odd := policies.filter((policies["entry"] - policies["known_entry"]).abs() > SAME_ENTRY)):
        message = (
            f"the durations of {some_ids(odd['id'])} have not risen by the period of {period:.4g} years. "
            "They stay in their groups. Check that no id has been given to another contract."
        )
        warnings.warn(message, ThieleWarning, stacklevel=2)


def check_members(policies: "pl.DataFrame", previous: CloseState, period: float, admit_late: bool) -> None:
    """Refuse a book that has none of the members that should be in force, or old contracts that are
    unknown.
    """
    continuing = any(group.estimate.cover_end > period + SAME_ENTRY for group in previous.groups.values())
    if continuing and policies["known_entry"].is_null().all():
        raise misfit(
            f"none of its contracts, such as {some_ids(previous.membership.members['id'])}, is in this book. "
            "Give this book's own last close, and keep each policy's id from one close to the next."
        )
    if len(late := policies.filter("late")) and not admit_late:
        raise misfit(
            f"it does not have {some_ids(late['id'])}, issued before this period began. Give this book's own "
            "last close, or correct the ids. To recognise them today as they stand, use admit_late."
        )


def check_one_group(new: "pl.DataFrame") -> None:
    """Refuse `new` rows that share an id, and so are one contract, but would be in different groups."""
    placed = new.select("id", "group").unique(maintain_order=True)
    if len(split := placed.filter(placed["id"].is_duplicated())):
        groups = " and ".join(split.filter(id=split["id"][0])["group"])
        raise ThieleError(
            f"the rows with the id {show(split['id'][0])} fall into the groups {groups}, but a contract is "
            "known by its id and has one group. Give each row its own id, or group by a column on which they "
            "agree.",
            key="by",
        )


def check_methods(previous: CloseState, data: Mapping[str, GroupData]) -> None:
    """Refuse a group whose approach has changed, and warn of a change in another accounting policy."""
    for name in (name for name in data if name in previous.groups):
        then, now = previous.groups[name].method, data[name].method
        if then.held != now.held:
            raise misfit(f"the group {show(name)} is reinsurance in only one of the two closes. Rename it.")
        if then.approach != now.approach:
            raise misfit(
                f"the group {show(name)} has the approach {show(then.approach)}, and cannot change to "
                f"{show(now.approach)}. Keep the approach that it was recognised with."
            )
        for choice in ("discount_units", "oci", "premium_variance", "expense_acquisition"):
            if getattr(then, choice) != getattr(now, choice):
                message = f"{choice} has changed since the last close. The opening balances are not restated."
                warnings.warn(message, ThieleWarning, stacklevel=2)
